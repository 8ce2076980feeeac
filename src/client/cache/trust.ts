// The rule for what may be answered without asking the server. It is all here: no other file may read
// or set a deadline, and no other file of the cache can tell the time.
//
// 1. With each answer the server gives a `ttl`, during which it sends a notice of any change. The time
//    counts from when the request was sent, so a slow link can only shorten it.
// 2. The kernel may keep an answer for no longer than this cache may. When an answer ends early, the
//    kernel is told, if it may still have it.
// 3. Data is as good as the attributes that it was read under. It outlasts their `ttl` only if any
//    change would show in the file's times, and then the next attributes vouch for it.
//
// A deadline is a time on the clock, and 0 means "not at all".
import type { Clock } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';
import { AttrFlag, FileType, typeOf } from '../../protocol/structs';
import type { KernelCache } from '../kernel-cache';
import { type Directory, type Entry, type Node, type Place, ROOT_ID, directoryOf } from './node';

const VOLATILE_MS = 2000;

export interface TrustPolicy {
  /** Every lookup, listing and open goes to the server. */
  strict: boolean;
  /** Every way into the mount must reach this client, which turns other users away. */
  guardsEntrances: boolean;
}

/** Whether the kernel learns of a change from the reply to its own request, or has to be told. */
export type KernelView = 'kernel-knows' | 'tell-kernel';

/** The state of a directory when the first page of a listing came. */
export interface ListingStart {
  readonly watchedUntil: number;
  readonly listingVersion: number;
}

const bounded = (ttl: number): number => Math.min(ttl, LIMITS.watchedAgeMs);

/** A listing proves no name absent if one became unknown while it ran. */
const isUnbroken = (directory: Directory, start: ListingStart): boolean =>
  directory.listingVersion === start.listingVersion;

export class Trust {
  constructor(
    private readonly clock: Clock,
    private readonly kernel: KernelCache,
    private readonly policy: TrustPolicy,
  ) {}

  get isStrict(): boolean {
    return this.policy.strict;
  }

  // Attributes: `freshUntil` here, and `kernelUntil` in the kernel.

  hasFreshAttributes(node: Node): boolean {
    return node.freshUntil > this.clock.now();
  }

  /** Unmounting looks at the root, and must work without a server. */
  mayShowAttributes(node: Node, isConnected: boolean): boolean {
    return this.hasFreshAttributes(node) || (node.id === ROOT_ID && node.attr.ino !== 0n && !isConnected);
  }

  /** After a reply to a request that was sent at `sentAt`. A `ttl` of 0 leaves the deadline as it is. */
  renewAttributes(node: Node, sentAt: number): void {
    if (node.attr.ttl > 0) node.freshUntil = sentAt + bounded(node.attr.ttl);
  }

  /** A notice answers no request, so what it says lasts no longer than the watch that it came from. */
  renewAttributesFromNotice(node: Node, directory: Directory): void {
    const now = this.clock.now();
    node.freshUntil = now + Math.max(Math.min(node.attr.ttl, directory.watchedUntil - now), 1);
  }

  /** The file has lost the name by which it was watched. */
  shortenAttributes(node: Node): void {
    node.freshUntil = Math.min(node.freshUntil, this.clock.now() + LIMITS.unwatchedAgeMs);
  }

  expireAttributes(node: Node): void {
    node.freshUntil = 0;
  }

  /** Returns for how many milliseconds. The kernel asks again in time for the data's age to be checked. */
  grantAttributesToKernel(node: Node): number {
    const until = Math.min(node.freshUntil, node.openCount > 0 ? (node.dataUntil ?? Infinity) : Infinity);
    node.kernelUntil = Math.max(node.kernelUntil, until);
    return until - this.clock.now();
  }

  /** A needless drop can make the kernel discard a reply under way, and so miss a new size. */
  dropKernelAttributes(node: Node): void {
    if (node.kernelUntil <= this.clock.now()) return;
    node.kernelUntil = 0;
    this.kernel.dropAttributes(node);
  }

  /** The kernel has dropped the inode, and with it its names and pages. */
  onLeftKernel(node: Node): void {
    node.kernelUntil = 0;
    node.kernelPages = 'none';
    for (const entry of node.entries) entry.kernelUntil = 0;
  }

