// Kernel requests about names.
import { FsError } from '../../protocol/errors';
import { RenameFlag } from '../../protocol/structs';
import type { Node } from '../cache/node';
import { isStale } from '../remote';
import { requests } from './abi';
import type { Context, Handler, Handlers } from './context';
import type { KernelRequest } from './request';

const remove =
  (operation: 'unlink' | 'rmdir'): Handler =>
  async ({ fs }, request, parent) => {
    await fs.names.remove(operation, { parent, name: request.read(requests.name) });
    request.reply();
  };

async function rename(
  context: Context,
  request: KernelRequest,
  parent: Node,
  { newDir, name, newName, flags }: { newDir: number; name: string; newName: string; flags: number },
): Promise<void> {
  if (flags & ~(RenameFlag.noReplace | RenameFlag.exchange)) throw new FsError('EINVAL');
  await context.fs.names.rename({ parent, name }, { parent: context.node(newDir), name: newName }, flags);
  request.reply();
}

export const nameHandlers: Handlers = {
  async lookup(context, request, parent) {
    const entry = await context.fs.directories.lookup(parent, request.name ?? '').catch((error: unknown) => {
      // Nothing is found in a directory that is known to have gone.
      throw isStale(error) && parent.attr.nlink === 0 ? new FsError('ENOENT') : error;
    });
    context.replyEntry(request, { entry, node: entry.node });
  },

  async mkdir(context, request, parent) {
    const { name, mode } = request.read(requests.mkdir);
    const { names, ids } = context.fs;
    context.replyEntry(request, await names.mkdir({ parent, name }, mode & 0o7777, ids.ownerFor(request)));
  },

  async mknod(context, request, parent) {
    const { name, mode, rdev } = request.read(requests.mknod);
    const { names, ids } = context.fs;
    context.replyEntry(request, await names.mknod({ parent, name }, mode, rdev, ids.ownerFor(request)));
  },

  async symlink(context, request, parent) {
    const { name, link } = request.read(requests.symlink);
    const { names, ids } = context.fs;
    context.replyEntry(request, await names.symlink({ parent, name }, link, ids.ownerFor(request)));
  },

  async link(context, request, parent) {
    const { id, name } = request.read(requests.link);
    context.replyEntry(request, await context.fs.names.link({ parent, name }, context.node(id)));
  },

  unlink: remove('unlink'),
  rmdir: remove('rmdir'),
  rename: (context, request, parent) =>
    rename(context, request, parent, { ...request.read(requests.rename), flags: 0 }),
  rename2: (context, request, parent) => rename(context, request, parent, request.read(requests.rename2)),
};
