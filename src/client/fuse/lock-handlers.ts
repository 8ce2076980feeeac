// Kernel requests about fcntl and flock locks.
import { FsError } from '../../protocol/errors';
import { LOCK_IS_FLOCK, LOCK_TYPES, replies, requests } from './abi';
import type { Handler, Handlers, KernelRequest } from './request';

function readLock(request: KernelRequest) {
  const { fh, owner, start, end, type: typeNumber, pid, lockFlags } = request.read(requests.lock);
  const type = LOCK_TYPES[typeNumber];
  if (type === undefined) throw new FsError('EINVAL');
  return { fh, owner, lock: { type, start, end, pid }, isFlock: (lockFlags & LOCK_IS_FLOCK) !== 0 };
}

const setLock =
  (waits: boolean): Handler =>
  async (fs, request) => {
    const { fh, owner, lock, isFlock } = readLock(request);
    if (isFlock) await fs.locks.setWholeFile(request, fh, lock.type, waits);
    else await fs.locks.setRange(request, fh, owner, lock, waits);
    request.reply();
  };

export const lockHandlers: Handlers = {
  async getlk(fs, request) {
    const { fh, owner, lock } = readLock(request);
    const conflict = await fs.locks.testRange(fh, owner, lock);
    request.replyWith(replies.lock, { ...conflict, type: LOCK_TYPES.indexOf(conflict.type) });
  },
  setlk: setLock(false),
  setlkw: setLock(true),
};
