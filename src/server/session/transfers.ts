// Requests about file data. Those that mostly wait for the disk run beside all others, on libuv's pool.
import { allocate, borrow, copyRange } from '../../platform/files';
import { giveBack, takeBuffer } from '../../protocol/buffer-pool';
import { digestOf } from '../../protocol/digest';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Request } from '../../protocol/operations';
import { AllocateFlag, type Attr, OpenFlag, type Target, WriteFlag } from '../../protocol/structs';
import type { Descriptor } from '../export/descriptor';
import type { Call, SessionHandlers } from './call';
import type { Handle } from './handles';

const SLOW_WRITE_MS = 20;
const SLOW_DISK_FOR_MS = 2000;
const ALLOCATE_FLAGS = AllocateFlag.keepSize | AllocateFlag.punchHole | AllocateFlag.zeroRange;

function checkRange(offset: number, length: number): void {
  if (offset + length >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
}

/** The data is shorter than `length` only at the end of the file. */
export function readFromDisk(file: Descriptor, offset: number, length: number): Promise<Buffer> {
  return file.inBackground('read', async ({ read }) => {
    const data = takeBuffer(Math.min(length, Number.MAX_SAFE_INTEGER - offset));
    let filled = 0;
    while (filled < data.length) {
      const { bytesRead } = await read(file.fd, data, filled, data.length - filled, offset + filled);
      if (bytesRead === 0) break;
      filled += bytesRead;
    }
    if (filled >= data.length / 2) return data.subarray(0, filled);
    // The reply window counts a reply's length, not the buffer that it keeps from being reused.
    const exact = Buffer.from(data.subarray(0, filled));
    giveBack(data);
    return exact;
  });
}

export const syncFile = (file: Descriptor, dataOnly: boolean): Promise<void> =>
  file.inBackground('write', ({ fsync, fdatasync }) => (dataOnly ? fdatasync(file.fd) : fsync(file.fd)));

async function readThroughHandle(call: Call, { handle, offset, length }: Request<'read'>): Promise<Buffer> {
  const file = await call.openHandle(handle, OpenFlag.read);
  if (length > LIMITS.readBytes) throw new FsError('EINVAL');
  call.stepAside();
  return readFromDisk(file, offset, length);
}

async function forWriting(call: Call, number: number): Promise<Handle> {
  const handle = await call.openHandle(number, OpenFlag.write);
  handle.written = true;
  return handle;
}

/** In a cluster it is fenced and synced, as a write is on a disk thread. */
async function changeOnPool<T>(call: Call, handle: Handle, change: () => Promise<T>): Promise<T> {
  const { isInCluster } = call.session.exported;
  if (isInCluster) await call.holdLedger();
  call.stepAside();
  const result = await handle.changeInBackground(change);
  if (isInCluster) await syncFile(handle, true);
  return result;
}

async function writeInBackground(
  call: Call,
  handle: Handle,
  { data, offset }: Request<'write'>,
): Promise<{ attr: Attr; tookMs: number }> {
  const { clock } = call.session.exported.machine;
  await call.session.line.end;
  const startedAt = clock.now();
  await handle.changeInBackground(async ({ write }) => {
    for (let done = 0; done < data.length;) {
      done += (await write(handle.fd, data, done, data.length - done, offset + done)).bytesWritten;
    }
  });
  return { tookMs: clock.now() - startedAt, attr: await call.describe(handle) };
}

async function openToSync(call: Call, target: Target): Promise<Descriptor> {
  if (target.handle !== 0) return call.openHandle(target.handle);
  const { kept } = (await call.whileLeased(() => call.run('openToSync', target, call.filesForTargets())))
    .findings;
  if (!kept) throw new FsError('EIO');
  return call.adopt(kept);
}

export const transfers: SessionHandlers<
  'read' | 'reread' | 'write' | 'fsync' | 'setattr' | 'allocate' | 'seek' | 'copy'
> = {
  read: async (call, range) => ({ data: await readThroughHandle(call, range) }),

  async reread(call, { unless, ...range }) {
    const data = await readThroughHandle(call, range);
    if (digestOf(data) !== unless) return { same: false, data };
    giveBack(data);
    return { same: true, data: Buffer.alloc(0) };
  },

  async write(call, request) {
    const { data, offset } = request;
    const handle = await forWriting(call, request.handle);
    const appending = (request.flags & WriteFlag.append) !== 0;
    checkRange(offset, data.length);
    if (handle.appendOnly && !appending) throw new FsError('EPERM');
    // Writes normally end in the page cache. While the kernel throttles them, they leave the disk thread free.
    const { throttledUntil, machine, isInCluster } = call.session.exported;
    const isThrottled =
      !appending && !isInCluster && machine.clock.now() < (throttledUntil.get(handle.disk) ?? 0);
    const { ticket } = call.incoming;
    const { attr, tookMs } = await (isThrottled
      ? writeInBackground(call, handle, request)
      : call.edit(
          { fd: handle.fd, data: borrow(data), offset: appending ? undefined : offset, ticket },
          handle,
        ));
    if (tookMs > SLOW_WRITE_MS) throttledUntil.set(handle.disk, machine.clock.now() + SLOW_DISK_FOR_MS);
    if (!appending) handle.noteWrite(offset, data.length);
    giveBack(data);
    return { attr };
  },

  async fsync(call, { target, dataOnly }) {
    const file = await openToSync(call, target);
    call.stepAside();
    await syncFile(file, dataOnly);
    return {};
  },

  async setattr(call, { target, size, ...changes }) {
    if (call.incoming.mayJoinLine) {
      const handle = call.handle(target.handle);
      return { attr: (await call.edit({ fd: handle.fd, ...changes }, handle)).attr };
    }
    const truncatesByHandle = size !== undefined && target.handle !== 0;
    if (truncatesByHandle && call.handle(target.handle).rights & OpenFlag.write)
      await forWriting(call, target.handle);
    return (await call.whileLeased(() => call.answerOnDisk())).frame();
  },

  async allocate(call, { handle: number, flags, offset, length }) {
    if (flags & ~ALLOCATE_FLAGS) throw new FsError('ENOTSUP');
    checkRange(offset, length);
    const handle = await forWriting(call, number);
    await changeOnPool(call, handle, () => allocate(handle.fd, flags, offset, length));
    return { attr: await call.describe(handle) };
  },

  async seek(call, { handle }) {
    await call.openHandle(handle);
    return (await call.answerOnDisk()).frame();
  },

  async copy(call, { from, fromOffset, handle: number, offset, length }) {
    checkRange(offset, length);
    const handle = await forWriting(call, number);
    const source = await call.openHandle(from, OpenFlag.read);
    const copied = await changeOnPool(call, handle, () =>
      copyRange(source.fd, fromOffset, handle.fd, offset, Math.min(length, LIMITS.copyBytes)),
    );
    return { copied, attr: await call.describe(handle) };
  },
};
