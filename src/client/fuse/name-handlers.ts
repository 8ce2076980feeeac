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
    const place = { parent, name: request.read(requests.name) };
    fs.hiddenOwners.beforeRemoval(place);
    await fs.names.remove(operation, place);
    request.reply();
  };

async function rename(
  context: Context,
  request: KernelRequest,
  parent: Node,
  { newDir, name, newName, flags }: { newDir: number; name: string; newName: string; flags: number },
): Promise<void> {
  if (flags & ~(RenameFlag.noReplace | RenameFlag.exchange)) throw new FsError('EINVAL');
  const { fs, presenter } = context;
  const [from, to] = [
    { parent, name },
    { parent: context.node(newDir), name: newName },
  ];
  if (!(flags & RenameFlag.exchange)) await fs.hiddenOwners.beforeRename(from, to);
  await fs.names.rename(from, to, flags);
  request.reply();
  if (from.parent === to.parent || fs.strict) return;
  // The kernel has moved the name along with the time for which it may keep it.
  for (const place of [from, to]) {
    const entry = place.parent.directory?.entries.get(place.name);
    if (entry?.node && !presenter.kernelMayKeep(entry))
      fs.tree.kernel.dropEntry(entry, fs.tree.kernel.canExpire);
  }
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
    const { name, mode, umask } = request.read(requests.mkdir);
    const creation = context.creation(request, mode & 0o7777, umask);
    context.replyEntry(request, await context.fs.names.mkdir({ parent, name }, creation));
  },

  async mknod(context, request, parent) {
    const { name, mode, rdev, umask } = request.read(requests.mknod);
    const creation = context.creation(request, mode, umask);
    context.replyEntry(request, await context.fs.names.mknod({ parent, name }, rdev, creation));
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
