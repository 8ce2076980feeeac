// Kernel requests about attributes.
import { after } from '../../platform/soon';
import { u32 } from '../../protocol/codec';
import { LIMITS } from '../../protocol/limits';
import { KEEP_TIME, type NewTime } from '../../protocol/changes';
import { GETATTR_HAS_FH, SetattrValid, replies, requests } from './abi';
import { writeAttributes, writeStatx } from './encoding';
import type { Handlers, KernelRequest } from './request';

function newTime(given: number, now: number, seconds: bigint, nanoseconds: number): NewTime {
  if (!given) return KEEP_TIME;
  return now
    ? { ...KEEP_TIME, set: 'now' }
    : { set: 'given', time: { seconds: BigInt.asIntN(64, seconds), nanoseconds } };
}

/** A size of 0 asks how large the value is. */
function replyXattr(request: KernelRequest, size: number, value: Buffer): void {
  if (size === 0) request.replyWith(replies.size, { size: value.length, pad: 0 });
  else if (value.length > size) request.fail('ERANGE');
  else request.reply(undefined, value);
}

/** The kernel passes a handle only when it asks on its own behalf. */
const readAsker = (request: KernelRequest): 'program' | 'kernel' =>
  request.read(u32) & GETATTR_HAS_FH ? 'kernel' : 'program';

export const attributeHandlers: Handlers = {
  getattr: (fs, request) =>
    fs.attributes.get(request.inode, readAsker(request), (shown) =>
      request.reply((writer) => writeAttributes(writer, shown)),
    ),

  statx(fs, request) {
    // After ENOSYS the kernel sends no more statx, which saves a request for each file.
    if (!fs.attributes.hasBirthTimes) return request.fail('ENOSYS');
    return fs.attributes.get(request.inode, readAsker(request), (shown) =>
      request.reply((writer) => writeStatx(writer, shown)),
    );
  },

  setattr(fs, request) {
    const given = request.read(requests.setattr);
    const { valid, fh, size, mode, uid, gid } = given;
    const wanted = {
      mode: valid & SetattrValid.mode ? mode & 0o7777 : undefined,
      uid: valid & SetattrValid.uid ? uid : undefined,
      gid: valid & SetattrValid.gid ? gid : undefined,
      size: valid & SetattrValid.size ? size : undefined,
      atime: newTime(valid & SetattrValid.atime, valid & SetattrValid.atimeNow, given.atime, given.atimeNs),
      mtime: newTime(valid & SetattrValid.mtime, valid & SetattrValid.mtimeNow, given.mtime, given.mtimeNs),
    };
    const handle = valid & SetattrValid.fh ? fh : undefined;
    return fs.attributes.set(request, request.inode, handle, wanted, (shown) =>
      request.reply((writer) => writeAttributes(writer, shown)),
    );
  },

  readlink(fs, request) {
    request.reply(undefined, Buffer.from(fs.attributes.readLink(request.inode), 'latin1'));
  },

  async access(fs, request) {
    await fs.attributes.checkAccess(request.inode, request.read(u32));
    request.reply();
  },

  async statfs(fs, request) {
    const usage = await fs.attributes.diskUsage(request.inode);
    request.replyWith(replies.statfs, {
      ...usage,
      nameLength: LIMITS.nameBytes,
      fragmentSize: usage.blockSize,
      pad: 0,
      spare1: 0,
      spare2: 0,
      spare3: 0,
    });
  },

  getxattr(fs, request) {
    const { size, name } = request.read(requests.getxattr);
    const refusal = fs.xattrs.refusalOf(name);
    if (refusal) return request.fail(refusal);
    return after(fs.xattrs.get(request, request.inode, name), (value) =>
      value ? replyXattr(request, size, value) : request.fail('ENODATA'),
    );
  },

  async listxattr(fs, request) {
    const size = request.read(u32);
    const names = await fs.xattrs.list(request.inode);
    replyXattr(request, size, Buffer.from(names.map((name) => `${name}\0`).join(''), 'latin1'));
  },

  async setxattr(fs, request) {
    const { size, flags, name } = request.read(requests.setxattr);
    const value = Buffer.from(request.readBytes(size));
    await fs.xattrs.set(request, request.inode, name, value, flags);
    request.reply();
  },

  async removexattr(fs, request) {
    await fs.xattrs.remove(request.inode, request.read(requests.name));
    request.reply();
  },
};
