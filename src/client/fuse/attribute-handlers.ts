// Kernel requests about attributes.
import { rest, u32 } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import type { NewTime } from '../../protocol/operations';
import { ACCESS_ACL, AttrFlag, isAclName, isDirectory, isRegular } from '../../protocol/structs';
import { KEEP_TIME } from '../cache/attributes';
import type { Node } from '../cache/node';
import type { FileSystem } from '../file-system';
import { GETATTR_HAS_FH, SetattrValid, replies, requests } from './abi';
import type { Handlers } from './context';
import { dropPrivilegeBits, dropSetgidOfOutsider } from './privilege-bits';
import type { KernelRequest } from './request';

const SAME_OWNER = 2 ** 32 - 1;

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

async function freshenToShow(fs: FileSystem, request: KernelRequest, node: Node): Promise<void> {
  // The kernel names a descriptor when it only wants the size, for a read.
  const isForProgram = (request.read(u32) & GETATTR_HAS_FH) === 0;
  if (isForProgram && fs.files.mayHideStores(node)) await fs.files.writeOutMappings(node);
  await fs.attributes.freshen(node, true);
}

export const attributeHandlers: Handlers = {
  async getattr({ fs, presenter }, request, node) {
    await freshenToShow(fs, request, node);
    request.reply((writer) => presenter.writeAttributes(writer, node, true));
  },

  async statx({ fs, presenter }, request, node) {
    // The kernel then asks no more, which saves a request for each file.
    if (!fs.session.has(Feature.birthTimes)) return request.fail('ENOSYS');
    await freshenToShow(fs, request, node);
    request.reply((writer) => presenter.writeStatx(writer, node));
  },

  async setattr({ fs, files, presenter }, request, node) {
    const { valid, fh, size, mode, uid, gid, ...times } = request.read(requests.setattr);
    const { users, groups } = fs.ids;
    fs.remote.checkWritable();
    fs.hiddenOwners.onChown(node, {
      uid: valid & SetattrValid.uid ? uid : undefined,
      gid: valid & SetattrValid.gid ? gid : undefined,
    });
    const changes = {
      mode: valid & SetattrValid.mode ? mode & 0o7777 : undefined,
      uid: valid & SetattrValid.uid ? users.replacing(node.attr.uid, uid) : undefined,
      gid: valid & SetattrValid.gid ? groups.replacing(node.attr.gid, gid) : undefined,
      size: valid & SetattrValid.size ? size : undefined,
      atime: newTime(valid & SetattrValid.atime, valid & SetattrValid.atimeNow, times.atime, times.atimeNs),
      mtime: newTime(valid & SetattrValid.mtime, valid & SetattrValid.mtimeNow, times.mtime, times.mtimeNs),
    };
    // chown(-1, -1) names nothing, yet moves the ctime.
    if (valid === 0) changes.uid = SAME_OWNER;
    const file = valid & SetattrValid.fh ? files.get(fh) : undefined;
    await fs.attributes.change(node, changes, file);
    // Before a write that should clear a bit which it leaves alone, the kernel sends a request that names nothing.
    const clearsBits =
      (valid & ~SetattrValid.fh) === 0 || valid & (SetattrValid.size | SetattrValid.uid | SetattrValid.gid);
    // The reply shows the mode. Waiting for an invalidation would deadlock: a truncation holds up write-back.
    if (clearsBits) await dropPrivilegeBits(fs, request, node, file);
    // The kernel would keep this reply even over a newer invalidation.
    request.reply((writer) => presenter.writeAttributes(writer, node, false));
  },

  readlink: (_context, request, node) => request.reply(undefined, Buffer.from(node.attr.link, 'latin1')),

  async access({ fs }, request, node) {
    const wanted = request.read(u32) & (AttrFlag.read | AttrFlag.write | AttrFlag.execute);
    if (wanted & AttrFlag.write && (isRegular(node.attr.mode) || isDirectory(node.attr.mode)))
      fs.remote.checkWritable();
    await fs.attributes.freshen(node, false);
    if (node.attr.link === '' && wanted & ~node.attr.flags) throw new FsError('EACCES');
    request.reply();
  },

  async statfs({ fs }, request, node) {
    const usage = await fs.usage(node);
    const spare = { pad: 0, spare1: 0, spare2: 0, spare3: 0 };
    request.replyWith(replies.statfs, {
      ...usage,
      nameLength: LIMITS.nameBytes,
      fragmentSize: usage.blockSize,
      ...spare,
    });
  },

  async getxattr({ fs }, request, node) {
    const { size, name } = request.read(requests.getxattr);
    if (fs.xattrs.isOffered(name)) return replyXattr(request, size, await fs.xattrs.get(node, name));
    // A kernel that checks ACLs would take any other error for a refusal.
    request.fail(isAclName(name) && fs.options.allowOther ? 'ENODATA' : 'ENOTSUP');
  },

  async listxattr({ fs }, request, node) {
    const size = request.read(u32);
    const names = await fs.xattrs.list(node);
    replyXattr(request, size, Buffer.from(names.map((name) => `${name}\0`).join(''), 'latin1'));
  },

  async setxattr({ fs }, request, node) {
    const { size, flags, name } = request.read(requests.setxattr);
    await fs.xattrs.set(node, name, Buffer.from(request.read(rest).subarray(0, size)), flags);
    if (name === ACCESS_ACL) {
      await dropSetgidOfOutsider(fs, request, node);
      // The kernel does not know that an ACL sets the mode too.
      await fs.attributes.makeKernelAskAgain(node);
    }
    request.reply();
  },

  async removexattr({ fs }, request, node) {
    await fs.xattrs.remove(node, request.read(requests.name));
    request.reply();
  },
};
