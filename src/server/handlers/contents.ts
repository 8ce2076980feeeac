// File data. What the page cache can answer is done at once; what may wait for the disk goes to a thread.
import * as fs from 'node:fs';
import { promisify } from 'node:util';
import { allocate, append, copyRange, readIfCached, reopen, seek } from '../../platform/files';
import { statAt } from '../../platform/stat';
import { giveBack, takeBuffer } from '../../protocol/buffer-pool';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { AllocateFlag, WriteFlag, isDirectory } from '../../protocol/structs';
import { openRegular } from '../export/open-file';
import type { Handle } from '../session/handles';
import type { Handlers, Scope } from '../session/scope';

const SLOW_WRITE_MS = 20;
const SLOW_DISK_FOR_MS = 2000;
const ALLOCATE_FLAGS = AllocateFlag.keepSize | AllocateFlag.punchHole | AllocateFlag.zeroRange;

const read = promisify(fs.read);
const write = promisify(fs.write);
const fsync = promisify(fs.fsync);
const fdatasync = promisify(fs.fdatasync);

function checkRange(offset: number, length: number): void {
  if (offset + length >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
}

async function readFromDisk(fd: number, data: Buffer, filled: number, offset: number): Promise<Buffer> {
  while (filled < data.length) {
    const { bytesRead } = await read(fd, data, filled, data.length - filled, offset + filled);
    if (bytesRead === 0) break;
    filled += bytesRead;
  }
  return data.subarray(0, filled);
}

/** The data is shorter than `length` only at the end of the file. */
function withData<T>(fd: number, offset: number, length: number, reply: (data: Buffer) => T): T | Promise<T> {
  if (length > LIMITS.readBytes) throw new FsError('EINVAL');
  const data = takeBuffer(Math.min(length, Number.MAX_SAFE_INTEGER - offset));
  let filled = 0;
  while (filled < data.length) {
    const count = readIfCached(fd, data.subarray(filled), offset + filled);
    if (count < 0) return readFromDisk(fd, data, filled, offset).then(reply);
    // Some kernels return 0 for uncached data too, so an ordinary read confirms the end.
    const confirmed = count || fs.readSync(fd, data, filled, data.length - filled, offset + filled);
    if (confirmed === 0) break;
    filled += confirmed;
  }
  return reply(data.subarray(0, filled));
}

/** Writes normally end in the page cache. While the kernel throttles them, they go to a thread. */
let diskIsSlowUntil = 0;

function noteWriteTime(startedAt: number): void {
  const now = performance.now();
  if (now - startedAt > SLOW_WRITE_MS) diskIsSlowUntil = now + SLOW_DISK_FOR_MS;
}

async function writeInBackground(fd: number, data: Buffer, offset: number): Promise<void> {
  for (let done = 0; done < data.length;) {
    done += (await write(fd, data, done, data.length - done, offset + done)).bytesWritten;
  }
}

function forWriting(scope: Scope, number: number): Handle {
  const handle = scope.handle(number);
  handle.written = true;
  return handle;
}

export const contents: Handlers<
  'open' | 'read' | 'write' | 'close' | 'fsync' | 'allocate' | 'seek' | 'copy'
> = {
  open(scope, { target, handle, flags, readLength }) {
    const { handles } = scope.session;
    if (handle !== 0) handles.checkFree(handle);
    if (readLength > LIMITS.readBytes) throw new FsError('EINVAL');
    const fd = openRegular(scope.resolve(target), flags);
    if (handle === 0) {
      scope.own(fd);
    } else {
      handles.add(handle, fd, flags);
      scope.handle(handle);
    }
    const length = readLength === 0 ? 0 : Math.min(readLength, statAt(fd, '').size);
    return withData(fd, 0, length, (data) => ({ attr: scope.describe(fd), data }));
  },

  read: (scope, { handle, offset, length }) =>
    withData(scope.handle(handle).fd, offset, length, (data) => ({ data })),

  write(scope, { handle, offset, flags, data }) {
    const file = forWriting(scope, handle);
    const { fd } = file;
    const appending = (flags & WriteFlag.append) !== 0;
    checkRange(offset, data.length);
    const startedAt = performance.now();
    const written = (): Reply<'write'> => {
      noteWriteTime(startedAt);
      if (!appending) file.noteWrite(offset, data.length);
      giveBack(data);
      return { attr: scope.describe(fd) };
    };
    if (!appending && startedAt < diskIsSlowUntil) return writeInBackground(fd, data, offset).then(written);
    for (let done = 0; done < data.length;) {
      done += appending
        ? append(fd, data.subarray(done))
        : fs.writeSync(fd, data, done, data.length - done, offset + done);
    }
    return written();
  },

  close(scope, { handle }) {
    scope.session.handles.close(handle);
    return {};
  },

  async fsync(scope, { target, dataOnly }) {
    let fd = scope.resolve(target);
    if (target.handle === 0) {
      const directory = isDirectory(scope.exported.attributes.identify(fd).mode);
      fd = scope.own(directory ? reopen(fd, fs.constants.O_RDONLY) : openRegular(fd, 0));
    }
    await (dataOnly ? fdatasync(fd) : fsync(fd));
    return {};
  },

  async allocate(scope, { handle, flags, offset, length }) {
    if (flags & ~ALLOCATE_FLAGS) throw new FsError('ENOTSUP');
    checkRange(offset, length);
    const { fd } = forWriting(scope, handle);
    await allocate(fd, flags, offset, length);
    return { attr: scope.describe(fd) };
  },

  seek: (scope, { handle, offset, find }) => ({ offset: seek(scope.handle(handle).fd, offset, find) }),

  async copy(scope, { from, fromOffset, handle, offset, length }) {
    checkRange(offset, length);
    const { fd } = forWriting(scope, handle);
    const copied = await copyRange(
      scope.handle(from).fd,
      fromOffset,
      fd,
      offset,
      Math.min(length, LIMITS.copyBytes),
    );
    return { copied, attr: scope.describe(fd) };
  },
};
