// Changes to names. Each waits for the server, and its reply brings the cache up to date.
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { type Attr, type Owner, RenameFlag } from '../../protocol/structs';
import type { Remote } from '../remote';
import type { Entry, Node } from './node';
import { type Tree, directoryOf, provenChangesIn } from './tree';

export interface Place {
  parent: Node;
  name: string;
}

export interface Creation {
  mode: number;
  /** Before the caller's umask, if that took anything away. A default ACL overrides the umask. */
  unmaskedMode: number | undefined;
  owner: Owner | undefined;
}

/** The node is what was made, even if the name has changed again by the time the kernel is told. */
export interface Made {
  entry: Entry | undefined;
  node: Node;
}

export class Names {
  constructor(
    private readonly tree: Tree,
    private readonly remote: Remote,
    /** The node is about to lose a name, perhaps the only way to open it. */
    private readonly beforeRemoval: (node: Node) => void,
  ) {}

  mkdir(place: Place, creation: Creation): Promise<Made> {
    return this.remote.call(
      'mkdir',
      (targetOf) => ({ dir: targetOf(place.parent), name: place.name, ...creation }),
      (reply, sentAt) => {
        const made = this.recordMade(place, reply, sentAt);
        const { directory } = made.node;
        if (directory && reply.empty)
          directory.completeUntil = this.tree.promise(directory, sentAt, reply.attr.ttl);
        if (directory) directory.provenChanges = provenChangesIn(place.parent);
        return made;
      },
    );
  }

  mknod(place: Place, rdev: number, creation: Creation): Promise<Made> {
    return this.remote.call(
      'mknod',
      (targetOf) => ({ dir: targetOf(place.parent), name: place.name, rdev, ...creation }),
      (reply, sentAt) => this.recordMade(place, reply, sentAt),
    );
  }

  symlink(place: Place, link: string, owner: Owner | undefined): Promise<Made> {
    return this.remote.call(
      'symlink',
      (targetOf) => ({ dir: targetOf(place.parent), name: place.name, link, owner }),
      (reply, sentAt) => this.recordMade(place, reply, sentAt),
    );
  }

  link(place: Place, node: Node): Promise<Made> {
    return this.remote.call(
      'link',
      (targetOf) => ({ dir: targetOf(place.parent), name: place.name, target: targetOf(node) }),
      (reply, sentAt) => this.recordMade(place, reply, sentAt),
    );
  }

  remove(operation: 'unlink' | 'rmdir', place: Place): Promise<void> {
    this.warnOfRemoval(place);
    return this.remote.call(
      operation,
      (targetOf) => ({ dir: targetOf(place.parent), name: place.name }),
      ({ ttl, dirAttr, attr }, sentAt) => {
        this.recordRemoved(attr);
        this.record(place, undefined, ttl, dirAttr, sentAt);
      },
    );
  }

  rename(from: Place, to: Place, flags: number): Promise<void> {
    this.warnOfRemoval(to);
    return this.remote.call(
      'rename',
      (targetOf) => ({
        dir: targetOf(from.parent),
        name: from.name,
        newDir: targetOf(to.parent),
        newName: to.name,
        flags,
      }),
      (reply, sentAt) => this.recordRename(from, to, flags, reply, sentAt),
    );
  }

  recordMade(place: Place, { ttl, dirAttr, attr }: Reply<'mknod'>, sentAt: number): Made {
    const node = this.tree.absorb(attr, sentAt, 'kernel');
    return { node, entry: this.record(place, node, ttl, dirAttr, sentAt) };
  }

  private recordRename(from: Place, to: Place, flags: number, reply: Reply<'rename'>, sentAt: number): void {
    const { tree } = this;
    const { attr, displaced } = reply;
    // Renaming one name of a file onto another of its names leaves both.
    const bothStay = displaced !== undefined && (flags & RenameFlag.exchange || displaced.ino === attr.ino);
    const moved = tree.absorb(attr, sentAt, 'kernel');
    const atSource = bothStay ? tree.absorb(displaced, sentAt, 'kernel') : undefined;
    if (displaced && !bothStay) this.recordRemoved(displaced);
    // The kernel moves the inodes that it believed to have these names, which are not always the ones moved.
    const surprised = nodeAt(from) !== moved || (bothStay && (nodeAt(to) !== atSource || atSource === moved));
    const held = atSource ? [moved, atSource] : [moved];
    for (const node of held) tree.lend(node);
    this.record(to, undefined, reply.newTtl, reply.newDirAttr, sentAt);
    const source = this.record(from, atSource, reply.ttl, reply.dirAttr, sentAt);
    const destination = this.record(to, moved, reply.newTtl, reply.newDirAttr, sentAt);
    for (const node of held) tree.forget(node, 1);
    if (surprised) for (const entry of [source, destination]) tree.kernel.dropEntry(entry, false);
  }

  private record(
    { parent, name }: Place,
    node: Node | undefined,
    ttl: number,
    dirAttr: Attr,
    sentAt: number,
  ): Entry {
    const { tree } = this;
    tree.refresh(parent, dirAttr, sentAt, 'kernel');
    tree.doubtSpellings(parent);
    const entry = tree.setEntry(parent, name, node, tree.promise(directoryOf(parent), sentAt, ttl), 'kernel');
    entry.kernelUntil = performance.now() + LIMITS.watchedAgeMs;
    tree.budget.charge(parent);
    return entry;
  }

  private recordRemoved(attr: Attr): void {
    const node = this.tree.find(attr.ino);
    if (!node) return;
    this.tree.refresh(node, attr, 0, 'kernel');
    if (attr.nlink === 0) this.tree.retire(node);
    // The watch that vouched for the attributes was on the name that has gone.
    node.attrUntil = Math.min(node.attrUntil, performance.now() + LIMITS.unwatchedAgeMs);
  }

  private warnOfRemoval(place: Place): void {
    const node = nodeAt(place);
    if (node) this.beforeRemoval(node);
  }
}

export const nodeAt = ({ parent, name }: Place): Node | undefined =>
  directoryOf(parent).entries.get(name)?.node;
