// Kernel requests about open directories.
import type { Writer } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { AttrFlag, FileType, typeOf } from '../../protocol/structs';
import { isComplete } from '../cache/directories';
import type { ListedName, Node } from '../cache/node';
import { directoryOf } from '../cache/tree';
import { DIRENT_BYTES, ENTRY_REPLY_BYTES, REPLY_HEADER_BYTES, replies, requests } from './abi';
import type { Context, Handlers } from './context';

const dots = (dir: Node): ListedName[] => [
  { name: '.', ino: dir.attr.ino, type: FileType.directory },
  { name: '..', ino: (dir.parent ?? dir).attr.ino, type: FileType.directory },
];

/** Writes names from `offset` on while they fit. Returns the nodes that were lent to the kernel. */
function writeNames(
  context: Context,
  writer: Writer,
  dir: Node,
  names: ListedName[],
  offset: number,
  size: number,
): Node[] {
  const directory = directoryOf(dir);
  const complete = isComplete(directory);
  const searchable = (dir.attr.flags & AttrFlag.execute) !== 0;
  const lent: Node[] = [];
  for (let index = offset, listed = names[index]; listed; listed = names[++index]) {
    const { name } = listed;
    const entry = directory.entries.get(name);
    const node = entry?.node;
    const known = entry ? entry.until > 0 : complete;
    if (index >= 2 && !node && known && !directory.opaque?.has(name)) continue;
    const nameBytes = (name.length + 7) & ~7;
    if (writer.offset - REPLY_HEADER_BYTES + ENTRY_REPLY_BYTES + DIRENT_BYTES + nameBytes > size) break;

    const shown = searchable ? node : undefined;
    context.presenter.writeEntry(writer, shown && entry, shown);
    if (shown) lent.push(shown);
    const type = (node ? typeOf(node.attr.mode) : listed.type) >> 12;
    replies.dirent.write(writer, {
      ino: node?.attr.ino ?? listed.ino,
      nextOffset: index + 1,
      nameLength: name.length,
      type,
    });
    const at = writer.take(nameBytes);
    writer.buffer.fill(0, at, writer.offset).write(name, at, 'latin1');
  }
  return lent;
}

function close({ fs, directories }: Context, fh: number, dir: Node): void {
  directories.take(fh);
  const directory = directoryOf(dir);
  // It may have been passed over for eviction while it was open.
  if (--directory.readers === 0 && directory.entries.size > 0) fs.tree.budget.charge(dir);
}

export const directoryHandlers: Handlers = {
  async opendir(context, request, dir) {
    // This is the one step of a walk at which the kernel holds no lock that eviction needs.
    const { kernel } = context.fs.tree;
    if (kernel.isFarBehind) await kernel.settled('all');
    // A refusal must be current, whereas a wrong yes is put right by the listing.
    if (!(dir.attr.flags & AttrFlag.read)) await context.fs.attributes.freshen(dir, false);
    if (!(dir.attr.flags & AttrFlag.read)) throw new FsError('EACCES');
    directoryOf(dir).readers++;
    const fh = context.directories.add({ names: undefined });
    if (!request.replyWith(replies.open, { fh, flags: 0, pad: 0 })) close(context, fh, dir);
  },

  async readdirplus(context, request, dir) {
    const { fh, offset, size } = request.read(requests.transfer);
    const open = context.directories.get(fh);
    if (offset === 0 || !open.names) open.names = dots(dir).concat(await context.fs.directories.names(dir));
    const { names } = open;
    let lent: Node[] = [];
    const taken = request.reply((writer) => (lent = writeNames(context, writer, dir, names, offset, size)));
    if (!taken) for (const node of lent) context.fs.tree.forget(node, 1);
  },

  releasedir(context, request, dir) {
    close(context, request.read(requests.release).fh, dir);
    request.reply();
  },

  async fsyncdir({ fs }, request, dir) {
    const dataOnly = (request.read(requests.fsync).dataOnly & 1) !== 0;
    if (dir.attr.nlink > 0)
      await fs.remote.call(
        'fsync',
        (targetOf) => ({ target: targetOf(dir), dataOnly }),
        () => undefined,
      );
    request.reply();
  },
};
