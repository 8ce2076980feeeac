// The cache's records. Other folders may read them; only this one changes them.
// The fields under "Trust" are for trust.ts alone, which explains them.
import { FsError } from '../../protocol/errors';
import { type Attr, AttrFlag, isDirectory } from '../../protocol/structs';
import type { FileBlocks } from './file-blocks';
import type { PackedNames } from './packed-names';
import type { Shown } from './shown';

export const ROOT_ID = 1;

/** A name in a directory, which need not exist. */
export interface Place {
  readonly parent: Node;
  readonly name: string;
}

export const placeKey = ({ parent, name }: Place): string => `${parent.id}/${name}`;

/** Returns a changed copy. */
export type Effect = (attr: Attr) => Attr;

/** What the overlay has on a node: the effects of the journalled changes that the server has not answered. */
export interface Pending {
  /** The latest attributes from the server, or the predicted ones of a file that it has yet to make. */
  base: Attr;
  /** Oldest first, with their changes' numbers. */
  effects: { number: number; effect: Effect }[];
  // Each of the next three is the number of the last unanswered change of a certain kind, or 0.
  /** A change to this file itself, as opposed to a name in this directory. */
  own: number;
  /** A change that gives the file a name, or takes one away. */
  naming: number;
  making: number;
  /** The server's state will differ from the prediction, so the node must be rebuilt from `base`. */
  isMispredicted: boolean;
}

/** As `Pending`, for an entry. Each effect is the node that the name leads to after that change. */
export interface PendingName {
  base: Node | undefined;
  effects: { number: number; node: Node | undefined }[];
  /** The entry must be invalidated once its last effect is lifted. */
  isInDoubt: boolean;
}

/** What is known about a name. */
export class Entry implements Place {
  /** Undefined for a name that is known to be absent. */
  node: Node | undefined;
  /** The tree's `sequence` at the last reply or notice about the name. */
  heardAt = 0;
  /** In a directory that ignores case: this may be another spelling of a stored name, so listings leave it out. */
  unlisted = false;
  pending: PendingName | undefined;
  /** The last change to the name was this mount's. */
  isOwn = false;
  /** A notice has said that the name may have changed, without saying to what. */
  isInDoubt = false;

  // Trust
  freshUntil = 0;
  kernelUntil = 0;
  kernelAgrees = false;
  changedHereUntil = 0;

  constructor(
    readonly parent: Node,
    readonly name: string,
    readonly position: number,
  ) {}
}

/** A name as a listing shows it. */
export interface ListedName {
  name: string;
  ino: bigint;
  type: number;
  /** Listings go by rising position. A name keeps its own, so a reader can go on after it whatever changes. */
  position: number;
}

/** `.` and `..` come first. */
export const DOTS = 2;

/** The copy of a listing in the kernel's pages. */
export interface KernelListing {
  /** How many open descriptors read and fill the copy. */
  readers: number;
  /** Until when a later open may keep it. */
  until: number;
  isFilled: boolean;
  /** A name has changed since the first of those descriptors was opened. */
  isOvertaken: boolean;
}

export class Directory {
  readonly entries = new Map<string, Entry>();
  /** Listed names whose attributes the server could not read. */
  undescribed: Map<string, ListedName> | undefined;
  isBeingListed = false;
  /** How many descriptors have the directory open. It is not evicted while there are any. */
  readers = 0;
  lookups = 0;
  /** The directory has more names than the cache may hold for one, so only the latest are kept. */
  isOversized = false;
  packed: PackedNames | undefined;
  /** The number of entries after it was last trimmed. */
  trimmedSize = 0;
  lastPosition = DOTS;

  // Trust
  watchedUntil = 0;
  completeUntil = 0;
  volatileUntil = 0;
  busyUntil = 0;
  changedHereUntil = 0;
  listingVersion = 0;
  isWatchLong = false;
  hadAllNames = false;
  kernelListing: KernelListing | undefined;
}

/** One file on the server, and one inode in the kernel, under however many names. */
export class Node {
  /** How often the kernel has been given the node, less what it has given back with FORGET. */
  kernelReferences = 0;
  dropsDone = 0;
  entries: Entry[] = [];
  /** Where the file was, even after it has lost its name. */
  lastParent: Node | undefined;
  /** The directory in which the kernel was last shown it. */
  shownIn: Node | undefined;
  readonly directory: Directory | undefined;
  blocks: FileBlocks | undefined;
  /** Of a small file that was evicted while the kernel had it in its pages: its digest, and its data's version. */
  evicted: { digest: string; version: number } | undefined;
  openCount = 0;
  /** Of the opens, those that can read or map the kernel's pages. */
  readerCount = 0;
  writerCount = 0;
  wasRead = false;
  /** The size that the kernel was last shown, or has made by writing. */
  kernelSize = 0;
  /** How many waiting changes to the file are unanswered. */
  changesUnderWay = 0;
  /** How many of those may change its size or mtime. */
  editsUnderWay = 0;
  /** The attributes after this mount's last change to the file. */
  ownVersion: Attr | undefined;

  pending: Pending | undefined;
  /** The entries that have this node as their `pending.base`. */
  coveredNames: Entry[] | undefined;
  shown: Shown | undefined;

  // Trust
  freshUntil = 0;
  kernelUntil = 0;
  dataUntil: number | undefined;
  dataVersion = 0;
  sharedUntil = 0;
  kernelPages: 'none' | 'valid' | 'unconfirmed' | 'stale' = 'none';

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
    let entry = this.entries.at(-1);
    if (!entry) return this.id === ROOT_ID ? '' : undefined;
    for (let path = entry.name; ; path = `${entry.name}/${path}`) {
      if (entry.parent.id === ROOT_ID) return path;
      entry = entry.parent.entries.at(-1);
      if (!entry) return undefined;
    }
  }

  /** A name that the file has on the server now, ignoring the backlog. */
  get nameOnServer(): Place | undefined {
    return this.entries.findLast(({ pending }) => !pending) ?? this.coveredNames?.at(-1);
  }

  /** Whether the journalled change that creates the file is still unanswered. */
  get isUnmade(): boolean {
    return (this.pending?.making ?? 0) !== 0;
  }

  /** The inode number that programs see. */
  get shownIno(): bigint {
    return this.shown?.made?.ino ?? this.attr.ino;
  }

  /** Whether a file in this directory may answer to other spellings of its name. */
  get ignoresCase(): boolean {
    return (this.attr.flags & AttrFlag.ignoresCase) !== 0;
  }

  contains(other: Node): boolean {
    if (!this.directory?.entries.size) return other === this;
    for (let above: Node | undefined = other; above; above = above.parent) if (above === this) return true;
    return false;
  }
}

export function directoryOf({ directory }: Node): Directory {
  if (!directory) throw new FsError('ENOTDIR');
  return directory;
}

/** Whether a journalled change to the name is unanswered. */
export const isCovered = ({ parent, name }: Place): boolean =>
  parent.pending !== undefined && parent.directory?.entries.get(name)?.pending !== undefined;

/** The node that the cache has for the name, whatever its age. */
export const lastKnownAt = ({ parent, name }: Place): Node | undefined =>
  parent.directory?.entries.get(name)?.node;
