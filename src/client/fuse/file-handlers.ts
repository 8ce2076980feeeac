// Kernel requests about open files.
import { constants } from 'node:fs';
import { after } from '../../platform/soon';
import { count } from '../../protocol/codec';
import { OpenFlag } from '../../protocol/structs';
import type { Opened, WriteKind } from '../file-system';
import { FSYNC_DATA_ONLY, OpenReplyFlag, WriteRequestFlag, replies, requests } from './abi';
import { writeName } from './encoding';
import type { Handler, Handlers } from './request';

const SEEK_DATA = 3;
const O_ACCMODE = 3;
const PAGE_FLAGS = { keep: OpenReplyFlag.keepCache, discard: 0, bypass: OpenReplyFlag.directIo };

function openFlags(flags: number): number {
  const access = [OpenFlag.read, OpenFlag.write][flags & O_ACCMODE] ?? OpenFlag.read | OpenFlag.write;
  return (
    access |
    (flags & constants.O_TRUNC ? OpenFlag.truncate : 0) |
    (flags & constants.O_NOATIME ? OpenFlag.noAccessTime : 0) |
    (flags & constants.O_APPEND && access & OpenFlag.write ? OpenFlag.append : 0)
  );
}

function writeKind(transferFlags: number, flags: number): WriteKind {
  // O_SYNC includes the bit of O_DSYNC.
  const dataOrAll = (flags & constants.O_SYNC) === constants.O_SYNC ? 'all' : 'data';
  return {
    fromMapping: (transferFlags & WriteRequestFlag.fromPageCache) !== 0,
    append: (flags & constants.O_APPEND) !== 0,
    direct: (flags & constants.O_DIRECT) !== 0,
    sync: flags & constants.O_DSYNC ? dataOrAll : 'none',
    dropsPrivileges: (transferFlags & WriteRequestFlag.killPrivileges) !== 0,
  };
}

export const openReply = ({ handle, pages }: Opened) => ({ fh: handle, flags: PAGE_FLAGS[pages], pad: 0 });

const create =
  (unnamed: boolean): Handler =>
  (fs, request) => {
    const { flags, mode, umask, name } = request.read(requests.create);
    const exclusive = flags & constants.O_EXCL ? OpenFlag.exclusive : 0;
    const how = openFlags(flags) | (unnamed ? OpenFlag.unnamed : exclusive);
    return fs.files.create(request, request.child(name), how, { mode: mode & 0o7777, umask }, (created) =>
      request.reply((writer) => {
        writeName(writer, created.shown);
        replies.open.write(writer, openReply(created));
      }),
    );
  };

export const fileHandlers: Handlers = {
  open(fs, request) {
    const { flags } = request.read(requests.open);
    return fs.files.open(request, request.inode, openFlags(flags), (opened) =>
      request.replyWith(replies.open, openReply(opened)),
    );
  },

  create: create(false),
  tmpfile: create(true),

  read(fs, request) {
    const { fh, offset, size } = request.read(requests.transfer);
    return fs.data.read({ handle: fh, offset }, size, (data) => request.reply(undefined, data));
  },

  write(fs, request) {
    const { fh, offset, size, transferFlags, flags } = request.read(requests.transfer);
    const kind = writeKind(transferFlags, flags);
    const written = fs.data.write(request, { handle: fh, offset }, request.readBytes(size), kind);
    return after(written, () => request.replyWith(replies.size, { size, pad: 0 }));
  },

  flush(fs, request) {
    const { fh, lockOwner } = request.read(requests.flush);
    return after(fs.files.flush(fh, lockOwner), () => request.reply());
  },

  release(fs, request) {
    const { fh } = request.read(requests.release);
    // The kernel ignores the result.
    request.reply();
    return fs.files.release(fh);
  },

  async fsync(fs, request) {
    const { fh, flags } = request.read(requests.fsync);
    await fs.data.sync(fh, (flags & FSYNC_DATA_ONLY) !== 0);
    request.reply();
  },

  async fallocate(fs, request) {
    const { fh, offset, length, mode } = request.read(requests.fallocate);
    await fs.data.allocate({ handle: fh, offset }, length, mode);
    request.reply();
  },

  async lseek(fs, request) {
    const { fh, offset, whence } = request.read(requests.lseek);
    request.replyWith(
      count,
      await fs.data.seek({ handle: fh, offset }, whence === SEEK_DATA ? 'data' : 'hole'),
    );
  },

  async copyFileRange(fs, request) {
    const { fh, offset, toFh, toOffset, length } = request.read(requests.copyFileRange);
    const size = await fs.data.copy({ handle: fh, offset }, { handle: toFh, offset: toOffset }, length);
    request.replyWith(replies.size, { size, pad: 0 });
  },
};
