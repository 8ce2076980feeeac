// What Linux keeps above a FUSE file system: names, attributes and pages, each for as long as it was told.
// It is the `KernelCache` of client/kernel-cache.ts. A reply takes effect at once; a drop takes a while.
import { product } from './product.mjs';

const { isDirectory, isRegular } = product('protocol/structs');
const { sameTime } = product('protocol/codec');

export class Inode {
  references = 0;
  attr;
  attrUntil = 0;
  /** A reply to a request from before this version is out of date. */
  attrVersion = 0;
  size = 0;
  pages = new Map();
  /** By name: `{ inode, until }`, without an inode for a name that is absent. */
  names = new Map();
  /** Descriptors and system calls that are using it. */
  users = 0;
  /** The directory that it was last found in, which stays for as long as it is used. */
  parent;
  writers = 0;
  lastWrittenAt = -1;
  #lastHolder = Promise.resolve();

  constructor(id) {
    this.id = id;
  }

  get isDirectory() {
    return this.id === 1 || isDirectory(this.attr.mode);
  }

  /** Stands for a directory's lock, and for the locks on a file's pages. */
  locked(work) {
    const result = this.#lastHolder.then(work);
    this.#lastHolder = result.catch(() => {});
    return result;
  }
}

/** Drops of one kind, carried out in order. */
class DropQueue {
  /** When each waiting drop was asked for. */
  waitingSince = [];
  last = Promise.resolve();

  constructor(world) {
    this.world = world;
  }

  add(drop) {
    const { scheduler, random, setup } = this.world;
    const due = scheduler.sleep(random.fraction() * setup.dropMs);
    this.waitingSince.push(scheduler.now);
    this.last = Promise.all([this.last, due])
      .then(drop)
      .then(() => this.waitingSince.shift());
  }

  /** Later drops wait until the function that this returns is called. */
  pause() {
    let resume;
    this.last = Promise.all([this.last, new Promise((resolve) => (resume = resolve))]);
    return resume;
  }
}

export class KernelCache {
  canRevalidate = true;
  isFarBehind = false;
  root = new Inode(1);
  version = 0;
  /** The client's `FileSystem`. */
  fs;
  #inodes = new Map([[1, this.root]]);

  constructor(world) {
    this.scheduler = world.scheduler;
    this.inodeDrops = new DropQueue(world);
    this.nameDrops = new DropQueue(world);
  }

  /** The kernel has done all that it was asked before this time. */
  get caughtUpTo() {
    const { now } = this.scheduler;
    return Math.min(this.inodeDrops.waitingSince[0] ?? now, this.nameDrops.waitingSince[0] ?? now);
  }

  dropAttributes(node) {
    this.inodeDrops.add(() => {
      this.expireAttributes(this.#inodes.get(node.id));
      node.dropsDone++;
    });
  }

  dropPages(node) {
    this.inodeDrops.add(() => {
      const inode = this.#inodes.get(node.id);
      this.expireAttributes(inode);
      node.dropsDone++;
      return inode?.locked(() => inode.pages.clear());
    });
  }

  revalidateName(place) {
    this.#changeName(place, (dir) => (dir.names.get(place.name).until = 0));
  }

  dropName(place) {
    this.#changeName(place, (dir) => this.detach(dir, place.name));
  }

  async whenDropped(what) {
    await Promise.all([this.inodeDrops.last, what === 'all' && this.nameDrops.last]);
  }

  async readPages({ id }, length) {
    const { pages, size } = this.#inodes.get(id) ?? new Inode(id);
    const parts = [];
    while (pages.has(parts.length)) parts.push(pages.get(parts.length));
    const copy = Buffer.concat(parts).subarray(0, Math.min(length, size));
    await this.scheduler.sleep(0.05);
    return copy;
  }

  expireAttributes(inode) {
    if (!inode) return;
    inode.attrUntil = 0;
    inode.attrVersion = ++this.version;
  }

  /** `askedAt` is `version` when the request was made. */
  setAttributes(inode, attr, askedAt = Infinity) {
    if (inode.attrVersion > askedAt) return;
    const looksRewritten =
      inode.attr && (inode.size !== attr.size || !sameTime(inode.attr.mtime, attr.mtime));
    if (looksRewritten && isRegular(attr.mode)) inode.pages.clear();
    inode.attr = attr;
    inode.size = attr.size;
    inode.attrUntil = this.scheduler.now + attr.keepMs;
    inode.attrVersion = ++this.version;
  }

  /** Takes in a `ShownName`, and returns its inode. */
  setName(dir, name, { file, keepMs }, askedAt) {
    let inode;
    if (file) {
      inode = this.#inodes.get(file.inode) ?? new Inode(file.inode);
      this.#inodes.set(inode.id, inode);
      inode.references++;
      inode.parent = dir;
      this.setAttributes(inode, file.attributes, askedAt);
    }
    if (dir.names.get(name)?.inode !== inode) {
      this.detach(dir, name);
      // A directory has one name.
      if (inode?.isDirectory) this.#removeNamesOf(inode);
    }
    dir.names.set(name, { inode, until: this.scheduler.now + keepMs });
    return inode;
  }

  detach(dir, name) {
    const inode = dir.names.get(name)?.inode;
    dir.names.delete(name);
    for (const child of [...(inode?.names.keys() ?? [])]) this.detach(inode, child);
  }

  /** The paths that it could follow without asking, below the directory at `path`. */
  knownPaths(dir, path = '') {
    return [...(dir?.names ?? [])].flatMap(([name, { inode }]) => [
      `${path}/${name}`,
      ...this.knownPaths(inode, `${path}/${name}`),
    ]);
  }

  /** As when memory is short. */
  dropAllNames() {
    for (const inode of this.#inodes.values()) inode.names.clear();
    this.forgetUnused();
  }

  forgetUnused() {
    const named = new Set([this.root]);
    for (const inode of this.#inodes.values())
      for (let up = inode.users > 0 && inode; up && !named.has(up); up = up.parent) named.add(up);
    for (const dir of named) for (const { inode } of dir.names.values()) if (inode) named.add(inode);
    for (const inode of this.#inodes.values()) {
      if (named.has(inode)) continue;
      this.#inodes.delete(inode.id);
      this.fs.names.forget(inode.id, inode.references);
    }
  }

  #removeNamesOf(inode) {
    for (const { names } of this.#inodes.values())
      for (const [name, known] of names) if (known.inode === inode) names.delete(name);
  }

  #changeName({ parent, name }, change) {
    this.nameDrops.add(() => {
      const dir = this.#inodes.get(parent.id);
      return dir?.locked(() => {
        if (dir.names.has(name)) change(dir);
        this.forgetUnused();
      });
    });
  }
}
