// The rules for what may be answered without asking the server. They are all here: no other file may read
// or set a deadline, and no other file of the cache can tell the time.
//
// 1. With each answer the server gives a `ttl`, during which it sends a notice of any change. The time
//    counts from when the request was sent, so a slow link can only shorten it.
// 2. The kernel may cache an answer for no longer than this cache may. When an answer is invalidated early, the
//    kernel is sent a drop, if it may still have the answer.
// 3. Data is valid as long as the attributes that it was read under. It outlasts their `ttl` only if any
//    change would show in the file's times, and then the next attributes vouch for it.
// 4. With `offlineReads` and the server away, the last answer is used whatever its age. The kernel
//    gets no more time for it, so the rules above apply again as soon as the server is back.
// 5. With write-back, what this mount has changed holds until the server has answered. After that the rules
//    above apply.
//
// A deadline (`...Until`) is a time on the clock, and 0 means expired.
import type { Clock } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';
import { AttrFlag, FileType, typeOf } from '../../protocol/structs';
import type { KernelCache, KernelPages } from '../kernel-cache';
import { type Directory, type Entry, type Node, type Place, ROOT_ID, directoryOf } from './node';

const VOLATILE_MS = 2000;
/** A file that others write twice within this time counts as shared for as long. */
const SHARED_MS = 1000;
const SAME_WRITE_MS = 30;
/** A listing or file that is in use is renewed when this share of its ttl is left. */
const RENEWAL_SHARE = 1 / 3;

export interface TrustPolicy {
  /** Every lookup, listing and open goes to the server. */
  strict: boolean;
  /** The kernel may not cache names by which other users could enter the mount without this client's access check. */
  guardsEntrances: boolean;
  /** With `offlineReads`: says whether the server is away. */
  isOffline: (() => boolean) | undefined;
  /** Whether the node is in a pin. There the pin answers without the server, and not the cache. */
  isPinned: (node: Node) => boolean;
}

/** Whether the kernel learns of a change from the reply to its own request, or has to be told. */
export type KernelView = 'kernel-knows' | 'tell-kernel';

/** The state of a directory when the first page of a listing came. */
export interface ListingStart {
  readonly watchedUntil: number;
  readonly listingVersion: number;
}

const bounded = (ttl: number): number => Math.min(ttl, LIMITS.watchedAgeMs);

/** When data that is read now expires. A recently changed file can change again without its times showing it. */
const deadlineOfData = (node: Node): number =>
  node.attr.flags & AttrFlag.timesReliable ? Infinity : node.freshUntil;

