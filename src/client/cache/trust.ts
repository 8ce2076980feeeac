// The rule for what may be answered without asking the server. It is all here: no other file may read
// or set a deadline, and no other file of the cache can tell the time.
//
// 1. With each answer the server gives a `ttl`, during which it sends a notice of any change. The time
//    counts from when the request was sent, so a slow link can only shorten it.
// 2. The kernel may keep an answer for no longer than this cache may. When an answer ends early, the
//    kernel is told, if it may still have it.
// 3. Data is as good as the attributes that it was read under. It outlasts their `ttl` only if any
//    change would show in the file's times, and then the next attributes vouch for it.
// 4. With `offlineReads` and the server away, the last thing heard is used whatever its age. The kernel
//    gets no more time for it, so the rules above apply again as soon as the server is back.
// 5. With write-back, what this mount has changed holds until the server has answered. After that the rules
//    above apply.
//
// A deadline is a time on the clock, and 0 means "not at all".
import type { Clock } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';
import { AttrFlag, FileType, typeOf } from '../../protocol/structs';
import type { KernelCache, KernelPages } from '../kernel-cache';
import { type Directory, type Entry, type Node, type Place, ROOT_ID, directoryOf } from './node';

const VOLATILE_MS = 2000;
/** A file that others write twice within this time counts as shared for as long. */
const SHARED_MS = 1000;
const SAME_WRITE_MS = 30;
/** What is in use is renewed once this share of its time is left. */
const RENEWAL_SHARE = 1 / 3;

export interface TrustPolicy {
  /** Every lookup, listing and open goes to the server. */
  strict: boolean;
  /** Every way into the mount must reach this client, which turns other users away. */
  guardsEntrances: boolean;
  /** With `offlineReads`: says whether the server is away. */
  isOffline: (() => boolean) | undefined;
}

/** Whether the kernel learns of a change from the reply to its own request, or has to be told. */
export type KernelView = 'kernel-knows' | 'tell-kernel';

/** The state of a directory when the first page of a listing came. */
export interface ListingStart {
  readonly watchedUntil: number;
  readonly listingVersion: number;
}

const bounded = (ttl: number): number => Math.min(ttl, LIMITS.watchedAgeMs);

