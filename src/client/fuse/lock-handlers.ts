// Kernel requests about fcntl and flock locks.
import { FsError } from '../../protocol/errors';
import { LOCK_IS_FLOCK, LOCK_TYPES, replies, requests } from './abi';
import type { Context, Handler, Handlers } from './context';
import type { KernelRequest } from './request';

function readLock({ files }: Context, request: KernelRequest) {
  const { fh, owner, start, end, type: typeNumber, pid, lockFlags } = request.read(requests.lock);
  const type = LOCK_TYPES[typeNumber];
  if (type === undefined) throw new FsError('EINVAL');
  return {
    file: files.get(fh),
    owner,
    pid,
    lock: { type, start, end },
    isFlock: (lockFlags & LOCK_IS_FLOCK) !== 0,
  };
}

const setLock =
  (waits: boolean): Handler =>
  async (context, request) => {
    const { file, owner, pid, lock, isFlock } = readLock(context, request);
    const { locks } = context.fs;
    const waiter = waits ? request : undefined;
    await (isFlock
      ? locks.setWholeFile(file, lock.type, waiter)
      : locks.setRange(file, owner, pid, lock, waiter));
    // The caller was killed while it waited, and has closed its files already.
    if (request.abandoned === 'killed' && !isFlock) await locks.onClose(file.node, owner);
    request.reply();
  };

export const lockHandlers: Handlers = {
  async getlk(context, request) {
    const { file, owner, lock } = readLock(context, request);
    const conflict = await context.fs.locks.testRange(file, owner, lock);
    request.replyWith(replies.lock, { ...conflict, type: LOCK_TYPES.indexOf(conflict.type) });
  },
  setlk: setLock(false),
  setlkw: setLock(true),
};