  // Directories: the server tells of changes until `watchedUntil`, and a name without an entry is absent
  // until `completeUntil`. `listingVersion` rises whenever a name becomes unknown.

  renewWatch(directory: Directory, sentAt: number, ttl: number): void {
    directory.watchedUntil = sentAt + bounded(ttl);
  }

  endWatch(directory: Directory): void {
    directory.watchedUntil = 0;
  }

  isComplete(dir: Node): boolean {
    return directoryOf(dir).completeUntil > this.clock.now();
  }

  mayAnswerListing(dir: Node): boolean {
    return !this.policy.strict && this.isComplete(dir);
  }

  /** A refusal must be current, whereas a wrong yes is put right by the listing. */
  mayOpenDirectory(dir: Node): boolean {
    return (dir.attr.flags & AttrFlag.read) !== 0;
  }

  startListing({ watchedUntil, listingVersion }: Directory): ListingStart {
    return { watchedUntil, listingVersion };
  }

  /** A listing is as old as its first page. */
  completeListing(directory: Directory, start: ListingStart): void {
    if (isUnbroken(directory, start)) directory.completeUntil = start.watchedUntil;
  }

  expireListing(directory: Directory): void {
    directory.completeUntil = 0;
    directory.listingVersion++;
  }

  /** Its names are being replaced faster than a request can use them. For a while none is cached. */
  markVolatile(dir: Node): void {
    directoryOf(dir).volatileUntil = this.clock.now() + VOLATILE_MS;
  }

  isVolatile(dir: Node): boolean {
    return directoryOf(dir).volatileUntil > this.clock.now();
  }

  // Names, present or absent: `freshUntil` here, and `kernelUntil` in the kernel. `kernelAgrees` from when
  // the kernel is shown the name until it has to be told of a change.

  mayAnswerLookups(dir: Node): boolean {
    return !this.policy.strict && !this.isVolatile(dir) && (dir.attr.flags & AttrFlag.execute) !== 0;
  }

  isFreshName(entry: Entry): boolean {
    return entry.freshUntil > this.clock.now();
  }

  /** By the last word on the name, or else by a complete listing. */
  isKnownAbsent(dir: Node, name: string): boolean {
    const { entries, undescribed } = directoryOf(dir);
    const entry = entries.get(name);
    if (entry?.node || undescribed?.has(name)) return false;
    return entry ? entry.freshUntil > 0 : this.isComplete(dir);
  }

  /** The server has just spoken of the name. */
  renewName(entry: Entry): void {
    entry.freshUntil = directoryOf(entry.parent).watchedUntil;
  }

  /** The last complete listing lacks the name. */
  renewAbsence(entry: Entry): void {
    entry.freshUntil = directoryOf(entry.parent).completeUntil;
  }

  /** The listing that began at `start` has ended without the name. */
  renewAbsenceByListing(entry: Entry, start: ListingStart): void {
    if (isUnbroken(directoryOf(entry.parent), start)) entry.freshUntil = start.watchedUntil;
  }

  expireName(entry: Entry): void {
    entry.freshUntil = 0;
  }

  /** Whether the kernel may follow the name without asking. It asks nothing when it opens a FIFO or a socket. */
  private kernelMayKeep({ parent, node }: Entry): boolean {
    if (this.policy.strict || parent.ignoresCase) return false;
    if (!this.policy.guardsEntrances) return true;
    const type = node && typeOf(node.attr.mode);
    return parent.id !== ROOT_ID && type !== FileType.fifo && type !== FileType.socket;
  }

  /** Returns for how many milliseconds: none for a file that the server only holds for a moment. */
  grantNameToKernel(entry: Entry, isHeld: boolean): number {
    entry.kernelAgrees = true;
    if (isHeld || !this.kernelMayKeep(entry)) return 0;
    entry.kernelUntil = entry.freshUntil;
    return entry.freshUntil - this.clock.now();
  }

  /** The kernel changed the name itself, and may keep it for as long as it could keep any. */
  assumeKernelHasName(entry: Entry): void {
    entry.kernelAgrees = true;
    entry.kernelUntil = this.clock.now() + LIMITS.watchedAgeMs;
  }

  kernelMayHaveName(entry: Entry): boolean {
    return entry.kernelUntil > this.clock.now();
  }

