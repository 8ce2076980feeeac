// Kernel requests about open directories.
import { FSYNC_DATA_ONLY, OpenReplyFlag, replies, requests } from './abi';
import { directoryEntryBytes, writeDirectoryEntry } from './encoding';
import type { Handlers } from './request';

const { cacheDirectory, keepCache } = OpenReplyFlag;
const PAGE_FLAGS = { keep: cacheDirectory | keepCache, discard: cacheDirectory, bypass: 0 };

export const directoryHandlers: Handlers = {
  opendir: (fs, request) =>
    fs.directories.open(request.inode, ({ handle, pages }) =>
      request.replyWith(replies.open, { fh: handle, flags: PAGE_FLAGS[pages], pad: 0 }),
    ),

  readdirplus(fs, request) {
    const { fh, offset, size } = request.read(requests.transfer);
    let room = size;
    return fs.directories.read(fh, offset, {
      reserve(name) {
        room -= directoryEntryBytes(name);
        return room >= 0;
      },
      reply: (entries) =>
        request.reply((writer) => {
          for (const entry of entries) writeDirectoryEntry(writer, entry);
        }),
    });
  },

  releasedir(fs, request) {
    fs.directories.release(request.read(requests.release).fh);
    request.reply();
  },

  async fsyncdir(fs, request) {
    const { flags } = request.read(requests.fsync);
    await fs.directories.sync(request.inode, (flags & FSYNC_DATA_ONLY) !== 0);
    request.reply();
  },
};
