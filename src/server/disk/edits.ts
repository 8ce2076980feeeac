// A run of changes to open files. Each is done whether or not those before it failed.
import { constants, fdatasyncSync, readSync } from 'node:fs';
import {
  type BorrowedBytes,
  PAGE_BYTES,
  appendAll,
  reopen,
  startsWith,
  writeAll,
} from '../../platform/files';
import { withErrnoName } from '../../platform/libc';
import type { Ticket } from '../../protocol/claims';
import { type ErrorCode, errorCodeOf } from '../../protocol/errors';
import type { Attr } from '../../protocol/structs';
import { type StatusChanges, changeStatus } from './handlers/metadata';
import type { Note } from './ledger';
import { type Settleable, isPrompt, once } from './once';
import type { Look, Scope } from './scope';

/** A run that takes longer may have been stopped midway, for long enough to lose its server's locks. */
const CHECK_CLAIM_EVERY_MS = 250;

/** A write without an offset appends. */
export type Edit = { fd: number } & (
  { data: BorrowedBytes; offset: number | undefined; ticket: Ticket | undefined } | StatusChanges
);

function orErrorCode<T>(work: () => T): T | ErrorCode {
  try {
    return work();
  } catch (error) {
    return errorCodeOf(withErrnoName(error)) ?? 'EIO';
  }
}

/** How much of the data an earlier attempt has appended. Undefined if anything else has changed the file since. */
function appendedEarlier(scope: Scope, fd: number, data: BorrowedBytes, begun: Note): number | undefined {
  const { size, mtime } = scope.attributes.stat(fd);
  const length = size - begun.size;
  if (length === 0) return 0;
  // A kill stops a write only between two pages.
  const isCutShort = length > 0 && length < data.length && size % PAGE_BYTES === 0;
  if ((length !== data.length && !isCutShort) || !isPrompt(scope, mtime, begun)) return undefined;
  const tail = Buffer.alloc(length);
  const read = orErrorCode(() =>
    readSync(scope.own(reopen(fd, constants.O_RDONLY)), tail, 0, length, begun.size),
  );
  return read === length && startsWith(data, tail) ? length : undefined;
}

function appending(scope: Scope, fd: number, data: BorrowedBytes): Settleable<true> {
  let written: number | undefined = 0;
  return {
    isGradual: true,
    before: () => ({ size: scope.attributes.stat(fd).size - (written ?? 0) }),
    act() {
      appendAll(fd, { address: data.address + BigInt(written ?? 0), length: data.length - (written ?? 0) });
      // Before the ledger says that it has ended.
      if (scope.seat) fdatasyncSync(fd);
      return true;
    },
    progress(begun) {
      written = appendedEarlier(scope, fd, data, begun);
      if (written === undefined) return 'unknown';
      return written === data.length ? 'done' : 'not done';
    },
    recall: () => true,
  };
}

function apply(scope: Scope, edit: Edit): undefined {
  if (!('data' in edit)) changeStatus(edit.fd, edit);
  else if (edit.offset === undefined) once(scope, edit.ticket, appending(scope, edit.fd, edit.data));
  else writeAll(edit.fd, edit.data, edit.offset);
}

/** In a cluster, an answered write must outlast this machine: the client goes on at another. */
function syncWrites(edits: Edit[]): Map<number, ErrorCode | void> {
  const written = edits.filter((each) => 'data' in each && each.offset !== undefined).map(({ fd }) => fd);
  return new Map([...new Set(written)].map((fd) => [fd, orErrorCode(() => fdatasyncSync(fd))]));
}

/** Each gets its file's attributes as they are after the whole run. */
export function edit(scope: Scope, edits: Edit[]): Look<(Attr | ErrorCode)[]> {
  let checkedAt = scope.clock.now();
  const errors = edits.map((each) => {
    if (scope.seat && scope.clock.now() - checkedAt > CHECK_CLAIM_EVERY_MS) {
      scope.ledger?.check();
      checkedAt = scope.clock.now();
    }
    return orErrorCode(() => apply(scope, each));
  });
  const unsynced = scope.seat && syncWrites(edits);
  return () => {
    const described = new Map<number, Attr | ErrorCode>();
    return edits.map(({ fd }, at) => {
      const attr = described.get(fd) ?? unsynced?.get(fd) ?? orErrorCode(() => scope.describe(fd));
      described.set(fd, attr);
      return errors[at] ?? attr;
    });
  };
}
