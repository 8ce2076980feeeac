// Kernel requests about open files.
import { constants } from 'node:fs';
import { count, rest } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { OpenFlag } from '../../protocol/structs';
import type { Node } from '../cache/node';
import type { OpenFile } from '../files/open-file';
import { OpenReplyFlag, WriteRequestFlag, replies, requests } from './abi';
import type { Context, Handler, Handlers } from './context';
import { dropPrivilegeBits } from './privilege-bits';
import type { KernelRequest } from './request';

const SEEK_DATA = 3;

function protocolFlags(flags: number): number {
  const access = [OpenFlag.read, OpenFlag.write][flags & 3] ?? OpenFlag.read | OpenFlag.write;
  return (
    access |
    (flags & constants.O_TRUNC ? OpenFlag.truncate : 0) |
    (flags & constants.O_NOATIME ? OpenFlag.noAccessTime : 0) |
    (appendFlag(flags) ? OpenFlag.append : 0)
  );
}

/** Only the server knows where an append lands, so it bypasses the page cache, which would also split it. */
const appendFlag = (flags: number): number =>
  flags & constants.O_APPEND && flags & 3 ? OpenReplyFlag.directIo : 0;

/** Without this flag, the kernel discards its pages as it opens the file. */
function keepCacheFlag(node: Node): number {
  if (node.kernelPages !== 'stale') return OpenReplyFlag.keepCache;
  node.kernelPages = 'none';
  if (!node.content) node.dataUntil = undefined;
  return 0;
}

function register({ files }: Context, request: KernelRequest, file: OpenFile, flags: number): number {
  file.opener = request.pid;
  file.bypassesPages = appendFlag(flags) !== 0;
  return files.add(file);
}

async function release({ fs, files }: Context, fh: number): Promise<void> {
  const file = files.take(fh);
  await fs.files.release(file);
  fs.locks.onRelease(file);
}

const create =
  (unnamed: boolean): Handler =>
  async (context, request, parent) => {
    const { fs, presenter } = context;
    const { flags, mode, umask, name } = request.read(requests.create);
    const demandsNew = (flags & constants.O_EXCL) !== 0;
    // When the kernel checks modes, it must also see a file that turns out to exist before it is opened.
    const exclusive = demandsNew || fs.options.allowOther ? OpenFlag.exclusive : 0;
    const how = protocolFlags(flags) | (unnamed ? OpenFlag.unnamed : exclusive);
    const { entry, node, file } = await fs.files
      .create({ parent, name }, how, context.creation(request, mode & 0o7777, umask))
      .catch((error: FsError) => {
        if (demandsNew || error.code !== 'EEXIST') throw error;
        // This makes the kernel look the name up again, and open what it finds.
        fs.remote.contest(parent);
        throw new FsError('ESTALE');
      });
    if (file.isNew) fs.hiddenOwners.onCreated({ parent, name }, node);
    const fh = register(context, request, file, flags);
    const taken = request.reply((writer) => {
      presenter.writeEntry(writer, entry, node);
      replies.open.write(writer, { fh, flags: appendFlag(flags), pad: 0 });
    });
    if (taken) return;
    fs.tree.forget(node, 1);
    await release(context, fh);
  };

export const fileHandlers: Handlers = {
  async open(context, request, node) {
    const { fs } = context;
    const { flags } = request.read(requests.open);
    const shown = node.attr;
    const file = await fs.files.open(node, protocolFlags(flags));
    const fh = register(context, request, file, flags);
    try {
      if (flags & constants.O_TRUNC) {
        if (await dropPrivilegeBits(fs, request, node, file)) await fs.attributes.makeKernelAskAgain(node);
      } else if (fs.files.mayHideStores(node)) {
        await fs.attributes.makeKernelAskAgain(node);
      } else if (node.attr !== shown) {
        // The first read must not go by an old size.
        await fs.tree.kernel.settled('inodes');
      }
      request.replyWith(replies.open, { fh, flags: appendFlag(flags) || keepCacheFlag(node), pad: 0 });
    } finally {
      if (!request.delivered) await release(context, fh);
    }
  },

  create: create(false),
  tmpfile: create(true),

  async read({ fs, files }, request) {
    const { fh, offset, size } = request.read(requests.transfer);
    await fs.reader.read(files.get(fh), offset, size, (data) => request.reply(undefined, data));
  },

  async write({ fs, files }, request) {
    const { fh, offset, size, transferFlags, flags } = request.read(requests.transfer);
    const file = files.get(fh);
    // The kernel does not wait for its own write-back, and reports the errors of that itself.
    const fromPageCache = (transferFlags & WriteRequestFlag.fromPageCache) !== 0;
    const append = !fromPageCache && (flags & constants.O_APPEND) !== 0;
    await fs.writer.write(file, offset, request.read(rest).subarray(0, size), {
      append,
      exact: fromPageCache,
    });
    if (
      transferFlags & WriteRequestFlag.killPrivileges &&
      (await dropPrivilegeBits(fs, request, file.node, file))
    )
      await fs.attributes.makeKernelAskAgain(file.node);
    // The kernel syncs after writes through its cache, but not after those that bypass it.
    const bypassedPages = !fromPageCache && (file.bypassesPages || (flags & constants.O_DIRECT) !== 0);
    if (bypassedPages && flags & constants.O_DSYNC)
      await fs.writer.sync(file, (flags & constants.O_SYNC) !== constants.O_SYNC);
    request.replyWith(replies.size, { size, pad: 0 });
  },

  async flush({ fs, files }, request, node) {
    const { fh, lockOwner } = request.read(requests.flush);
    const file = files.get(fh);
    await Promise.all([fs.writer.flushForClose(file), fs.locks.onClose(node, lockOwner)]);
    if (file.isNew) await fs.hiddenOwners.onClose(file);
    request.reply();
  },

  async release(context, request) {
    const { fh } = request.read(requests.release);
    request.reply();
    await release(context, fh);
  },

  async fsync({ fs, files }, request) {
    const { fh, dataOnly } = request.read(requests.fsync);
    await fs.writer.sync(files.get(fh), (dataOnly & 1) !== 0);
    request.reply();
  },

  async fallocate({ fs, files }, request, node) {
    const { fh, offset, length, mode } = request.read(requests.fallocate);
    fs.remote.checkWritable();
    await files.get(fh).call(
      'allocate',
      (handle) => ({ handle, flags: mode, offset, length }),
      ({ attr }) => fs.writer.absorbChange(node, attr),
    );
    request.reply();
  },

  async lseek({ fs, files }, request, node) {
    const { fh, offset, whence } = request.read(requests.lseek);
    const find = whence === SEEK_DATA ? ('data' as const) : ('hole' as const);
    await fs.files.writeOutMappings(node);
    request.replyWith(
      count,
      await files.get(fh).call(
        'seek',
        (handle) => ({ handle, offset, find }),
        (reply) => reply.offset,
        { independent: true },
      ),
    );
  },

  async copyFileRange({ fs, files }, request) {
    const {
      fh,
      offset: fromOffset,
      toFh,
      toOffset: offset,
      length: wanted,
    } = request.read(requests.copyFileRange);
    const [from, to] = [files.get(fh), files.get(toFh)];
    const length = Math.min(wanted, LIMITS.copyBytes);
    fs.remote.checkWritable();
    await from.ensureHandle();
    const size = await to.call(
      'copy',
      (handle) => ({ from: from.handle, fromOffset, handle, offset, length }),
      ({ copied, attr }) => {
        fs.writer.absorbChange(to.node, attr);
        return Math.min(copied, length);
      },
    );
    request.replyWith(replies.size, { size, pad: 0 });
  },
};
