// Answers in the server's place for what is in the pins, and decides for which nodes it does.
import type { Soon } from '../../platform/soon';
import {
  type Change,
  NO_FILE,
  type Outcome,
  WITHHELD,
  bindTo,
  expectationsOf,
  filesOf,
  placesOf,
  refsOf,
} from '../../protocol/changes';
import type { Time } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import { hasSameIdentity } from '../../protocol/identity';
import type { OperationName, Reply, Request } from '../../protocol/operations';
import { type Attr, isRegular } from '../../protocol/structs';
import { type Cache, type Node, sameSizeAndMtime } from '../cache/cache';
import { NotAtHand } from '../errors';
import { hexOf } from '../journal/file-names';
import {
  MAX_DEPTH,
  type PinStore,
  ROOT,
  State,
  StoreFailure,
  type StoredFile,
  printOf,
} from '../pin-store/pin-store';
import type { LinkState } from '../remote/remote';
import type { Offered, Result, StandIn } from '../remote/stand-in';
import { ABOUT_NAMES, Answers, describe } from './answers';
import type { Descriptors } from './descriptors';
import { type Touched, emulate } from './emulator';
import type { Facts } from './facts';
import type { Layout } from './layout';
import type { Mirror } from './mirror';
import { attributePrintsOf } from './versions';

/** Stays free in `stateDir`, so that removals and the delivery can still be recorded. */
const RESERVE_BYTES = 2 * 1024 * 1024;
const READS_DATA = new Set<OperationName>(['open', 'read', 'reread']);

export interface StandInParts {
  store: PinStore;
  layout: Layout;
  facts: Facts;
  mirror: Mirror;
  descriptors: Descriptors;
  cache: Cache;
  link: LinkState;
  /** Frees what removed files still take. */
  makeRoom: () => void;
  onChanged: () => void;
  onStoreFailure: (failure: StoreFailure) => void;
  onResumed: () => void;
  /** Some of the file's data cannot be read. */
  onMissing: (file: StoredFile) => void;
}

const takesRoom = (change: Change): boolean =>
  !['unlink', 'rmdir', 'rename', 'open', 'setattr', 'removeXattr'].includes(change.kind);

class TookTooMuch extends Error {}

export class StoreStandIn implements StandIn {
  isInCharge = false;
  /** The server exports other files than those that were pinned. */
  hasOtherFiles = false;
  private readonly pauses = new Set<string>();
  private readonly replies: Answers;

  constructor(private readonly parts: StandInParts) {
    this.replies = new Answers(parts.store, () => this.usage());
  }

  get isPaused(): boolean {
    return this.pauses.size > 0;
  }

  pause(reason: 'merge' | 'delivery' | 'locks'): void {
    this.pauses.add(reason);
  }

  resume(reason: 'merge' | 'delivery' | 'locks'): void {
    if (this.pauses.delete(reason)) this.parts.onResumed();
  }

  covers(node: Node): boolean {
    const { tops } = this.parts.layout;
    if (this.hasOtherFiles && !this.isInCharge) return false;
    let depth = 0;
    for (let at: Node | undefined = node; at && depth++ < MAX_DEPTH; at = at.parent ?? at.lastParent)
      if (at.directory && tops.has(at.attr.ino)) return true;
    // A file that was made without a name has no directory.
    return !node.lastParent && node.openCount > 0 && !!this.parts.store.files.withIdentity(node.attr)?.pin;
  }

  holds(node: Node): boolean {
    const { descriptors } = this.parts;
    if (!this.isInCharge) return descriptors.isOnlyHere(node);
    return !node.pending?.own && this.covers(node) && !descriptors.isLeftToServer(node);
  }

  answers(name: OperationName, node: Node): boolean {
    if (name !== 'fsync' && !this.replies.knows(name)) return false;
    if (this.holds(node)) return true;
    const isAlone = this.isInCharge && (this.parts.link.isAway || this.hasOtherFiles);
    if (!isAlone || !ABOUT_NAMES.has(name)) return false;
    const file = this.fileOf(node);
    return file?.pin === 0 && (name === 'getattr' || name === 'statfs' || !(file.state & State.lacking));
  }

  answer<N extends OperationName>(name: N, node: Node, request: Request<N>): Soon<Reply<N>> {
    if (name === 'fsync') return this.parts.store.transactions.sync().then(() => ({}) as Reply<N>);
    const file = this.fileOf(node);
    if (!file) throw new FsError('ESTALE');
    if (name === 'lock' || name === 'flock') this.parts.descriptors.onLocked(node);
    try {
      return this.replies.answer(name, file, request);
    } catch (error) {
      if (error instanceof NotAtHand && READS_DATA.has(name)) this.parts.onMissing(file);
      throw error;
    }
  }

  onClosed(handle: number): void {
    this.replies.onClosed(handle);
  }

  make(change: Change, isInDoubt: boolean): Result {
    const { store, onChanged, onStoreFailure } = this.parts;
    try {
      this.checkRoom(change);
      const result = store.transactions.now(() => this.emulate(change, isInDoubt));
      onChanged();
      return result;
    } catch (error) {
      if (error instanceof StoreFailure) onStoreFailure(error);
      throw error;
    }
  }

