// Predicts from the cache whether a change will succeed. If failure is certain, it throws the error that the server
// would give. In any doubt it returns false, and the change waits for the server as usual.
import { FsError } from '../../../protocol/errors';
import { looksLikeLock, looksLikeLockDirectory } from '../../../protocol/lock-names';
import {
  AttrFlag,
  FileType,
  OpenFlag,
  type Owner,
  RenameFlag,
  SETGID,
  SETUID,
  isRegular,
  typeOf,
} from '../../../protocol/structs';
import {
  type Cache,
  type PredictableChange,
  type LocalChange,
  type LocalChangeOf,
  type Node,
  type Place,
  directoryOf,
  lastKnownAt,
} from '../../cache/cache';
import type { NewAttributes } from '../../file-system';
import { OpenFile } from '../../remote/open-file';
import type { Remote } from '../../remote/remote';
import type { WaitingChanges } from '../waiting-changes';
import { type ServerState, diskOfNode } from './server-state';

const STICKY = 0o1000;
const OWNER_READ = 0o400;
const OWNER_EXECUTE = 0o100;
const EXECUTE_BITS = 0o111;
const MAY_CHANGE_NAMES = AttrFlag.write | AttrFlag.execute;
/** Every file system that counts as predictable allows more than these. */
const MAX_LINKS = 100;
const MAX_DIRECTORY_LINKS = 30_000;
const MAX_FILE_BYTES = 2 ** 40;
const MAX_PATH_BYTES = 4000;
const MAX_LINK_BYTES = 1000;
/** A directory that somebody else changed this shortly before it was first looked at counts as busy. */
const JUST_CHANGED_MS = 1000;

const isSymlink = ({ attr }: Node): boolean => typeOf(attr.mode) === FileType.symlink;

/** A symlink has no flags, and goes by its directory's. */
const isPredictable = (node: Node): boolean =>
  (((isSymlink(node) ? node.parent : node)?.attr.flags ?? 0) & AttrFlag.predictable) !== 0;

function canBeSearchedFor(node: Node): boolean {
  for (let dir = node.parent; dir; dir = dir.parent) if (!(dir.attr.flags & AttrFlag.execute)) return false;
  return true;
}

