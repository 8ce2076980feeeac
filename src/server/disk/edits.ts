// A run of changes to open files. Each is done whether or not those before it failed.
import { type BorrowedBytes, appendAll, writeAll } from '../../platform/files';
import { withErrnoName } from '../../platform/libc';
import { type ErrorCode, errorCodeOf } from '../../protocol/errors';
import type { Attr } from '../../protocol/structs';
import { type StatusChanges, changeStatus } from './handlers/metadata';
import type { Look, Scope } from './scope';

/** A write without an offset appends. */
export type Edit = { fd: number } & ({ data: BorrowedBytes; offset: number | undefined } | StatusChanges);

function orErrorCode<T>(work: () => T): T | ErrorCode {
  try {
    return work();
  } catch (error) {
    return errorCodeOf(withErrnoName(error)) ?? 'EIO';
  }
}

function apply(edit: Edit): undefined {
  if (!('data' in edit)) changeStatus(edit.fd, edit);
  else if (edit.offset === undefined) appendAll(edit.fd, edit.data);
  else writeAll(edit.fd, edit.data, edit.offset);
}

/** Each gets its file's attributes as they are after the whole run. */
export function edit(scope: Scope, edits: Edit[]): Look<(Attr | ErrorCode)[]> {
  const errors = edits.map((each) => orErrorCode(() => apply(each)));
  return () => {
    const described = new Map<number, Attr | ErrorCode>();
    return edits.map(({ fd }, at) => {
      const attr = described.get(fd) ?? orErrorCode(() => scope.describe(fd));
      described.set(fd, attr);
      return errors[at] ?? attr;
    });
  };
}
