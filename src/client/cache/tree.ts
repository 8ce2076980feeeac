// The known part of the server's tree: which names lead to which nodes. Everything that the server
// says goes through here in the order said, so the last word on a name is always the newest.
import { FsError, ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { type Attr, FileType, isDirectory, typeOf } from '../../protocol/structs';
import { Budget } from './budget';
import { Inodes, type Source } from './inodes';
import { type Directory, type Entry, type KernelCache, Node, ROOT_ID } from './node';

const FILE_TYPES = new Set<number>(Object.values(FileType).filter((type) => type !== FileType.mask));
const NEVER = { seconds: 0n, nanoseconds: 0 };
const UNKNOWN_ROOT: Attr = {
  ...{ ino: 0n, generation: 0, mode: FileType.directory, flags: 0, nlink: 1, uid: 0, gid: 0, rdev: 0 },
  ...{ size: 0, blocks: 0, atime: NEVER, mtime: NEVER, ctime: NEVER, link: '', ttl: 0 },
  btime: undefined,
  accessAcl: undefined,
  defaultAcl: undefined,
};

const isSameFile = (a: Attr, b: Attr): boolean =>
  a.ino === b.ino && a.generation === b.generation && typeOf(a.mode) === typeOf(b.mode) && a.link === b.link;

export class Tree {
  readonly root = new Node(ROOT_ID, UNKNOWN_ROOT);
  readonly budget: Budget;
  readonly inodes: Inodes;
  /** Orders what is heard about names against the start of a listing. */
  clock = 0;
  private readonly byIno = new Map<bigint, Node>();
  private readonly inKernel = new Map([[ROOT_ID, this.root]]);
  private nextId = ROOT_ID + 1;

  constructor(
    readonly kernel: KernelCache,
    cacheSize: number,
  ) {
    this.budget = new Budget(cacheSize, (node) => this.evict(node));
    this.inodes = new Inodes(kernel, this.budget);
    this.root.lookups = 1;
  }

  byKernelId(id: number): Node | undefined {
    return this.inKernel.get(id);
  }

  find(ino: bigint): Node | undefined {
    return this.byIno.get(ino);
  }

  allNodes(): Set<Node> {
    return new Set([...this.byIno.values(), ...this.inKernel.values()]);
  }

  /** The node for these attributes, brought up to date. */
  absorb(attr: Attr, since: number, source: Source): Node {
    if (
      !FILE_TYPES.has(typeOf(attr.mode)) ||
      attr.link.length > LIMITS.linkBytes ||
      attr.link.includes('\0')
    ) {
      throw new ProtocolError('a file has an impossible type or link');
    }
    attr.ttl = Math.min(attr.ttl, LIMITS.watchedAgeMs);
    let node = this.byIno.get(attr.ino);
    if (!node || !isSameFile(node.attr, attr)) {
      node = new Node(this.nextId++, attr);
      this.byIno.set(attr.ino, node);
    }
    this.inodes.update(node, attr, since, source);
    return node;
  }

  /** For a reply about a known node. The root is whatever the server exports now. */
  refresh(node: Node, attr: Attr, since: number, source: Source): void {
    if (node === this.root && isDirectory(attr.mode) && !isSameFile(node.attr, attr)) {
      this.byIno.delete(node.attr.ino);
      this.byIno.set(attr.ino, node);
    } else if (typeOf(attr.mode) !== typeOf(node.attr.mode) || attr.ino !== node.attr.ino) {
      return this.inodes.doubt(node);
    }
    attr.ttl = Math.min(attr.ttl, LIMITS.watchedAgeMs);
    this.inodes.update(node, attr, since, source);
  }

  /** Records the server's promise to tell of changes in the directory. Returns when it ends. */
  promise(directory: Directory, since: number, ttl: number): number {
    directory.watchedUntil = since + Math.min(ttl, LIMITS.watchedAgeMs);
    return directory.watchedUntil;
  }

  setEntry(parent: Node, name: string, node: Node | undefined, until: number, source: Source): Entry {
    const directory = directoryOf(parent);
    let entry = directory.entries.get(name);
    if (!entry) {
      entry = { parent, name, node: undefined, until, kernelUntil: 0, heardAt: 0 };
      directory.entries.set(name, entry);
    }
    entry.until = until;
    entry.heardAt = ++this.clock;
    if (entry.unlisted) entry.unlisted = false;
    directory.opaque?.delete(name);
    if (entry.node === node) {
      // Of a file's names, the one confirmed last is the likeliest to lead to it.
      if (node && node.entries.length > 1)
        node.entries = [...node.entries.filter((other) => other !== entry), entry];
      return entry;
    }
    if (source === 'server') this.dropFromKernel(entry, entry.node === undefined);
    const previous = this.unlink(entry);
    if (node) this.link(entry, node);
    if (previous) this.collect(previous);
    return entry;
  }

  /** The name may lead elsewhere by now. */
  doubt(entry: Entry): void {
    entry.until = 0;
    this.dropFromKernel(entry, entry.node === undefined || entry.node.directory !== undefined);
  }

  /** Where case is ignored, a change to one name is a change to each spelling of it. The kernel keeps none. */
  doubtSpellings(dir: Node): void {
    if (!dir.directory || !dir.ignoresCase) return;
    this.doubtListing(dir.directory);
    for (const entry of dir.directory.entries.values()) entry.until = 0;
  }

  /** As `setEntry`, for a name that is spelled as a program spelled it, and perhaps not as it is stored. */
  setSpelledEntry(parent: Node, name: string, node: Node | undefined, until: number, source: Source): Entry {
    const known = directoryOf(parent).entries.get(name);
    const isListed = known?.node !== undefined && !known.unlisted;
    const entry = this.setEntry(parent, name, node, until, source);
    if (parent.ignoresCase && !isListed) entry.unlisted = true;
    return entry;
  }

  doubtListing(directory: Directory): void {
    directory.completeUntil = 0;
    directory.doubts++;
  }

  remove(entry: Entry): void {
    // A reply may be about to hand it to the kernel, and no notice would find it there.
    entry.until = 0;
    this.dropFromKernel(entry, entry.node === undefined);
    directoryOf(entry.parent).entries.delete(entry.name);
    const node = this.unlink(entry);
    if (node) this.collect(node);
  }

  /** The kernel has been given the node once more. */
  lend(node: Node): void {
    if (node.lookups++ === 0) this.inKernel.set(node.id, node);
  }

  forget(node: Node, lookups: number): void {
    node.lookups -= lookups;
    if (node.lookups > 0 || node === this.root) return;
    this.inKernel.delete(node.id);
    node.kernelAttrUntil = 0;
    node.kernelPages = 'none';
    for (const entry of node.entries) {
      entry.kernelUntil = 0;
      if (this.budget.holds(entry.parent) || directoryOf(entry.parent).readers > 0) continue;
      this.doubtListing(directoryOf(entry.parent));
      this.remove(entry);
    }
    this.collect(node);
  }

  /** Whatever has its inode number next is another file, even where no generation says so. */
  retire(node: Node): void {
    if (this.byIno.get(node.attr.ino) === node) this.byIno.delete(node.attr.ino);
  }

  /** Lets go of a node that nothing refers to. */
  collect(node: Node): void {
    if (node.lookups > 0 || node.entries.length > 0 || node.openCount > 0) return;
    this.retire(node);
    this.budget.release(node);
    node.content = undefined;
    if (!node.directory) return;
    this.doubtListing(node.directory);
    for (const entry of node.directory.entries.values()) this.remove(entry);
  }

  private link(entry: Entry, node: Node): void {
    if (node.directory) {
      // A bind mount, or news of two moves out of order, could close a loop.
      if (node.contains(entry.parent)) return this.leaveUnknown(entry);
      const [elsewhere] = node.entries;
      if (elsewhere) {
        this.unlink(elsewhere);
        this.dropFromKernel(elsewhere, true);
        this.leaveUnknown(elsewhere);
      }
    }
    entry.node = node;
    node.lastParent = entry.parent;
    node.entries = node.entries.length === 0 ? [entry] : [...node.entries, entry];
  }

  private leaveUnknown(entry: Entry): void {
    entry.until = 0;
    this.doubtListing(directoryOf(entry.parent));
  }

  private unlink(entry: Entry): Node | undefined {
    const { node } = entry;
    if (!node) return undefined;
    entry.node = undefined;
    node.entries = node.entries.filter((other) => other !== entry);
    return node;
  }

  private dropFromKernel(entry: Entry, gently: boolean): void {
    if (entry.kernelUntil > performance.now()) this.kernel.dropEntry(entry, gently);
    if (!gently) entry.kernelUntil = 0;
  }

  /** Names that the kernel holds stay until it forgets them, which dropping them there brings about. */
  private evict(node: Node): void {
    const directory = directoryOf(node);
    if (directory.readers > 0 || directory.listing) return;
    this.doubtListing(directory);
    for (const entry of directory.entries.values()) {
      const child = entry.node;
      if (!child || child.lookups === 0) this.remove(entry);
      else if (!child.directory && child.openCount === 0) this.kernel.dropEntry(entry, false);
    }
  }
}

export function directoryOf({ directory }: Node): Directory {
  if (!directory) throw new FsError('ENOTDIR');
  return directory;
}

export const provenChangesIn = (dir: Node): Set<string> => (directoryOf(dir).provenChanges ??= new Set());