/** Whether no name became unknown while the listing ran. Only then does the listing prove other names absent. */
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

  isOfflineFor(node: Node): boolean {
    return this.isOffline && !this.policy.isPinned(node);
  }

  get mayGoOffline(): boolean {
    return this.policy.isOffline !== undefined;
  }

  // Attributes: `freshUntil` here, and `kernelUntil` in the kernel.

  hasFreshAttributes(node: Node): boolean {
    if (node.pending) return true;
    return node.freshUntil > this.clock.now() || (this.isOfflineFor(node) && node.attr.ino !== 0n);
  }

  /** Whether a stored answer, such as a packed name, is within its ttl. The caller must delete it on a notice. */
  isFreshAnswer(dir: Node, sentAt: number, ttl: number): boolean {
    return sentAt + bounded(ttl) > this.clock.now() || this.isOfflineFor(dir);
  }

  /** Unmounting looks at the root, and must work without a server. */
  mayShowAttributes(node: Node, isConnected: boolean): boolean {
    return this.hasFreshAttributes(node) || (node.id === ROOT_ID && node.attr.ino !== 0n && !isConnected);
  }

  /** Starts the attributes' `ttl` at `sentAt`, the time of the request. A `ttl` of 0 leaves the deadline as it is. */
  renewAttributes(node: Node, sentAt: number): void {
    if (node.attr.ttl > 0) node.freshUntil = sentAt + bounded(node.attr.ttl);
  }

  /** A notice has no request to count the `ttl` from, so its attributes expire with the directory's watch at latest. */
  renewAttributesFromNotice(node: Node, directory: Directory): void {
    const now = this.clock.now();
    node.freshUntil = now + Math.max(Math.min(node.attr.ttl, directory.watchedUntil - now), 1);
  }

  /** Cuts the ttl to that of an unwatched file, since the server may no longer watch the file under every name. */
  shortenAttributes(node: Node): void {
    node.freshUntil = Math.min(node.freshUntil, this.clock.now() + LIMITS.unwatchedAgeMs);
    // The kernel would go on reading by the old size. A file with no name and no descriptor has no readers.
    const mayBeRead = node.openCount > 0 || node.attr.nlink > 0;
    if (mayBeRead && node.kernelUntil > node.freshUntil) this.dropKernelAttributes(node);
  }

  expireAttributes(node: Node): void {
    node.freshUntil = 0;
  }

  /** For how many milliseconds the kernel may cache the attributes. For an open file, at most until `dataUntil`. */
  grantAttributesToKernel(node: Node): number {
    const until = Math.min(node.freshUntil, node.openCount > 0 ? (node.dataUntil ?? Infinity) : Infinity);
    node.kernelUntil = Math.max(node.kernelUntil, until);
    return until - this.clock.now();
  }

  /** Skips the drop if the kernel's copy has expired: a drop can make it discard a reply in flight, with a new size. */
  dropKernelAttributes(node: Node): void {
    if (node.kernelUntil <= this.clock.now()) return;
    node.kernelUntil = 0;
    this.kernel.dropAttributes(node);
  }

  /** The kernel has dropped the inode, and with it its names and pages. */
  onLeftKernel(node: Node): void {
    node.kernelUntil = 0;
    node.kernelPages = 'none';
    node.evicted = undefined;
    if (node.directory?.kernelListing) node.directory.kernelListing.until = 0;
    for (const entry of node.entries) entry.kernelUntil = 0;
  }

  // Directories: the server tells of changes until `watchedUntil`, and a name without an entry is absent
  // until `completeUntil`. `listingVersion` rises whenever a name becomes unknown.

  renewWatch(directory: Directory, sentAt: number, ttl: number): void {
    directory.watchedUntil = sentAt + bounded(ttl);
    directory.isWatchLong = ttl > LIMITS.unwatchedAgeMs;
  }

  /** Call it when notices may have been missed. `hadAllNames` stays, so that the listing still serves offline. */
  endWatch(directory: Directory): void {
    directory.watchedUntil = directory.completeUntil = 0;
    directory.listingVersion++;
  }

  /** Whether to renew the listing now. Never for an unwatched directory, whose listing would expire again at once. */
  isListingDue(dir: Node): boolean {
    const { completeUntil, isWatchLong } = directoryOf(dir);
    return isWatchLong && completeUntil - this.clock.now() < RENEWAL_SHARE * LIMITS.watchedAgeMs;
  }

  isComplete(dir: Node): boolean {
    const { completeUntil, hadAllNames } = directoryOf(dir);
    return completeUntil > this.clock.now() || (hadAllNames && (dir.isUnmade || this.isOfflineFor(dir)));
  }

  /** Whether the entries were a complete listing when last updated, however long ago. */
  hasHadAllNames(dir: Node): boolean {
    return directoryOf(dir).hadAllNames;
  }

  /** Whether the server has a watch on the directory, and so sends a notice of each change in it. */
  isWatchedByServer(dir: Node): boolean {
    return directoryOf(dir).isWatchLong;
  }

  mayAnswerListing(dir: Node): boolean {
    return !this.isStrict && this.isComplete(dir);
  }

  /** Ignores the attributes' age: the caller refreshes them after a no, and after a wrong yes the listing fails. */
  mayOpenDirectory(dir: Node): boolean {
    return (dir.attr.flags & AttrFlag.read) !== 0;
  }

  startListing({ watchedUntil, listingVersion }: Directory): ListingStart {
    return { watchedUntil, listingVersion };
  }

  /** Marks the directory as complete. The listing's ttl counts from its first page. */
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

  /** For a directory whose names change faster than requests can use them. Lookups skip the cache for a while. */
  markVolatile(dir: Node): void {
    directoryOf(dir).volatileUntil = this.clock.now() + VOLATILE_MS;
  }

  isVolatile(dir: Node): boolean {
    return directoryOf(dir).volatileUntil > this.clock.now();
  }

  // The kernel's copy of a listing. It expires together with the names that the kernel got with it, so that the next
  // listing renews them all at once.

  /** For the reply to an open. Unless it is `bypass`, call `onKernelListingClosed` in the end. */
  grantListingToKernel(dir: Node): KernelPages {
    const directory = directoryOf(dir);
    const isPlain = !directory.undescribed?.size && !dir.ignoresCase && !this.isOfflineFor(dir);
    if (!isPlain || !this.mayAnswerListing(dir)) return 'bypass';
    const copy = (directory.kernelListing ??= { readers: 0, until: 0, isFilled: false, isOvertaken: false });
    // A descriptor that was opened before the last change could still fill the copy with the old names.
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

  // Names, present or absent: `freshUntil` here, and `kernelUntil` in the kernel. `kernelAgrees` is true from when the
  // kernel is given the name until a drop of it is due.

  mayAnswerLookups(dir: Node): boolean {
    if (!(dir.attr.flags & AttrFlag.execute)) return false;
    return (!this.policy.strict && !this.isVolatile(dir)) || this.isOfflineFor(dir);
  }

  isFreshName(entry: Entry): boolean {
    return (
      entry.freshUntil > this.clock.now() ||
      entry.pending !== undefined ||
      entry.parent.isUnmade ||
      this.isOfflineFor(entry.parent)
    );
  }

  /** Whether the name is absent according to its entry or, if it has none, to a complete listing. */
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

  /** Call it for a reply or notice about the name, which is then valid while its directory is watched. */
  renewName(entry: Entry): void {
    entry.freshUntil = directoryOf(entry.parent).watchedUntil;
  }

  /** Makes an unpacked name expire no later than the attributes that it was listed with. */
  limitNameToItsFile(entry: Entry): void {
    entry.freshUntil = Math.min(entry.freshUntil, entry.node?.freshUntil ?? 0);
  }

  /** For a name that the last complete listing lacks: it is absent until that listing expires. */
  renewAbsence(entry: Entry): void {
    entry.freshUntil = directoryOf(entry.parent).completeUntil;
  }

  /** As `renewAbsence`, for the listing that began at `start` and has just ended. */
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

  /** For how many milliseconds the kernel may cache the name. `isHeld` makes it 0: the name may change at once. */
  grantNameToKernel(entry: Entry, isHeld: boolean): number {
    entry.kernelAgrees = true;
    if (isHeld || !this.kernelMayKeep(entry)) return 0;
    entry.kernelUntil = entry.freshUntil;
    return entry.freshUntil - this.clock.now();
  }

  /** After a change through the kernel, which may then cache the name for up to the longest ttl. */
  assumeKernelHasName(entry: Entry): void {
    entry.kernelAgrees = true;
    entry.kernelUntil = this.clock.now() + LIMITS.watchedAgeMs;
  }

  kernelMayHaveName(entry: Entry): boolean {
    return entry.kernelUntil > this.clock.now();
  }

  /** Whether the kernel has the same file for the name. If not, a drop may be waiting for the directory's lock. */
  kernelAgreesOn({ parent, name }: Place): boolean {
    return directoryOf(parent).entries.get(name)?.kernelAgrees === true;
  }

  /** `revalidate` only makes the kernel ask again, which does not disturb programs inside a directory. */
  dropKernelName(entry: Entry, how: 'revalidate' | 'detach'): void {
    entry.kernelAgrees = false;
    if (this.kernelMayHaveName(entry)) this.forceKernelToDropName(entry, how);
    if (how === 'detach') entry.kernelUntil = 0;
  }

  /** As `dropKernelName`, even if the kernel's time for the name has expired. */
  forceKernelToDropName(entry: Entry, how: 'revalidate' | 'detach'): void {
    entry.kernelAgrees = false;
    if (how === 'detach') this.kernel.dropName(entry);
    // An older kernel can only detach, which cuts off programs inside a directory. Such a name is left to expire.
    else if (this.kernel.canRevalidate || !entry.node?.directory) this.kernel.revalidateName(entry);
  }

  /** A rename keeps the name's time in the kernel, so drop it if it may not be cached in its new directory. */
  onKernelMovedName(entry: Entry): void {
    if (!this.policy.strict && !this.kernelMayKeep(entry))
      this.forceKernelToDropName(entry, this.kernel.canRevalidate ? 'revalidate' : 'detach');
  }

  // Write-back. A directory counts as recently changed by others until `busyUntil`, and by this mount until
  // `changedHereUntil`. `sharedUntil` is SHARED_MS after the last write by others, negated if that was a lone write.

  /** Nobody else can know of a predicted file yet, so it is valid for as long as its directory is watched. */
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

  // Data: cached data expires at `dataUntil` even if the attributes look the same (undefined if nothing was read).
  // `dataVersion` rises whenever the data may be out of date. `kernelPages` is the state of the kernel's copy.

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
    return node.kernelPages === 'valid' || (node.kernelPages === 'unconfirmed' && this.isOfflineFor(node));
  }

  isDataTooOld(node: Node): boolean {
    return (
      node.dataUntil !== undefined &&
      node.dataUntil <= this.clock.now() &&
      !node.pending &&
      !this.isOfflineFor(node)
    );
  }

  /** Whether data of that version, which has been out of memory, would still be current had it stayed. */
  isStillCurrent(node: Node, version: number): boolean {
    return version === node.dataVersion && node.dataUntil !== undefined && !this.isDataTooOld(node);
  }

  /** Whether to renew the data now: a confirmation by the server would extend its life by enough to be worth it. */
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
    // The data's deadline is renewed below, so kernel pages that may differ from it must be invalidated.
    const pagesMatch = node.kernelPages === 'valid' && (isUnchanged || node.dataUntil === Infinity);
    if (node.kernelPages !== 'none' && !pagesMatch) {
      if (node.readerCount > 0) this.dropKernelPages(node);
      else node.kernelPages = 'stale';
    }
    node.dataUntil = deadlineOfData(node);
  }

  /** Limits the data's life to the attributes' ttl, because the times of this mount's write could hide another's. */
  onContentWritten(node: Node): void {
    const until = Math.min(node.dataUntil ?? Infinity, node.freshUntil);
    this.expireData(node, 'kernel-knows');
    node.dataUntil = Math.min(node.dataUntil ?? Infinity, until);
  }

  /** Call it whenever the kernel reads or writes pages. */
  onKernelPagesFilled(node: Node): void {
    if (node.kernelPages === 'none') node.kernelPages = 'valid';
    // Data that is read offline may be out of date, so it expires as soon as the server is back.
    node.dataUntil = this.isOfflineFor(node) ? 0 : Math.min(node.dataUntil ?? Infinity, deadlineOfData(node));
  }

  /** Changes may have been missed, so only data that the file's times can vouch for may stay. */
  expireUnverifiableData(node: Node): void {
    if (node.dataUntil !== undefined && node.dataUntil !== Infinity) node.dataUntil = 0;
  }

  /** Drops the data if its time is up, and says so. */
  expireOldData(node: Node): boolean {
    if (!this.isDataTooOld(node)) return false;
    // If the file may be gone from the server, the cached data could be its only copy.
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
      // The next open discards the pages. If none comes, the deadline does.
      node.kernelPages = isLikelyUnchanged ? 'unconfirmed' : 'stale';
      node.dataUntil = Math.min(node.dataUntil ?? Infinity, this.clock.now() + LIMITS.watchedAgeMs);
    }
    if (node.kernelPages === 'none') node.dataUntil = undefined;
  }

  dropAnyKernelPages(node: Node): void {
    if (node.kernelPages !== 'none') this.dropKernelPages(node);
  }

  dropKernelPages(node: Node): void {
    node.kernelPages = 'none';
    node.kernelUntil = 0;
    this.kernel.dropPages(node);
  }

  /** Whether the kernel may keep its pages at this open. If not, it discards them. */
  grantPagesToKernel(node: Node): boolean {
    if (node.kernelPages === 'unconfirmed' && this.isOfflineFor(node)) node.dataUntil = 0;
    // A drop may still be on its way to the kernel, and a strict open must not come before it.
    if (node.kernelPages === 'none' || this.kernelHasPages(node)) return !this.policy.strict;
    node.kernelPages = 'none';
    if (!node.blocks?.isCurrent) node.dataUntil = undefined;
    return false;
  }
}
