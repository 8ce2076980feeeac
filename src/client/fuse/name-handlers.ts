// Kernel requests about names.
import { after } from '../../platform/soon';
import { requests } from './abi';
import type { Handlers } from './request';

export const nameHandlers: Handlers = {
  lookup: (fs, request) => request.lookedUp && fs.names.lookup(request.lookedUp, request.replyWithName),

  mkdir(fs, request) {
    const { name, mode, umask } = request.read(requests.mkdir);
    return fs.names.mkdir(
      request,
      request.child(name),
      { mode: mode & 0o7777, umask },
      request.replyWithName,
    );
  },

  mknod(fs, request) {
    const { name, mode, rdev, umask } = request.read(requests.mknod);
    return fs.names.mknod(request, request.child(name), { mode, umask }, rdev, request.replyWithName);
  },

  symlink(fs, request) {
    const { name, link } = request.read(requests.symlink);
    return fs.names.symlink(request, request.child(name), link, request.replyWithName);
  },

  link(fs, request) {
    const { id, name } = request.read(requests.link);
    return fs.names.link(request.child(name), id, request.replyWithName);
  },

  unlink: (fs, request) =>
    after(fs.names.unlink(request.child(request.read(requests.name))), () => request.reply()),

  rmdir: (fs, request) =>
    after(fs.names.rmdir(request.child(request.read(requests.name))), () => request.reply()),

  async rename(fs, request) {
    const { newDir, name, newName } = request.read(requests.rename);
    await fs.names.rename(request.child(name), { directory: newDir, name: newName }, 0);
    request.reply();
  },

  async rename2(fs, request) {
    const { newDir, name, newName, flags } = request.read(requests.rename2);
    await fs.names.rename(request.child(name), { directory: newDir, name: newName }, flags);
    request.reply();
  },
};
