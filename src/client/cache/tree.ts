// The known part of the server's tree: which names lead to which nodes, and when a node can go.
import { ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { type Attr, FileType, copyOfAttr, isDirectory, isValidName, typeOf } from '../../protocol/structs';
import { type Budget, ENTRY_BYTES } from './budget';
import type { Inodes } from './inodes';
import { type Directory, Entry, Node, type Place, ROOT_ID, directoryOf } from './node';
import { onChangedHere } from './origins';
import { ShownTable } from './shown';
import type { KernelView, Trust } from './trust';

/** Some file systems, such as exFAT, limit names to 255 characters rather than bytes. */
const MAX_LISTED_NAME_BYTES = 4 * LIMITS.nameBytes;
/** An oversized directory is trimmed each time that it has grown by this many names. */
const TRIM_STEP = LIMITS.listEntries;
const LEAST_SHOWN_FILES = 10_000;
const FILE_TYPES = new Set<number>(Object.values(FileType).filter((type) => type !== FileType.mask));
const NEVER = { seconds: 0n, nanoseconds: 0 };
const UNKNOWN_ROOT: Attr = {
  ino: 0n,
  generation: 0,
  mode: FileType.directory,
  flags: 0,
  nlink: 1,
  uid: 0,
  gid: 0,
  rdev: 0,
  size: 0,
  blocks: 0,
  atime: NEVER,
  mtime: NEVER,
  ctime: NEVER,
  link: '',
  ttl: 0,
  btime: undefined,
  accessAcl: undefined,
  defaultAcl: undefined,
};

const describeOneFile = (a: Attr, b: Attr): boolean =>
  a.ino === b.ino && a.generation === b.generation && typeOf(a.mode) === typeOf(b.mode) && a.link === b.link;

export function rejectImpossibleName(name: string): void {
  if (!isValidName(name) || name.length > MAX_LISTED_NAME_BYTES)
    throw new ProtocolError('a file has an impossible name');
}

function rejectImpossibleFile({ mode, link }: Attr): void {
  if (!FILE_TYPES.has(typeOf(mode)) || link.length > LIMITS.linkBytes || link.includes('\0'))
    throw new ProtocolError('a file has an impossible type or link');
}

/** Whether a program has the directory open or a listing is in flight. Its names must not be evicted then. */
const isInUse = ({ readers, isBeingListed }: Directory): boolean => readers > 0 || isBeingListed;

export interface TreeListener {
  /** The name has stopped leading to the node, for whatever reason. */
  onNameLost(place: Place, node: Node): void;
  /** With write-back: a change to this name or its file, which programs have seen, was refused or withheld. */
  onUndone(entry: Entry): void;
}

export class Tree {
  readonly root = new Node(ROOT_ID, UNKNOWN_ROOT);
  /** Rises with each update of a name, to tell which names were updated after a listing began. */
  sequence = 0;
  readonly shown: ShownTable;
  listener: TreeListener | undefined;
  private readonly byIno = new Map<bigint, Node>();
  private readonly inKernel = new Map([[ROOT_ID, this.root]]);
  private nextId = ROOT_ID + 1;

  constructor(
    private readonly trust: Trust,
    private readonly inodes: Inodes,
    private readonly budget: Budget,
  ) {
    this.root.kernelReferences = 1;
    this.shown = new ShownTable(Math.max(budget.limit / ENTRY_BYTES, LEAST_SHOWN_FILES));
  }

  findInKernel(id: number): Node | undefined {
    return this.inKernel.get(id);
  }

  find(ino: bigint): Node | undefined {
    return this.byIno.get(ino);
  }

  allNodes(): Set<Node> {
    return new Set([...this.byIno.values(), ...this.inKernel.values()]);
  }

  /** Creates or updates the node for these attributes. */
  recordFile(attr: Attr, view: KernelView, sentAt?: number): Node {
    rejectImpossibleFile(attr);
    let node = this.byIno.get(attr.ino);
    if (!node || !describeOneFile(node.attr, attr)) {
      node = new Node(this.nextId++, attr);
      node.shown = this.shown.find(attr);
      this.byIno.set(attr.ino, node);
    }
    this.inodes.update(node, attr, view, sentAt);
    return node;
  }

  /** Creates the node for a file that the server has yet to make. */
  predictFile(attr: Attr): Node {
    const node = new Node(this.nextId++, attr);
    node.shown = { generation: 0, made: { ino: attr.ino, btime: attr.btime }, times: undefined };
    this.byIno.set(attr.ino, node);
    return node;
  }

  /** Gives a predicted node its real identity, once the server has made the file. */
  identify(node: Node, { ino, generation }: Pick<Attr, 'ino' | 'generation'>): void {
    this.retire(node);
    node.attr = Object.assign(copyOfAttr(node.attr), { ino, generation });
    this.byIno.set(ino, node);
  }

  /** Updates a known node, or invalidates it if `attr` is another file's. Only the root may change its identity. */
  recordAttributes(node: Node, attr: Attr, view: KernelView, sentAt?: number): void {
    if (node === this.root && isDirectory(attr.mode) && !describeOneFile(node.attr, attr)) {
      this.byIno.delete(node.attr.ino);
      this.byIno.set(attr.ino, node);
    } else if (typeOf(attr.mode) !== typeOf(node.attr.mode) || attr.ino !== node.attr.ino) {
      return this.inodes.invalidate(node);
    }
    this.inodes.update(node, attr, view, sentAt);
  }

  /** Records that the name leads to `node` on the server, or is absent. Valid while its directory is watched. */
  setEntry(place: Place, node: Node | undefined, view: KernelView): Entry {
    const entry = this.renewEntry(place);
    if (entry.pending) this.setBase(entry, node);
    else this.show(entry, node, view);
    return entry;
  }

  /** Records a change by this mount, which the kernel knows of. A journalled one has a `number`, and is an effect. */
  setOwnEntry(place: Place, node: Node | undefined, number?: number): Entry {
    const entry =
      number === undefined ? this.setEntry(place, node, 'kernel-knows') : this.cover(place, node, number);
    entry.isOwn = true;
    onChangedHere(place.parent);
    if (node) {
      onChangedHere(node);
      node.shownIn = place.parent;
    }
    this.trust.assumeKernelHasName(entry);
    this.trust.onNameChangedHere(entry);
    this.onGrown(place.parent, entry);
    return entry;
  }

  /** Sets the base of an entry with effects. That node stays in memory, in case the changes are refused. */
  setBase(entry: Entry, node: Node | undefined): void {
    const { pending } = entry;
    const previous = pending?.base;
    if (!pending || previous === node) return;
    pending.base = node;
    if (node) node.coveredNames = [...(node.coveredNames ?? []), entry];
    if (!previous) return;
    const others = previous.coveredNames?.filter((other) => other !== entry);
    previous.coveredNames = others?.length ? others : undefined;
    this.collect(previous);
  }

  /** Shows the entry's base again, once its last effect is lifted. */
  uncover(entry: Entry): void {
    this.show(entry, entry.pending?.base, 'tell-kernel');
    this.setBase(entry, undefined);
    entry.pending = undefined;
    entry.heardAt = ++this.sequence;
  }

  /** As `setEntry`, for a name that is spelled as a program spelled it, and perhaps not as it is stored. */
  setSpelledEntry(place: Place, node: Node | undefined, view: KernelView): Entry {
    const known = directoryOf(place.parent).entries.get(place.name);
    const isListed = known?.node !== undefined && !known.unlisted;
    const entry = this.setEntry(place, node, view);
    if (place.parent.ignoresCase && !isListed) entry.unlisted = true;
    return entry;
  }

  /** Expires the name here and in the kernel. */
  invalidate(entry: Entry): void {
    this.trust.expireName(entry);
    this.trust.dropKernelName(entry, entry.node && !entry.node.directory ? 'detach' : 'revalidate');
  }

  /** Where case is ignored, a change to one name is a change to each spelling of it. The kernel keeps none. */
  invalidateSpellings(dir: Node): void {
    if (!dir.directory || !dir.ignoresCase) return;
    this.trust.expireListing(dir.directory);
    for (const entry of dir.directory.entries.values()) this.trust.expireName(entry);
  }

  remove(entry: Entry): void {
    const node = this.takeOut(entry);
    if (node) this.collect(node);
  }

  addKernelReference(node: Node): void {
    if (node.kernelReferences++ > 0) return;
    this.inKernel.set(node.id, node);
    if (node.directory) this.budget.kernelDirectories++;
  }

  dropKernelReferences(node: Node, count: number): void {
    node.kernelReferences -= count;
    if (node.kernelReferences > 0 || node === this.root) return;
    if (this.inKernel.delete(node.id) && node.directory) this.budget.kernelDirectories--;
    this.trust.onLeftKernel(node);
    for (const entry of node.entries) {
      const directory = directoryOf(entry.parent);
      if (!directory.isOversized && (this.budget.holds(entry.parent) || isInUse(directory))) continue;
      this.trust.expireListing(directory);
      this.remove(entry);
    }
    this.collect(node);
  }

  /** Unregisters the inode number, so that the next file with it gets a new node even if the generation is equal. */
  retire(node: Node): void {
    if (this.byIno.get(node.attr.ino) === node) this.byIno.delete(node.attr.ino);
  }

  /** Lets go of the node if nothing refers to it. It does not recurse, since a tree can be deeper than the stack. */
  collect(top: Node): void {
    if (top.kernelReferences > 0) return;
    const nodes = [top];
    for (let node; (node = nodes.pop());) {
      const isInOverlay = node.pending !== undefined || node.coveredNames !== undefined;
      if (node.kernelReferences > 0 || node.entries.length > 0 || node.openCount > 0 || isInOverlay) continue;
      this.retire(node);
      this.budget.release(node);
      node.blocks = undefined;
      if (!node.directory) continue;
      this.trust.expireListing(node.directory);
      node.directory.packed = undefined;
      for (const entry of node.directory.entries.values()) {
        const child = this.takeOut(entry);
        if (child) nodes.push(child);
      }
    }
  }

  /** Evicts the directory's names. Those that the kernel holds are dropped there, and go once it forgets them. */
  evict(dir: Node): void {
    const directory = directoryOf(dir);
    if (isInUse(directory) || dir.pending) return;
    this.trust.expireListing(directory);
    directory.packed = undefined;
    for (const entry of directory.entries.values()) this.evictEntry(entry);
  }

  /** Marks the directory as just used, and evicts its oldest names but `wanted` if it has grown too large. */
  onGrown(dir: Node, wanted?: Entry): void {
    const directory = directoryOf(dir);
    const { entries } = directory;
    const most = this.budget.entriesPerDirectory / (directory.isOversized ? 2 : 1);
    directory.trimmedSize = Math.min(directory.trimmedSize, entries.size);
    if (entries.size > Math.max(most, directory.trimmedSize) + TRIM_STEP && !directory.isBeingListed) {
      directory.isOversized = true;
      this.trust.expireListing(directory);
      let excess = entries.size - this.budget.entriesPerDirectory / 2;
      for (const entry of entries.values()) {
        if (excess-- <= 0) break;
        if (entry !== wanted) this.evictEntry(entry);
      }
      directory.trimmedSize = entries.size;
    }
    this.budget.charge(dir);
  }

  private renewEntry({ parent, name }: Place): Entry {
    const directory = directoryOf(parent);
    let entry = directory.entries.get(name);
    if (!entry) {
      entry = new Entry(parent, name, directory.undescribed?.get(name)?.position ?? ++directory.lastPosition);
      directory.entries.set(name, entry);
    }
    this.trust.renewName(entry);
    entry.heardAt = ++this.sequence;
    entry.unlisted = entry.isInDoubt = false;
    directory.undescribed?.delete(name);
    directory.packed?.delete(name);
    return entry;
  }

  private cover(place: Place, node: Node | undefined, number: number): Entry {
    const entry = this.renewEntry(place);
    if (!entry.pending) {
      entry.pending = { base: undefined, effects: [], isInDoubt: false };
      this.setBase(entry, entry.node);
    }
    entry.pending.effects.push({ number, node });
    this.show(entry, node, 'kernel-knows');
    return entry;
  }

  /** Sets what programs find under the name. */
  private show(entry: Entry, node: Node | undefined, view: KernelView): void {
    if (entry.node === node) {
      // Of a file's names, the one confirmed last is the likeliest to lead to it.
      if (node && node.entries.length > 1)
        node.entries = [...node.entries.filter((other) => other !== entry), entry];
      return;
    }
    if (view === 'tell-kernel') this.trust.dropKernelName(entry, entry.node ? 'detach' : 'revalidate');
    entry.isOwn = false;
    const previous = this.unlink(entry);
    if (node) this.link(entry, node);
    if (previous) this.collect(previous);
  }

  /** Returns the node that has lost the name. */
  private takeOut(entry: Entry): Node | undefined {
    if (entry.pending) return undefined;
    // Expire it, because a reply may be about to give it to the kernel, and no notice could find it afterwards.
    this.trust.expireName(entry);
    this.trust.dropKernelName(entry, entry.node ? 'detach' : 'revalidate');
    directoryOf(entry.parent).entries.delete(entry.name);
    return this.unlink(entry);
  }

  private evictEntry(entry: Entry): void {
    const child = entry.node;
    if (child?.pending) return;
    if (!child || child.kernelReferences === 0) this.remove(entry);
    else if (!child.directory && child.openCount === 0) this.trust.forceKernelToDropName(entry, 'detach');
  }

  private link(entry: Entry, node: Node): void {
    if (node.directory) {
      // A bind mount, or notices of two moves out of order, could form a cycle.
      if (node.contains(entry.parent)) return this.leaveUnknown(entry);
      const [elsewhere] = node.entries;
      if (elsewhere) {
        this.unlink(elsewhere);
        this.trust.dropKernelName(elsewhere, 'revalidate');
        this.leaveUnknown(elsewhere);
      }
    }
    this.trust.onNamesChanged(entry.parent);
    // A moved directory's own listing changes too, in its `..`.
    if (node.directory) this.trust.onNamesChanged(node);
    entry.node = node;
    node.lastParent = entry.parent;
    node.entries = node.entries.length === 0 ? [entry] : [...node.entries, entry];
  }

  private leaveUnknown(entry: Entry): void {
    this.trust.expireName(entry);
    this.trust.expireListing(directoryOf(entry.parent));
  }

  private unlink(entry: Entry): Node | undefined {
    const { node } = entry;
    if (!node) return undefined;
    this.trust.onNamesChanged(entry.parent);
    this.listener?.onNameLost(entry, node);
    entry.node = undefined;
    node.entries = node.entries.filter((other) => other !== entry);
    return node;
  }
}
