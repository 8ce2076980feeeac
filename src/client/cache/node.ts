// The cache's records. Times are by performance.now(); an `until` of 0 means not trusted.
import { type Attr, AttrFlag, isDirectory } from '../../protocol/structs';

export const ROOT_ID = 1;

/** A name in a directory. */
export interface Entry {
  readonly parent: Node;
  readonly name: string;
  /** Undefined for a name known to be absent. */
  node: Node | undefined;
  until: number;
  kernelUntil: number;
  /** The tree's clock when the server last spoke of the name. */
  heardAt: number;
  /** Where case is ignored: it may be another spelling of a name, so listings leave it out. */
  unlisted?: boolean;
}

/** A name as a listing shows it. */
export interface ListedName {
  name: string;
  ino: bigint;
  type: number;
}

export class Directory {
  readonly entries = new Map<string, Entry>();
  /** Listed names that the server could not describe. */
  opaque: Map<string, ListedName> | undefined;
  /** While this lasts, a name without an entry is absent. */
  completeUntil = 0;
  /** While this lasts, the server tells of changes here. */
  watchedUntil = 0;
  /** Counts the times that something here became unknown, which spoils a listing under way. */
  doubts = 0;
  /** Until then, lookups ask the server to hold on to what they find. */
  contestedUntil = 0;
  listing: Promise<void> | undefined;
  /** Programs that are reading the directory or waiting to. It is not evicted under them. */
  readers = 0;
  /** Changes of attributes that have worked on files made here. New subdirectories share the set. */
  provenChanges: Set<string> | undefined;
  lookups = 0;
  recentLookups = 0;
  lastLookupAt = 0;
}

/** One file on the server, and one inode in the kernel, under however many names. */
export class Node {
  attrUntil = 0;
  kernelAttrUntil = 0;
  /** The kernel's references, which it gives back with FORGET. */
  lookups = 0;
  entries: Entry[] = [];
  /** Where the file was, even after it has lost its name. */
  lastParent: Node | undefined;
  readonly directory: Directory | undefined;

  /** The whole of a small file. */
  content: Buffer | undefined;
  /** Rises whenever data read so far may be out of date. */
  dataEpoch = 0;
  /** When data read so far must go even if the attributes look the same. Undefined if none was read. */
  dataUntil: number | undefined;
  kernelPages: 'none' | 'valid' | 'stale' = 'none';
  openCount = 0;
  /** Of those, the ones that can read or map the kernel's pages. */
  readerCount = 0;

  constructor(
    readonly id: number,
    public attr: Attr,
  ) {
    this.directory = isDirectory(attr.mode) ? new Directory() : undefined;
  }

  /** The directory in which the file was last seen. */
  get parent(): Node | undefined {
    return this.entries.at(-1)?.parent;
  }

  /** Undefined once the file, or a directory above it, has no known name. */
  get path(): string | undefined {
    const names: string[] = [];
    let entry = this.entries.at(-1);
    for (; entry && entry.parent.id !== ROOT_ID; entry = entry.parent.entries.at(-1)) names.push(entry.name);
    if (!entry) return this.id === ROOT_ID ? '' : undefined;
    names.push(entry.name);
    return names.reverse().join('/');
  }

  /** Whether a file in this directory may answer to other spellings of its name. */
  get ignoresCase(): boolean {
    return (this.attr.flags & AttrFlag.ignoresCase) !== 0;
  }

  contains(other: Node): boolean {
    for (let above: Node | undefined = other; above; above = above.parent) if (above === this) return true;
    return false;
  }
}

/** The caches that the kernel keeps above this one. */
export interface KernelCache {
  /** Names are being evicted faster than the kernel gives them back. */
  readonly isFarBehind: boolean;
  /** Whether a gentle drop works on directories too. */
  readonly canExpire: boolean;
  dropAttributes(node: Node, withPages: boolean): void;
  /** `gently` only makes the kernel ask again, which does not disturb programs inside a directory. */
  dropEntry(entry: Entry, gently: boolean): void;
  /** Resolves once the drops asked for so far are done: all of them, or only those of attributes and pages. */
  settled(what: 'all' | 'inodes'): Promise<void>;
}