  takeOver(journal: string, settled: number, changes: Iterable<Offered>): Map<number, Result> {
    const { store, onChanged, onStoreFailure } = this.parts;
    const results = new Map<number, Result>();
    const earlier = this.takenFrom(journal);
    // Once a change stays in the journal, so do all later ones to the same files and directories.
    const waiting = new Set<bigint>();
    const take = (change: Change, { number, isInDoubt }: Offered): void => {
      const expectations = expectationsOf(change);
      for (const expectation of expectations) {
        const left = results.get(expectation.after)?.outcome.left;
        if (left) bindTo(expectation, left);
      }
      if (
        needed.has(number) ||
        expectations.some(({ after, ino }) => after !== 0 || waiting.has(ino)) ||
        !this.findsWhatItExpects(change)
      )
        return;
      try {
        results.set(number, this.emulate(change, isInDoubt));
        store.noteTaken(hexOf(journal), number);
      } catch (error) {
        if (!(error instanceof FsError)) throw error;
      }
    };
    // And so does any change that it needs, since the server would refuse it without that.
    const needed = new Set<number>();
    const all = [...changes].filter(({ number }) => !earlier.has(number));
    const takeAll = (): void => {
      const needs = new Map<number, number[]>();
      store.forgetTaken(hexOf(journal), settled);
      for (const offered of all) {
        const change = offered.change();
        needs.set(
          offered.number,
          expectationsOf(change).map(({ after }) => after),
        );
        take(change, offered);
        if (!results.has(offered.number))
          for (const { ino } of expectationsOf(change)) if (ino !== 0n) waiting.add(ino);
      }
      for (const [number, others] of [...needs].reverse())
        if (!results.has(number) || needed.has(number)) for (const other of others) needed.add(other);
      if ([...needed].some((number) => results.has(number))) throw new TookTooMuch();
    };
    try {
      for (let isDone = false; !isDone;) {
        for (const found of [results, waiting]) found.clear();
        try {
          store.transactions.now(takeAll);
          isDone = true;
        } catch (error) {
          if (!(error instanceof TookTooMuch)) throw error;
        }
      }
    } catch (error) {
      if (!(error instanceof StoreFailure)) throw error;
      onStoreFailure(error);
      results.clear();
    }
    if (results.size > 0) onChanged();
    return results;
  }

  takenFrom(journal: string): Set<number> {
    return this.parts.store.takenFrom(hexOf(journal));
  }

  mirror(made: { change: Change; outcome: Outcome }[], files: (Attr | undefined)[]): void {
    if (!this.isInCharge && !this.hasOtherFiles) this.parts.mirror.follow(made, files);
  }

  private fileOf(node: Node): StoredFile | undefined {
    const { files } = this.parts.store;
    return node === this.parts.cache.root ? files.find(ROOT) : files.withIdentity(node.attr);
  }

  private usage(): Reply<'statfs'> {
    const { usage } = this.parts.facts.known;
    const room = Math.max(this.parts.store.databases.state.freeBytes - RESERVE_BYTES, 0);
    const blocksAvailable = Math.min(usage.blocksAvailable, Math.floor(room / Math.max(usage.blockSize, 1)));
    return { ...usage, blocksAvailable };
  }

  private checkRoom(change: Change): void {
    const { state } = this.parts.store.databases;
    // The data goes to the log, and from there into the database.
    const needed = RESERVE_BYTES + 2 * (change.kind === 'write' ? change.data.length : 0);
    if (!takesRoom(change) || state.freeBytes >= needed) return;
    this.parts.makeRoom();
    if (state.freeBytes < needed) throw new StoreFailure('it is full', true);
  }

  private findsWhatItExpects(change: Change): boolean {
    const { files, names } = this.parts.store;
    const isAsExpected = (
      file: StoredFile | undefined,
      expected: { size: number; mtime: Time } | undefined,
    ): boolean =>
      !file || !expected || !isRegular(file.mine.attr.mode) || sameSizeAndMtime(file.mine.attr, expected);
    if (!refsOf(change).every((ref) => files.withIdentity(ref)?.pin)) return false;
    return (
      filesOf(change).every((ref) => isAsExpected(files.withIdentity(ref), ref.expects)) &&
      placesOf(change).every(({ dir, name, expects }) => {
        const file = files.find(names.at(files.withIdentity(dir)?.id ?? 0, name).mine);
        return (
          !expects || (hasSameIdentity(file?.mine.attr ?? NO_FILE, expects) && isAsExpected(file, expects))
        );
      })
    );
  }

  private emulate(change: Change, isInDoubt: boolean): Result {
    const { store, layout, facts } = this.parts;
    const time = ('time' in change && change.time) || facts.nextTime();
    const touched = emulate(store, layout, change, { time, account: facts.known.account });
    if (isInDoubt) this.noteDoubts(change, touched);
    const { file, dir, newDir, displaced, copied = 0 } = touched;
    const files = [file, dir, newDir, displaced].map((each) => each && describe(each));
    const { ino, generation, size, mtime } = file.mine.attr;
    const left = { ino, generation, size, mtime };
    const isEmpty = change.kind === 'mkdir';
    return {
      outcome: {
        ...WITHHELD,
        status: 'done',
        left,
        copied,
        isEmpty,
        file: 0,
        dir: 1,
        newDir: 2,
        displaced: 3,
      },
      files,
    };
  }

  /** Notes what the server has if it has made the change, so that the merge does not take that for somebody else's. */
  private noteDoubts(change: Change, { file }: Touched): void {
    const { store } = this.parts;
    const { files, names, contents } = store;
    if (['setattr', 'setXattr', 'removeXattr'].includes(change.kind))
      store.doubtAttributes(file.id, attributePrintsOf(file.mine));
    const places = placesOf(change).map(({ dir, name }) => names.at(files.withIdentity(dir)?.id ?? 0, name));
    for (const { dir, name, mine } of [...places, ...names.of(file.id, 'mine')]) {
      const there = files.find(mine);
      if (there) contents.fold(there);
      const print = printOf(there?.mine);
      if (print !== undefined) store.addDoubt({ dir, name, file: mine, print });
    }
  }
}
