// The changes to a file's data, and those that open it.
import { readSync } from 'node:fs';
import { PAGE_BYTES, allocate, appendAll, copyRange, writeAll } from '../../platform/files';
import type { ChangeOf, FileVersion, Outcome } from '../../protocol/changes';
import { sameTime } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { AllocateFlag, OpenFlag } from '../../protocol/structs';
import { openRegular } from '../disk/open-file';
import type { Note } from '../ledger/note';
import { type Action, type Actions, type Progress, type Tools, isPrompt } from './action';
import type { File } from './batch-files';
import { stamp } from './status';

const ALLOCATE_FLAGS = AllocateFlag.keepSize | AllocateFlag.punchHole | AllocateFlag.zeroRange;
const OWNER_READ = 0o400;
const SEARCH_BYTES = 16 * LIMITS.dataBytes;

type DataChange = ChangeOf<'open' | 'write' | 'allocate' | 'copy'>;

function checkRange(offset: number, length: number): void {
  if (offset + length >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
}

/** Empty if the file cannot be read, which then gives no evidence of a write. */
function readBack({ scope }: Tools, { fd }: File, offset: number, length: number): Buffer {
  const there = Buffer.alloc(length);
  const mayRead = scope.attributes.stat(fd).mode & OWNER_READ;
  const flags = mayRead ? OpenFlag.read : OpenFlag.read | OpenFlag.write | OpenFlag.reopen;
  try {
    return there.subarray(0, readSync(scope.own(openRegular(fd, flags).fd), there, 0, length, offset));
  } catch {
    return there.subarray(0, 0);
  }
}

/** How much of the data is in the file at `offset`. A kill stops a write only between two pages. */
function bytesWritten(tools: Tools, file: File, offset: number, data: Buffer): number {
  const there = readBack(tools, file, offset, data.length);
  let same = 0;
  while (same < there.length && there[same] === data[same]) same++;
  return same === data.length ? same : Math.max(same - ((offset + same) % PAGE_BYTES), 0);
}

function finish(
  { files, descriptions }: Tools,
  change: DataChange,
  file: File,
  isAlone = true,
): Partial<Outcome> {
  if (isAlone) stamp(file.fd, change.time);
  return { file: descriptions.changed(file), left: files.left(file, isAlone) };
}

/** For a change that may replace what is in the file, and that gives the same result if it is made again. */
class Overwriting implements Action {
  constructor(
    private readonly tools: Tools,
    private readonly change: DataChange,
    private readonly file: File,
    readonly writesTo: number | undefined,
    readonly perform: () => void,
  ) {}

  check(): void {
    if (!this.tools.files.isUnchanged(this.file, this.change.file.expects)) throw new FsError('ESTALE');
  }

  progress(begun: Note): Progress {
    const { tools, change, file } = this;
    const { expects } = change.file;
    if (!expects || tools.files.isUnchanged(file, expects)) return 'untouched';
    if (change.kind === 'copy') {
      const { size, mtime } = tools.files.versionOf(file);
      const hasItsSize =
        size >= expects.size && size <= Math.max(expects.size, change.offset + change.length);
      return hasItsSize && isPrompt(tools.scope, mtime, begun) ? 'partly done' : 'unknown';
    }
    if (change.kind !== 'write') return 'unknown';
    const written = bytesWritten(tools, file, change.offset, change.data);
    const { size } = tools.files.versionOf(file);
    return written > 0 && size === Math.max(expects.size, change.offset + written)
      ? 'partly done'
      : 'unknown';
  }

  finish(): Partial<Outcome> {
    return finish(this.tools, this.change, this.file);
  }
}

/** An append overwrites nothing, so it goes after whatever others have written. */
function append(tools: Tools, change: ChangeOf<'write'>, file: File): Action {
  const { scope, files } = tools;
  const { data } = change;
  const { expects } = change.file;
  const fd = files.toWrite(file, true);
  let before: FileVersion | undefined;
  let written = 0;
  return {
    writesTo: fd,
    check() {
      // The file has been removed, so data that the program believes written would be lost silently.
      if (expects && scope.attributes.stat(fd).nlink === 0) throw new FsError('ESTALE');
    },
    found: () => (before = files.versionOf(file)),
    perform: () => appendAll(fd, data.subarray(written)),
    progress(begun) {
      const { size, mtime } = files.versionOf(file);
      if (size === begun.file.size) return 'untouched';
      const found = bytesWritten(tools, file, begun.file.size, data);
      // Another writer may have got in just before it, so a second try could double the data. It is rescued instead.
      const mayBeFurtherOn = (): boolean =>
        size > begun.file.size + SEARCH_BYTES ||
        readBack(tools, file, begun.file.size, SEARCH_BYTES).includes(data);
      if (found === 0 && expects && mayBeFurtherOn()) throw new FsError('ESTALE');
      const isOnlyOurs = size === begun.file.size + found && isPrompt(scope, mtime, begun);
      // A journalled append has no caller to take an EIO, so matching bytes at its offset count as proof.
      if (found === 0 || !(isOnlyOurs || expects)) return 'unknown';
      [before, written] = [begun.file, found];
      return 'partly done';
    },
    finish() {
      const wasAsExpected = expects && before?.size === expects.size && sameTime(before.mtime, expects.mtime);
      const isAlone =
        !expects || (wasAsExpected && files.versionOf(file).size === expects.size + data.length);
      return finish(tools, change, file, isAlone === true);
    },
  };
}

export const writing: Actions<'hold' | 'open' | 'write' | 'allocate' | 'copy'> = {
  hold({ scope, files }, { file, handle }) {
    scope.reserveHandle(handle);
    return {
      perform: () => files.hold(files.get(file), handle),
      progress: () => 'untouched',
      finish: () => ({}),
    };
  },

  open(tools, change) {
    const file = tools.files.get(change.file);
    tools.scope.reserveHandle(change.handle);
    return new Overwriting(tools, change, file, undefined, () => {
      tools.files.addOpened(openRegular(file.fd, change.flags), change);
    });
  },

  write(tools, change) {
    const { offset, data } = change;
    const file = tools.files.get(change.file);
    checkRange(offset, data.length);
    if (change.isAppend) return append(tools, change, file);
    const fd = tools.files.toWrite(file);
    return new Overwriting(tools, change, file, fd, () => writeAll(fd, data, offset));
  },

  allocate(tools, change) {
    const { flags, offset, length } = change;
    if (flags & ~ALLOCATE_FLAGS) throw new FsError('ENOTSUP');
    checkRange(offset, length);
    const file = tools.files.get(change.file);
    const fd = tools.files.toWrite(file, true);
    return new Overwriting(tools, change, file, fd, () => allocate(fd, flags, offset, length));
  },

  copy(tools, change) {
    const { files } = tools;
    const { offset, sourceOffset, length } = change;
    checkRange(offset, length);
    const file = files.get(change.file);
    const [fd, source] = [files.toWrite(file, true), files.toRead(files.get(change.source))];
    let copied = 0;
    const action = new Overwriting(tools, change, file, fd, () => {
      copied = copyRange(source, sourceOffset, fd, offset, Math.min(length, LIMITS.copyBytes));
    });
    return Object.assign(action, { finish: () => ({ copied, ...finish(tools, change, file) }) });
  },
};
