// While the server is there, each change that it makes for this mount is made in the store too. So the store has it at
// the moment of a cut, and its data is never fetched back. What cannot be mirrored, the follower finds out.
import { type Change, type Outcome, filesOf } from '../../protocol/changes';
import { FsError } from '../../protocol/errors';
import { hasSameIdentity } from '../../protocol/identity';
import { type Attr, FileType, isRegular, typeOf } from '../../protocol/structs';
import { sameSizeAndMtime } from '../cache/cache';
import { NotAtHand } from '../errors';
import {
  type PinStore,
  State,
  StoreFailure,
  type StoredFile,
  isStoredDirectory,
} from '../pin-store/pin-store';
import { emulate, leavesEmpty } from './emulator';
import type { Facts } from './facts';
import type { Layout } from './layout';
import { type ServerTree, lasting } from './server-tree';
import { sameContent } from './versions';

const changesData = (change: Change): boolean =>
  ['create', 'open', 'write', 'allocate', 'copy'].includes(change.kind) ||
  (change.kind === 'setattr' && change.size !== undefined) ||
  (change.kind === 'mknod' && isRegular(typeOf(change.mode) || FileType.regular));

/** Whether the change's result rests on nothing but what the store has: it empties the file, or has checked its version. */
function startsFrom({ mine: { attr }, state }: StoredFile, change: Change): boolean {
  if (!isRegular(attr.mode)) return false;
  if (leavesEmpty(change)) return true;
  const [{ expects } = { expects: undefined }] = filesOf(change);
  return !!expects && !(state & State.lacking) && sameSizeAndMtime(attr, expects);
}

export interface MirrorParts {
  store: PinStore;
  layout: Layout;
  tree: ServerTree;
  facts: Facts;
  isReady: () => boolean;
  hasRoomFor: (bytes: number) => boolean;
  onMirrored: () => void;
}

export class Mirror {
  constructor(private readonly parts: MirrorParts) {}

  follow(made: { change: Change; outcome: Outcome }[], described: (Attr | undefined)[]): void {
    const { store, tree, isReady, onMirrored } = this.parts;
    if (!isReady()) return;
    /** By id: whether the changes have written to it. */
    const touched = new Map<number, boolean>();
    try {
      store.transactions.lazily(() => {
        for (const { change, outcome } of made)
          this.make(change, outcome, described[outcome.file ?? -1], touched);
        for (const attr of described) {
          const file = attr && tree.find(attr);
          if (attr && file && touched.has(file.id)) this.describe(file, attr, touched.get(file.id) === true);
        }
      });
    } catch (error) {
      // The server has the change, and the follower starts afresh after such a failure.
      if (!(error instanceof StoreFailure)) throw error;
    }
    onMirrored();
  }

  /** `after` describes the change's file once the batch was made. */
  private make(
    change: Change,
    { left, copied }: Outcome,
    after: Attr | undefined,
    touched: Map<number, boolean>,
  ): void {
    const { store, layout, tree, facts, hasRoomFor } = this.parts;
    const time = ('time' in change && change.time) || facts.nextTime();
    try {
      if (change.kind === 'write' && !hasRoomFor(change.data.length)) throw new NotAtHand();
      const asMade = change.kind === 'copy' ? { ...change, length: copied } : change;
      for (const ref of change.kind === 'create' ? [left] : filesOf(change)) {
        const file = store.files.withIdentity(ref);
        if (file?.theirs && left.ino !== 0n && startsFrom(file, change)) this.postponeNews(file);
        else this.dismissOwnNews(file, asMade, after);
      }
      const { file, dir, newDir, displaced } = emulate(store, layout, asMade, {
        time,
        account: facts.known.account,
        madeOnServer: left,
      });
      if (change.kind === 'rename' && [file, displaced].some(isStoredDirectory)) tree.onDirectoryMoved();
      for (const each of [file, dir, newDir, displaced])
        if (each)
          touched.set(each.id, touched.get(each.id) === true || (each === file && changesData(change)));
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      const [ref] = filesOf(change);
      const file = ref && changesData(change) ? store.files.withIdentity(ref) : undefined;
      if (!file) return;
      touched.delete(file.id);
      if (!file.theirs) this.forgetData(file);
    }
  }

  /** The file's notice has overtaken the outcome, or tells of somebody else's change. A fetch shows which. */
  private postponeNews(file: StoredFile): void {
    file.theirs = undefined;
    this.parts.store.files.save(file, State.wanted, State.arrived);
  }

  /**
   * News must not keep a change from being mirrored if they only confirm what the store has, or tell of this very change:
   * the notice of a copy or an allocate overtakes its outcome. Otherwise the store would lack a file for as long as it is
   * being written.
   */
  private dismissOwnNews(file: StoredFile | undefined, change: Change, after: Attr | undefined): void {
    const { blocks, contents, files } = this.parts.store;
    const theirs = file?.theirs;
    if (!theirs || !isRegular(theirs.attr.mode) || file.state & State.lacking) return;
    const hasArrived = !(file.state & State.wanted);
    if (hasArrived) contents.fold(file);
    const { mine } = file;
    const continuesFile =
      (change.kind === 'copy' || change.kind === 'allocate' || change.kind === 'write') &&
      hasSameIdentity(change.file, mine.attr) &&
      change.offset === mine.attr.size &&
      theirs.attr.size <= change.offset + (change.kind === 'write' ? change.data.length : change.length);
    const tellsOfResult =
      (change.kind === 'copy' || change.kind === 'allocate') &&
      after !== undefined &&
      hasSameIdentity(after, mine.attr) &&
      sameSizeAndMtime(after, theirs.attr);
    const isOwn = hasArrived
      ? sameContent(mine, theirs)
      : sameSizeAndMtime(mine.attr, theirs.attr) || continuesFile || tellsOfResult;
    if (!isOwn) return;
    if (hasArrived) blocks.removeFrom(-file.id, 0);
    if (hasArrived) file.mine = file.base = theirs;
    file.theirs = undefined;
    files.save(file, hasArrived ? 0 : State.unconfirmed, State.arrived);
  }

  private forgetData(file: StoredFile): void {
    const { contents, files } = this.parts.store;
    contents.discard(file);
    file.mine = file.base = { ...file.mine, sum: '' };
    files.save(file, State.lacking | State.wanted, State.unconfirmed);
  }

  /** A size or mtime that the changes do not explain comes from another writer. */
  private describe(file: StoredFile, attr: Attr, wasWritten: boolean): void {
    const { store, tree } = this.parts;
    const { mine } = file;
    const isExplained =
      !isRegular(attr.mode) ||
      (wasWritten ? attr.size === mine.attr.size : sameSizeAndMtime(attr, mine.attr));
    if (!isExplained) return tree.recordVersion(file, attr, 'listing');
    file.mine = file.base = { attr: lasting(attr), sum: mine.sum, xattrs: mine.xattrs };
    file.theirs = undefined;
    store.files.save(file, wasWritten ? State.unconfirmed : 0, State.arrived);
  }
}
