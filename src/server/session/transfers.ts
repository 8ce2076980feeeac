// Reads and syncs. They mostly wait for the disk, so they run beside all other requests, on libuv's pool.
import { sketchOf } from '../../delta/sketching';
import { giveBack } from '../../protocol/buffer-pool';
import { digestOf } from '../../protocol/digest';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Request } from '../../protocol/operations';
import { OpenFlag, type Target } from '../../protocol/structs';
import { type Descriptor, readFromDisk } from '../export/descriptor';
import type { Call, SessionHandlers } from './call';

export const syncFile = (file: Descriptor, dataOnly: boolean): Promise<void> =>
  file.inBackground('write', ({ fsync, fdatasync }) => (dataOnly ? fdatasync(file.fd) : fsync(file.fd)));

async function readThroughHandle(call: Call, { handle, offset, length }: Request<'read'>): Promise<Buffer> {
  const file = await call.openHandle(handle, OpenFlag.read);
  if (length > LIMITS.readBytes) throw new FsError('EINVAL');
  call.stepAside();
  return readFromDisk(file, offset, length);
}

async function openToSync(call: Call, target: Target): Promise<Descriptor> {
  if (target.handle !== 0) return call.openHandle(target.handle);
  const { findings } = await call.whileLeased(() => call.run('openToSync', target, call.filesForTargets()));
  const [kept] = findings.kept;
  if (!kept) throw new FsError('EIO');
  return call.adopt(kept);
}

export const transfers: SessionHandlers<'read' | 'reread' | 'sketch' | 'fsync' | 'syncDisk' | 'seek'> = {
  read: async (call, range) => ({ data: await readThroughHandle(call, range) }),

  async reread(call, { unless, ...range }) {
    const data = await readThroughHandle(call, range);
    if (digestOf(data) !== unless) return { same: false, data };
    giveBack(data);
    return { same: true, data: Buffer.alloc(0) };
  },

  async sketch(call, { unless, ...range }) {
    const { clock } = call.session.exported.machine;
    const data = await readThroughHandle(call, range);
    const startedAt = clock.now();
    const same = unless !== '' && digestOf(data) === unless;
    const parts = same ? [] : sketchOf(data, range.offset);
    giveBack(data);
    return { same, tookMicroseconds: Math.min(Math.round((clock.now() - startedAt) * 1000), 2 ** 31), parts };
  },

  async fsync(call, { target, dataOnly }) {
    const file = await openToSync(call, target);
    call.stepAside();
    await syncFile(file, dataOnly);
    return {};
  },

  async syncDisk(call, { target }) {
    const file = await openToSync(call, target);
    call.stepAside();
    await file.inBackground('write', ({ syncDisk }) => syncDisk(file.fd));
    return {};
  },

  async seek(call, { handle }) {
    await call.openHandle(handle);
    return (await call.answerOnDisk()).frame();
  },
};
