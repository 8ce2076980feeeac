// The store's chores, a few milliseconds at a time: it frees what has no name, moves delivered data to `cacheDir`, checks
// that directory after an unclean end, and gives room back to the disk.
import type { Clock } from '../../platform/clock';
import {
  CHANGED_HERE,
  type PinStore,
  ROOT,
  State,
  type StoredFile,
  isStoredDirectory,
} from '../pin-store/pin-store';

const SLICE_MS = 8;
/** A slice also ends after this many steps, so that it does not depend on the clock alone. */
const SLICE_STEPS = 256;
const START = Buffer.alloc(0);

export interface HousekeepingParts {
  store: PinStore;
  clock: Clock;
  isOpen: (file: StoredFile) => boolean;
  /** Whether the server has all of the store's data, and `cacheDir` has room. */
  mayMoveData: () => boolean;
  onDirectoryGone: (dir: number) => void;
  onDataMissing: () => void;
}

export class Housekeeping {
  /** The digest up to which the blocks, and then the data in `cacheDir`, have been checked. */
  private audit: { of: 'blocks' | 'data'; after: Buffer } | undefined;
  private mayShrink = true;

  constructor(private readonly parts: HousekeepingParts) {}

  /** Whether it is not yet known that `cacheDir` has every block. */
  get isAuditing(): boolean {
    return this.audit?.of === 'blocks';
  }

  get isSealable(): boolean {
    return this.audit === undefined && !this.parts.store.blocks.hasUnused;
  }

  startAudit(): void {
    this.audit = { of: 'blocks', after: START };
  }

  /** Returns whether more is to do. */
  runSlice(): boolean {
    const { store, clock } = this.parts;
    const endsAt = clock.now() + SLICE_MS;
    let steps = 0;
    const chores = this.chores();
    const isDone = store.transactions.lazily(() => {
      while (steps++ < SLICE_STEPS && clock.now() < endsAt) if (chores.next().done) return true;
      return false;
    });
    this.mayShrink ||= steps > 1;
    if (!isDone) return true;
    store.transactions.commit();
    if (this.mayShrink)
      this.mayShrink = [store.databases.state, store.databases.cache]
        .map((each) => each.shrink())
        .includes(true);
    return this.mayShrink;
  }

  /** Frees data in `cacheDir` that nothing has needed since the last sync. */
  async freeUnused(): Promise<void> {
    const { blocks, transactions } = this.parts.store;
    for (let free = blocks.takeUnused(); free; free = blocks.takeUnused()) {
      await transactions.sync();
      transactions.now(free);
      this.mayShrink = true;
    }
  }

  /** For a disk that is full. */
  collectAll(): void {
    const { transactions, databases } = this.parts.store;
    transactions.now(() => Array.from(this.collect()));
    databases.state.reclaim();
  }

  /** The file's data is no longer all there. Unless it has changed here, the server has it. */
  onMissing(file: StoredFile): void {
    const { contents, files } = this.parts.store;
    if (file.state & (State.edited | State.lacking) || !file.base) return;
    contents.discard(file);
    const isAgreed = file.base === file.mine;
    file.mine = { ...file.mine, sum: '' };
    if (isAgreed) file.base = file.mine;
    files.save(file, State.lacking | State.wanted, file.state & CHANGED_HERE ? 0 : State.arrived);
    this.parts.onDataMissing();
  }

  private *chores(): Generator<void> {
    const { store, mayMoveData } = this.parts;
    yield* this.collect();
    while (this.audit) yield this.auditSome(this.audit);
    while (mayMoveData() && store.blocks.moveToCache()) yield;
  }

  private *collect(): Generator<void> {
    const { store, isOpen, onDirectoryGone } = this.parts;
    const { files, names, contents, blocks } = store;
    // The outcomes of a round under way may give a file a name again.
    if (store.hasRound) return;
    for (let hasFreed = true; hasFreed;) {
      hasFreed = false;
      for (const file of files.listed('unnamed')) {
        if (file.id === ROOT || isOpen(file) || store.isInDoubt(file.id)) continue;
        for (const name of names.in(file.id)) yield void names.set(name, { mine: 0, base: 0, theirs: 0 });
        contents.discard(file);
        blocks.removeFrom(-file.id, 0);
        files.remove(file);
        if (isStoredDirectory(file)) onDirectoryGone(file.id);
        hasFreed = true;
        yield;
      }
    }
  }

  private auditSome({ of, after }: NonNullable<Housekeeping['audit']>): void {
    const { blocks, files } = this.parts.store;
    if (of === 'data') {
      const last = blocks.sweep(after);
      this.audit = last && { of, after: last };
      return;
    }
    const page = blocks.pageByDigest(after);
    for (const digest of page) {
      if (blocks.isPresent(digest)) continue;
      for (const owner of blocks.ownersOf(digest)) {
        const file = files.find(Math.abs(owner));
        if (file && owner > 0) this.onMissing(file);
        else if (file?.theirs) files.save(file, State.wanted, State.arrived);
      }
    }
    const last = page.at(-1);
    this.audit = last ? { of, after: last } : { of: 'data', after: START };
  }
}