/** For data that is read now. A recent file can change without its times. */
const deadlineOfData = (node: Node): number =>
  node.attr.flags & AttrFlag.timesReliable ? Infinity : node.freshUntil;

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
    return this.policy.strict && !this.isOffline;
  }

  get isOffline(): boolean {
    return this.policy.isOffline?.() ?? false;
  }

  get mayGoOffline(): boolean {
    return this.policy.isOffline !== undefined;
  }

  // Attributes: `freshUntil` here, and `kernelUntil` in the kernel.

  hasFreshAttributes(node: Node): boolean {
    if (node.pending) return true;
    return node.freshUntil > this.clock.now() || (this.isOffline && node.attr.ino !== 0n);
  }

  /** For an answer that was put aside, and that no notice has overtaken since. */
  isFreshAnswer(sentAt: number, ttl: number): boolean {
    return sentAt + bounded(ttl) > this.clock.now() || this.isOffline;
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
    if (node.directory?.kernelListing) node.directory.kernelListing.until = 0;
    for (const entry of node.entries) entry.kernelUntil = 0;
  }

  // Directories: the server tells of changes until `watchedUntil`, and a name without an entry is absent
  // until `completeUntil`. `listingVersion` rises whenever a name becomes unknown.

  renewWatch(directory: Directory, sentAt: number, ttl: number): void {
    directory.watchedUntil = sentAt + bounded(ttl);
    directory.isWatchLong = ttl > LIMITS.unwatchedAgeMs;
  }

  /** Notices may have been missed. The names stay as they were last heard of. */
  endWatch(directory: Directory): void {
    directory.watchedUntil = directory.completeUntil = 0;
    directory.listingVersion++;
  }

  /** Where the server cannot watch, a listing would run out again at once. */
  isListingDue(dir: Node): boolean {
    const { completeUntil, isWatchLong } = directoryOf(dir);
    return isWatchLong && completeUntil - this.clock.now() < RENEWAL_SHARE * LIMITS.watchedAgeMs;
  }

  isComplete(dir: Node): boolean {
    const { completeUntil, hadAllNames } = directoryOf(dir);
    return completeUntil > this.clock.now() || (hadAllNames && (dir.isUnmade || this.isOffline));
  }

  /** Whether its entries are all of its names, as they were last heard of. */
  hasHadAllNames(dir: Node): boolean {
    return directoryOf(dir).hadAllNames;
  }

  /** Whether the server hears of each change in it. */
  isWatchedByServer(dir: Node): boolean {
    return directoryOf(dir).isWatchLong;
  }

  mayAnswerListing(dir: Node): boolean {
    return !this.isStrict && this.isComplete(dir);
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
    if (!isUnbroken(directory, start)) return;
    directory.completeUntil = start.watchedUntil;
    directory.hadAllNames = true;
  }

  expireListing(directory: Directory): void {
    directory.completeUntil = 0;
    directory.hadAllNames = false;
    directory.listingVersion++;
  }

  /** Its names are being replaced faster than a request can use them. For a while none is cached. */
  markVolatile(dir: Node): void {
    directoryOf(dir).volatileUntil = this.clock.now() + VOLATILE_MS;
  }

  isVolatile(dir: Node): boolean {
    return directoryOf(dir).volatileUntil > this.clock.now();
  }

  // The kernel's copy of a listing. It goes when the names that came with it run out there, so that the next
  // listing renews them all at once.

  /** For the reply to an open. Unless it is `bypass`, call `onKernelListingClosed` in the end. */
  grantListingToKernel(dir: Node): KernelPages {
    const directory = directoryOf(dir);
    const isPlain = !directory.undescribed?.size && !dir.ignoresCase && !this.isOffline;
    if (!isPlain || !this.mayAnswerListing(dir)) return 'bypass';
    const copy = (directory.kernelListing ??= { readers: 0, until: 0, isFilled: false, isOvertaken: false });
    // An earlier descriptor could still put the old names there.
    if (copy.readers > 0 && copy.isOvertaken) return 'bypass';
    copy.readers++;
    copy.isOvertaken = false;
    return copy.until > this.clock.now() ? 'keep' : 'discard';
  }

  onKernelListingFilled(dir: Node): void {
    const { kernelListing: copy, completeUntil } = directoryOf(dir);
    if (!copy) return;
    copy.isFilled = true;
    copy.until = copy.isOvertaken ? 0 : completeUntil;
  }

  onKernelListingClosed(dir: Node): void {
    const copy = directoryOf(dir).kernelListing;
    if (copy) copy.readers--;
  }

  onNamesChanged(dir: Node): void {
    const copy = directoryOf(dir).kernelListing;
    if (!copy) return;
    if (copy.isFilled && copy.readers > 0) this.dropKernelPages(dir);
    copy.isFilled = false;
    copy.isOvertaken = true;
    copy.until = 0;
  }

  // Names, present or absent: `freshUntil` here, and `kernelUntil` in the kernel. `kernelAgrees` from when
  // the kernel is shown the name until it has to be told of a change.

  mayAnswerLookups(dir: Node): boolean {
    if (!(dir.attr.flags & AttrFlag.execute)) return false;
    return (!this.policy.strict && !this.isVolatile(dir)) || this.isOffline;
  }

  isFreshName(entry: Entry): boolean {
    return (
      entry.freshUntil > this.clock.now() ||
      entry.pending !== undefined ||
      entry.parent.isUnmade ||
      this.isOffline
    );
  }

  /** By the last word on the name, or else by a complete listing. */
  isKnownAbsent(dir: Node, name: string): boolean {
    const { entries, undescribed } = directoryOf(dir);
    const entry = entries.get(name);
    if (entry?.node || undescribed?.has(name)) return false;
    return entry ? entry.freshUntil > 0 || entry.pending !== undefined : this.isComplete(dir);
  }

  isFreshlyAbsent({ parent, name }: Place): boolean {
    const entry = directoryOf(parent).entries.get(name);
    return entry ? !entry.node && this.isFreshName(entry) : this.isKnownAbsent(parent, name);
  }

  /** The server has just spoken of the name. */
  renewName(entry: Entry): void {
    entry.freshUntil = directoryOf(entry.parent).watchedUntil;
  }

  /** For a name that came with its file's attributes, some time ago. */
  limitNameToItsFile(entry: Entry): void {
    entry.freshUntil = Math.min(entry.freshUntil, entry.node?.freshUntil ?? 0);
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

  // Write-back. Others have lately changed a directory until `busyUntil`, and this mount until `changedHereUntil`.
  // `sharedUntil` is when the last write by others ends its term, and is negative unless it followed another.

  /** Nobody else can know of it yet, so it is as good as its directory. */
  onFilePredicted(node: Node, parent: Node): void {
    const { watchedUntil, isWatchLong } = directoryOf(parent);
    node.freshUntil = watchedUntil;
    this.onChangedHere(node);
    if (node.directory)
      Object.assign(node.directory, {
        watchedUntil,
        completeUntil: watchedUntil,
        isWatchLong,
        hadAllNames: true,
      });
  }

  /** `ttl` is 0 unless the server has watched the new directory since it was empty. */
  onDirectoryMade(dir: Node, sentAt: number, ttl: number): void {
    const directory = directoryOf(dir);
    this.renewWatch(directory, sentAt, ttl);
    if (ttl > 0 && directory.hadAllNames) directory.completeUntil = directory.watchedUntil;
    else this.expireListing(directory);
    dir.freshUntil = directory.watchedUntil;
    for (const entry of directory.entries.values()) {
      this.renewName(entry);
      if (ttl <= LIMITS.unwatchedAgeMs) this.dropKernelName(entry, 'revalidate');
    }
  }

  onNameChangedHere(entry: Entry): void {
    this.renewName(entry);
    this.onChangedHere(entry.parent);
    entry.changedHereUntil = this.clock.now() + LIMITS.latelyMs;
  }

  onChangedHere({ directory }: Node): void {
    if (directory) directory.changedHereUntil = this.clock.now() + LIMITS.latelyMs;
  }

  isChangedHere(dir: Node): boolean {
    return directoryOf(dir).changedHereUntil > this.clock.now();
  }

  isNameChangedHere(entry: Entry): boolean {
    return entry.changedHereUntil > this.clock.now();
  }

  markBusy(dir: Node, forMs: number = LIMITS.latelyMs): void {
    const directory = directoryOf(dir);
    directory.busyUntil = Math.max(directory.busyUntil, this.clock.now() + forMs);
  }

  isBusy(dir: Node): boolean {
    return directoryOf(dir).busyUntil > this.clock.now();
  }

  onWrittenByOthers(node: Node): void {
    const until = this.clock.now() + SHARED_MS;
    const sinceLastMs = until - Math.abs(node.sharedUntil);
    const followsAnother = node.sharedUntil !== 0 && sinceLastMs < SHARED_MS;
    if (!followsAnother) node.sharedUntil = -until;
    else if (sinceLastMs > SAME_WRITE_MS) node.sharedUntil = until;
  }

  isWrittenByOthers(node: Node): boolean {
    return node.sharedUntil > this.clock.now();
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
    return node.kernelPages === 'valid' || (node.kernelPages === 'unconfirmed' && this.isOffline);
  }

  isDataTooOld(node: Node): boolean {
    return (
      node.dataUntil !== undefined && node.dataUntil <= this.clock.now() && !node.pending && !this.isOffline
    );
  }

  /** Whether the server's confirmation would give the file's data much more time. */
  isDataDue(node: Node): boolean {
    const from = Math.max(node.blocks?.isCurrent ? (node.dataUntil ?? 0) : 0, this.clock.now());
    return node.freshUntil - from > RENEWAL_SHARE * LIMITS.watchedAgeMs;
  }

  /** Whether data that was stored under the same size and times may be used without asking the server. */
  timesVouchForData(node: Node): boolean {
    return (node.attr.flags & AttrFlag.timesReliable) !== 0 && this.hasFreshAttributes(node);
  }

  /** The server has just sent or confirmed the whole file. `isUnchanged`: it is the content that was here. */
  onContentFetched(node: Node, isUnchanged: boolean): void {
    if (!isUnchanged) node.dataVersion++;
    // The file's age starts again, so pages that may differ cannot stay.
    const pagesMatch = node.kernelPages === 'valid' && (isUnchanged || node.dataUntil === Infinity);
    if (node.kernelPages !== 'none' && !pagesMatch) {
      if (node.readerCount > 0) this.dropKernelPages(node);
      else node.kernelPages = 'stale';
    }
    node.dataUntil = deadlineOfData(node);
  }

  /** This mount's write moves the file's times, and could hide that another's has moved them too. */
  onContentWritten(node: Node): void {
    const until = Math.min(node.dataUntil ?? Infinity, node.freshUntil);
    this.expireData(node, 'kernel-knows');
    node.dataUntil = Math.min(node.dataUntil ?? Infinity, until);
  }

  /** Call it whenever the kernel reads or writes pages. */
  onKernelPagesFilled(node: Node): void {
    if (node.kernelPages === 'none') node.kernelPages = 'valid';
    // What is read offline is only the last that was heard.
    node.dataUntil = this.isOffline ? 0 : Math.min(node.dataUntil ?? Infinity, deadlineOfData(node));
  }

  /** Changes may have been missed, so only data that the file's times can vouch for may stay. */
  expireUnverifiableData(node: Node): void {
    if (node.dataUntil !== undefined && node.dataUntil !== Infinity) node.dataUntil = 0;
  }

  /** Drops the data if its time is up, and says so. */
  expireOldData(node: Node): boolean {
    if (!this.isDataTooOld(node)) return false;
    // Otherwise what was read may be all that is left of the file.
    const isOnServer = node.entries.length > 0 || (this.hasFreshAttributes(node) && node.attr.nlink > 0);
    if (!isOnServer) return false;
    this.expireData(node, 'tell-kernel', true);
    node.dataUntil = undefined;
    return true;
  }

  /** `isLikelyUnchanged` leaves the kernel's pages fit for offline reads. */
  expireData(node: Node, view: KernelView, isLikelyUnchanged = false): void {
    node.dataVersion++;
    if (node.kernelPages !== 'none' && view === 'tell-kernel' && node.readerCount > 0) {
      this.dropKernelPages(node);
    } else if (node.kernelPages === 'valid' || node.kernelPages === 'unconfirmed') {
      // The next open discards them, or else their age does.
      node.kernelPages = isLikelyUnchanged ? 'unconfirmed' : 'stale';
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
    if (node.kernelPages === 'unconfirmed' && this.isOffline) node.dataUntil = 0;
    // A drop may still be on its way to the kernel, and a strict open must not come before it.
    if (node.kernelPages === 'none' || this.kernelHasPages(node)) return !this.policy.strict;
    node.kernelPages = 'none';
    if (!node.blocks?.isCurrent) node.dataUntil = undefined;
    return false;
  }
}