  /** If not, a drop may be waiting for the directory's lock, and the kernel still has the older file. */
  kernelAgreesOn({ parent, name }: Place): boolean {
    return directoryOf(parent).entries.get(name)?.kernelAgrees === true;
  }

  /** `revalidate` only makes the kernel ask again, which does not disturb programs inside a directory. */
  dropKernelName(entry: Entry, how: 'revalidate' | 'detach'): void {
    entry.kernelAgrees = false;
    if (this.kernelMayHaveName(entry)) this.forceKernelToDropName(entry, how);
    if (how === 'detach') entry.kernelUntil = 0;
  }

  /** Whatever the kernel was granted. */
  forceKernelToDropName(entry: Entry, how: 'revalidate' | 'detach'): void {
    entry.kernelAgrees = false;
    if (how === 'detach') this.kernel.dropName(entry);
    // An older kernel would cut off programs inside the directory, so there the name runs out by itself.
    else if (this.kernel.canRevalidate || !entry.node?.directory) this.kernel.revalidateName(entry);
  }

  /** The kernel has moved the name to another directory, along with the time for which it may keep it. */
  onKernelMovedName(entry: Entry): void {
    if (!this.policy.strict && !this.kernelMayKeep(entry))
      this.forceKernelToDropName(entry, this.kernel.canRevalidate ? 'revalidate' : 'detach');
  }

  // Data: what was read must go at `dataUntil` even if the attributes look the same (undefined if nothing
  // was read). `dataVersion` rises whenever it may be out of date. `kernelPages` is the kernel's copy.

  /** Note it when asking for data, and check it with `isDataCurrent` before using that data. */
  versionOfData(node: Node): number {
    return node.dataVersion;
  }

  isDataCurrent(node: Node, version: number | undefined): boolean {
    return version === node.dataVersion;
  }

  mayOpenFromCache(node: Node): boolean {
    return this.hasFreshAttributes(node) && (node.attr.flags & AttrFlag.read) !== 0;
  }

  kernelHasPages(node: Node): boolean {
    return node.kernelPages === 'valid';
  }

  /** Call it whenever data is kept here. A recent file can change without its times. */
  onDataKept(node: Node): void {
    const until = node.attr.flags & AttrFlag.timesReliable ? Infinity : node.freshUntil;
    node.dataUntil = Math.min(node.dataUntil ?? Infinity, until);
  }

  /** Call it whenever the kernel reads or writes pages. */
  onKernelPagesFilled(node: Node): void {
    if (node.kernelPages === 'none') node.kernelPages = 'valid';
    this.onDataKept(node);
  }

  /** Changes may have been missed, so only data that the file's times can vouch for may stay. */
  expireUnverifiableData(node: Node): void {
    if (node.dataUntil !== undefined && node.dataUntil !== Infinity) node.dataUntil = 0;
  }

  /** Drops the data if its time is up, and says so. */
  expireOldData(node: Node): boolean {
    if (node.dataUntil === undefined || node.dataUntil > this.clock.now()) return false;
    // Otherwise what was read may be all that is left of the file.
    const isOnServer = node.entries.length > 0 || (this.hasFreshAttributes(node) && node.attr.nlink > 0);
    if (!isOnServer) return false;
    this.expireData(node, 'tell-kernel');
    node.dataUntil = undefined;
    return true;
  }

  expireData(node: Node, view: KernelView): void {
    node.dataVersion++;
    if (node.kernelPages !== 'none' && view === 'tell-kernel' && node.readerCount > 0) {
      this.dropKernelPages(node);
    } else if (node.kernelPages === 'valid') {
      // The next open discards them, or else their age does.
      node.kernelPages = 'stale';
      node.dataUntil = Math.min(node.dataUntil ?? Infinity, this.clock.now() + LIMITS.watchedAgeMs);
    }
    if (node.kernelPages === 'none') node.dataUntil = undefined;
  }

  dropKernelPages(node: Node): void {
    node.kernelPages = 'none';
    node.kernelUntil = 0;
    this.kernel.dropPages(node);
  }

  /** For the reply to an open. After a no, the kernel discards its pages. */
  grantPagesToKernel(node: Node): boolean {
    if (node.kernelPages !== 'stale') return true;
    node.kernelPages = 'none';
    if (!node.content) node.dataUntil = undefined;
    return false;
  }
}