export class Predictor {
  /** The account that the server accesses files as. */
  account: Owner = { uid: 0, gid: 0 };

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly waiting: WaitingChanges,
    private readonly server: ServerState,
  ) {}

  predictsSuccess(change: LocalChange): change is PredictableChange | LocalChangeOf<'open'> {
    switch (change.kind) {
      case 'create':
        return !(change.flags & OpenFlag.unnamed) && this.mayMake(change.at, change.mode, !change.mayShare);
      case 'mkdir':
        return this.mayMake(change.at, change.mode, true);
      case 'symlink':
        return change.link.length <= MAX_LINK_BYTES && this.mayMake(change.at, 0, true);
      case 'link':
        return this.mayLink(change.at, change.file.node);
      case 'unlink':
      case 'rmdir': {
        const node = this.mayRemove(change.at);
        return node !== undefined && (node.directory !== undefined) === (change.kind === 'rmdir');
      }
      case 'rename':
        return this.mayRename(change.at, change.to, change.flags);
      case 'open':
        return this.mayOpenToWrite(change.file.node, change.flags);
      case 'write':
        return this.mayWrite(change.file.node, change.offset, change.data.length);
      case 'setattr':
        return this.maySet(change.file.node, change, change.file instanceof OpenFile);
      default:
        return false;
    }
  }

  /** `isExclusive`: the program may be using the name as a lock. */
  private mayMake(place: Place, mode: number, isExclusive: boolean): boolean {
    const { attr } = place.parent;
    const isPlain = attr.defaultAcl === '' && !(mode & (SETUID | SETGID)) && attr.nlink < MAX_DIRECTORY_LINKS;
    return this.mayChangeNames(place) && isPlain && this.isFree(place, isExclusive);
  }

  private mayLink(place: Place, node: Node): boolean {
    const isLinkable = this.mayTouch(node) && this.owns(node) && node.attr.nlink < MAX_LINKS;
    return (
      isLinkable &&
      diskOfNode(node) === diskOfNode(place.parent) &&
      this.mayChangeNames(place) &&
      this.isFree(place, true)
    );
  }

  /** Returns the name's node if it may be removed. */
  private mayRemove(place: Place): Node | undefined {
    const node = this.mayTakeName(place);
    return node && this.mayLoseName(node) ? node : undefined;
  }

  private mayRename(from: Place, to: Place, flags: number): boolean {
    if (flags & RenameFlag.exchange || diskOfNode(from.parent) !== diskOfNode(to.parent)) return false;
    const moved = this.mayTakeName(from);
    if (!moved || (moved.directory && !this.mayMoveDirectory(moved, to.parent))) return false;
    if (!lastKnownAt(to))
      return this.mayChangeNames(to) && this.isFree(to, (flags & RenameFlag.noReplace) !== 0);
    const replaced = flags === 0 ? this.mayRemove(to) : undefined;
    if (!replaced || replaced === moved) return false;
    return replaced.directory ? moved.directory !== undefined : !moved.directory && replaced.attr.nlink === 1;
  }

  /** No waiting change may be unanswered: it uses the paths that programs see, which this rename would change early. */
  private mayMoveDirectory(dir: Node, into: Node): boolean {
    const isMovable = dir.attr.flags & AttrFlag.write && !dir.contains(into);
    return Boolean(isMovable) && into.attr.nlink < MAX_DIRECTORY_LINKS && this.waiting.isEmpty;
  }

  /** `flags` are `OpenFlag` bits. An executable may be running on the server, and the open would then fail. */
  private mayOpenToWrite(node: Node, flags: number): boolean {
    const needed = AttrFlag.write | (flags & OpenFlag.read ? AttrFlag.read : 0);
    const mayRun = node.attr.mode & EXECUTE_BITS && !node.isUnmade;
    return (
      this.mayTouch(node) && !mayRun && (node.attr.flags & needed) === needed && this.mayWrite(node, 0, 0)
    );
  }

  /** Checks no permission bits, because a descriptor keeps the rights that it was opened with. */
  private mayWrite(node: Node, offset: number, length: number): boolean {
    const { mode, flags } = node.attr;
    const isPlain = isRegular(mode) && flags & AttrFlag.predictable && !(mode & (SETUID | SETGID));
    const fits = offset + length < MAX_FILE_BYTES && node.parent && this.server.hasRoom(node.parent, length);
    return Boolean(isPlain && fits) && this.owns(node) && this.isUncontended(node);
  }

  private maySet(node: Node, { mode, uid, gid, size }: NewAttributes, hasDescriptor: boolean): boolean {
    const { attr } = node;
    if (!(hasDescriptor ? this.isUncontended(node) : this.mayTouch(node)) || !this.owns(node)) return false;
    if (!node.parent || !this.server.hasRoom(node.parent, 0)) return false;
    if (!isPredictable(node)) return false;
    const isRoot = this.account.uid === 0;
    const keepsOwner = (uid ?? attr.uid) === attr.uid && (gid ?? attr.gid) === attr.gid;
    const setsOwner = uid !== undefined || gid !== undefined;
    if (
      setsOwner &&
      (attr.mode & (SETUID | SETGID) || !(keepsOwner || (isRoot && Math.max(uid ?? 0, gid ?? 0) < 2 ** 31)))
    )
      return false;
    if (mode !== undefined) {
      const keepsSetgid = isRoot || !(mode & SETGID) || attr.gid === this.account.gid;
      if (isSymlink(node) || attr.accessAcl !== '' || !keepsSetgid || mode & SETUID) return false;
      // A descriptor without a handle must open the file later, which needs read and search permission.
      if (!(mode & OWNER_READ) && node.openCount > 0) return false;
      if (!(mode & OWNER_EXECUTE) && node.directory) return false;
    }
    if (size === undefined) return true;
    return this.mayWrite(node, size, 0) && (hasDescriptor || this.mayOpenToWrite(node, OpenFlag.write));
  }

  private hasShortPath(node: Node): boolean {
    return (this.remote.pathOf(node)?.length ?? Infinity) <= MAX_PATH_BYTES;
  }

  private owns({ attr }: Node): boolean {
    return this.account.uid === 0 || attr.uid === this.account.uid;
  }

  /** Whether the file is reachable by path, and has no lock, failed descriptor, waiting change or other writer. */
  private isUncontended(node: Node): boolean {
    if (!this.hasShortPath(node) || !node.parent) return false;
    const { trust } = this.cache;
    // With expired attributes, the file may have moved without a notice, and only a handle would follow it.
    if (!trust.hasFreshAttributes(node) && !this.remote.link.isSilent) return false;
    if (!canBeSearchedFor(node) || this.waiting.isChanging(node) || trust.isWrittenByOthers(node))
      return false;
    return node.openCount === 0 || !this.remote.files.of(node).some((file) => file.hasLocked || file.failure);
  }

  private mayTouch(node: Node): boolean {
    return (
      isPredictable(node) &&
      this.cache.trust.hasFreshAttributes(node) &&
      this.isUncontended(node) &&
      diskOfNode(node) >= 0
    );
  }

  private mayChangeNames({ parent }: Place): boolean {
    const { trust } = this.cache;
    const { flags, nlink } = parent.attr;
    const isKnown =
      flags & AttrFlag.predictable &&
      nlink > 0 &&
      trust.hasFreshAttributes(parent) &&
      !trust.isVolatile(parent);
    if (!isKnown || !this.hasShortPath(parent) || this.waiting.isChanging(parent)) return false;
    if (diskOfNode(parent) < 0 || !this.server.hasRoom(parent, 0)) return false;
    if ((flags & MAY_CHANGE_NAMES) !== MAY_CHANGE_NAMES) throw new FsError('EACCES');
    return true;
  }

  private isFree(place: Place, isExclusive: boolean): boolean {
    const { trust } = this.cache;
    const { parent, name } = place;
    if (!trust.isFreshlyAbsent(place)) return false;
    if (!isExclusive) return true;
    const ageMs =
      this.server.nowMs - (Number(parent.attr.mtime.seconds) * 1000 + parent.attr.mtime.nanoseconds / 1e6);
    const isJustChanged = Math.abs(ageMs) < JUST_CHANGED_MS && !trust.isChangedHere(parent);
    if (isJustChanged) this.cache.overlay.onBusy(parent, JUST_CHANGED_MS - ageMs);
    const isLock = looksLikeLock(name) || looksLikeLockDirectory(parent.entries.at(-1)?.name ?? '');
    return !isLock && !trust.isBusy(parent);
  }

  private mayTakeName(place: Place): Node | undefined {
    const entry = directoryOf(place.parent).entries.get(place.name);
    const node = entry?.node;
    if (!node || !this.cache.trust.isFreshName(entry) || !this.mayChangeNames(place) || !this.mayTouch(node))
      return undefined;
    const isGuarded = place.parent.attr.mode & STICKY && !this.owns(node) && !this.owns(place.parent);
    return isGuarded || diskOfNode(node) !== diskOfNode(place.parent) ? undefined : node;
  }

  private mayLoseName(node: Node): boolean {
    const { trust } = this.cache;
    // A descriptor without a handle could not open the file once its name is gone.
    if (this.remote.files.of(node).some((file) => file.handle === 0)) return false;
    if (!node.directory) return true;
    let isEmpty = trust.isComplete(node) && !node.directory.undescribed?.size;
    for (const entry of node.directory.entries.values()) {
      if (entry.node && trust.isFreshName(entry)) throw new FsError('ENOTEMPTY');
      if (entry.node) isEmpty = false;
    }
    return isEmpty;
  }
}
