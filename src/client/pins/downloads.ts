// Fetches the data of the server's versions: small files in batches, and each large one by block-download.ts. What the
// store has already does not cross the link. A version replaces the older one only once it is whole.
import type { Clock } from '../../platform/clock';
import { giveBack } from '../../protocol/buffer-pool';
import { digestOf } from '../../protocol/digest';
import { ProtocolError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { type Attr, AttrFlag, type Target, XATTR_PREFIX, isRegular } from '../../protocol/structs';
import { BLOCK_BYTES, SMALL_FILE_BYTES, blocksIn, sameSizeAndMtime } from '../cache/cache';
import {
  NO_BLOCKS,
  type PinStore,
  State,
  type StoredFile,
  type Version,
  latestOf,
} from '../pin-store/pin-store';
import { BACKGROUND, type Remote } from '../remote/remote';
import { BlockDownload } from './block-download';
import { Setback, isAboutOneFile } from './failures';
import type { Follower } from './follower';
import type { Pace } from './pace';
import { type ServerTree, lasting } from './server-tree';

const LARGE_FILES_AT_ONCE = 4;
/** A file that keeps changing gets this many times as long to rest as its last download took. */
const REST_FACTOR = 4;
const REST_AFTER_FAILURE_MS = 1000;
const LONGEST_REST_MS = 5 * 60_000;

interface Small {
  id: number;
  target: Target;
  /** An earlier version of the same size. */
  offered: Buffer | undefined;
}

interface Bounds {
  /** About how long it may take. */
  forMs?: number;
  /** The pins whose first download is left for later. */
  unfilled?: number[];
}

export class Downloads {
  private readonly underWay = new Set<Promise<void>>();
  private readonly resting = new Map<number, { until: number; forMs: number }>();
  private largeFiles = 0;
  /** Whether any new file takes the name of a stored one. None does while a pin is first filled. */
  private mayReplace = false;
  private failure: Error | undefined;

  constructor(
    private readonly store: PinStore,
    private readonly tree: ServerTree,
    private readonly follower: Follower,
    private readonly remote: Remote,
    private readonly pace: Pace,
    private readonly clock: Clock,
  ) {}

  /** When the next file that is resting may be fetched. */
  get nextDueAt(): number {
    const now = this.clock.now();
    let next = Infinity;
    for (const [id, { until, forMs }] of this.resting) {
      if (until > now) next = Math.min(next, until);
      else if (until + forMs < now) this.resting.delete(id);
    }
    return next;
  }

  /** Fetches the wanted files that `admits` accepts. Returns whether there were any. */
  async fetch(
    admits: (file: StoredFile) => boolean,
    { forMs = Infinity, unfilled }: Bounds,
  ): Promise<boolean> {
    const { store, clock, pace } = this;
    const endsAt = clock.now() + forMs;
    this.mayReplace = store.names.hasChanges('theirs');
    let [batch, bytes, hasFetched]: [Small[], number, boolean] = [[], 0, false];
    const sendBatch = (): void => {
      if (batch.length > 0) this.start(this.fetchSmall(batch, bytes));
      [batch, bytes] = [[], 0];
    };
    for (const file of store.files.listed('wanted', unfilled)) {
      const isResting = (this.resting.get(file.id)?.until ?? 0) > clock.now();
      const target = isResting || !admits(file) ? undefined : this.targetOf(file);
      if (!target) continue;
      hasFetched = true;
      const { size, mode, flags } = latestOf(file).attr;
      if (isRegular(mode) && size <= SMALL_FILE_BYTES && !(flags & AttrFlag.hasXattrs)) {
        if (bytes + size > Math.min(SMALL_FILE_BYTES, pace.requestBytes)) sendBatch();
        bytes += size;
        if (
          batch.push({ id: file.id, target, offered: this.earlierVersionOf(file) }) === LIMITS.filesPerFetch
        )
          sendBatch();
      } else {
        this.largeFiles++;
        this.start(this.fetchAlone(file.id, target).finally(() => this.largeFiles--));
      }
      while (this.largeFiles >= LARGE_FILES_AT_ONCE) await Promise.race(this.underWay);
      for (let hold; (hold = pace.hold());) await hold;
      if (store.databases.cache.checkpoint) await store.databases.cache.checkpoint;
      if (this.failure || clock.now() > endsAt) break;
    }
    sendBatch();
    await Promise.all(this.underWay);
    const { failure } = this;
    this.failure = undefined;
    if (failure) throw failure;
    return hasFetched;
  }

  private start(work: Promise<void>): void {
    const ended = work
      .catch((error: Error) => void (this.failure ??= error))
      .then(() => void this.underWay.delete(ended));
    this.underWay.add(ended);
  }

  /** A file that the server no longer has is no longer wanted. */
  private targetOf(file: StoredFile): Target | undefined {
    const target = this.tree.targetOf(file);
    if (!target && file.state & State.unnamed)
      this.store.transactions.lazily(() => this.store.files.save(file, 0, State.wanted));
    return target;
  }

  /** The file itself or, if it is new, the one that it replaces. */
  private predecessorOf(file: StoredFile): StoredFile | undefined {
    const { files, names } = this.store;
    if (!(file.state & State.lacking)) return file;
    if (!this.mayReplace) return undefined;
    const replaced = names.of(file.id, 'theirs').flatMap(({ mine, base }) => files.find(mine || base) ?? []);
    return replaced.find(({ state, mine }) => isRegular(mine.attr.mode) && !(state & State.lacking));
  }

  private earlierVersionOf(file: StoredFile): Buffer | undefined {
    const earlier = this.predecessorOf(file);
    const { size } = latestOf(file).attr;
    try {
      return earlier?.mine.attr.size === size ? this.store.contents.read(earlier, 0, size) : undefined;
    } catch {
      return undefined;
    }
  }

  private async fetchSmall(batch: Small[], bytes: number): Promise<void> {
    const files = batch.map(({ target, offered }) => ({ target, unless: offered ? digestOf(offered) : '' }));
    const record = ({ files: found }: Reply<'fetch'>): Small[] => {
      if (found.length !== batch.length) throw new ProtocolError('a fetch returned what was not asked');
      this.store.transactions.lazily(() => {
        for (const [at, { id, offered }] of batch.entries()) {
          const { attr, data } = found[at] ?? {};
          const whole = attr && attr.flags & AttrFlag.sameData ? offered : data;
          if (attr && whole) this.recordWhole(id, attr, whole);
        }
      });
      const data = found.find((file) => file?.data.length)?.data;
      if (data) giveBack(data);
      return batch.filter((_, at) => !found[at]);
    };
    const request = this.remote.send('fetch', { files }, record, BACKGROUND);
    for (const { id, target } of await this.pace.track(bytes, request)) await this.fetchAlone(id, target);
  }

  private recordWhole(id: number, attr: Attr, data: Buffer): void {
    const { files, blocks } = this.store;
    const file = files.find(id);
    if (!file || attr.flags & AttrFlag.hasXattrs)
      return file && this.tree.recordVersion(file, attr, 'listing');
    if (data.length !== attr.size) throw new ProtocolError('a fetch returned part of a file');
    const owner = this.tree.hasNothingToMerge(file) ? id : -id;
    blocks.removeFrom(-id, 0);
    let sum = NO_BLOCKS;
    for (const at of blocksIn(data.length))
      sum = blocks.add(owner, at, data.subarray(at * BLOCK_BYTES, (at + 1) * BLOCK_BYTES), false, sum);
    this.onArrived(file, { attr: lasting(attr), sum, xattrs: [] });
  }

  private async fetchAlone(id: number, target: Target): Promise<void> {
    const startedAt = this.clock.now();
    try {
      const isWhole = await this.download(id, target);
      const tookMs = this.clock.now() - startedAt;
      if (isWhole) this.rest(id, REST_FACTOR * tookMs);
      else this.restAfterFailure(id, REST_FACTOR * tookMs);
    } catch (error) {
      if (!isAboutOneFile(error)) throw error;
      const { files, names, transactions } = this.store;
      const file = files.find(id);
      if (file && error.code === 'EACCES')
        return transactions.lazily(() => files.save(file, State.unreadable, State.wanted));
      for (const { dir } of names.of(id, 'theirs')) this.follower.visit(dir, true);
      this.restAfterFailure(id, REST_AFTER_FAILURE_MS);
    }
  }

  private rest(id: number, wantedMs: number): void {
    const forMs = Math.min(wantedMs, LONGEST_REST_MS);
    this.resting.set(id, { until: this.clock.now() + forMs, forMs });
  }

  private restAfterFailure(id: number, leastMs: number): void {
    this.rest(id, Math.max(2 * (this.resting.get(id)?.forMs ?? 0), leastMs));
  }

  /** False if the file has changed meanwhile. The blocks then stay, for the next try to offer. */
  private async download(id: number, target: Target): Promise<boolean> {
    const { remote, store } = this;
    const { losses } = store.transactions;
    const describe = <T>(record: (attr: Attr) => T): Promise<T> =>
      remote.send('getattr', { target }, ({ attr }) => record(attr), BACKGROUND);
    const before = await describe((attr) => attr);
    const xattrs = before.flags & AttrFlag.hasXattrs ? await this.fetchXattrs(target) : [];
    if (isRegular(before.mode)) await this.fetchBlocks(id, target, before.size);
    return describe((attr) =>
      store.transactions.lazily(() => {
        const file = store.files.find(id);
        if (store.transactions.losses !== losses) throw new Setback();
        if (!file) return true;
        // A log that grows all the time is still of use up to where it was read.
        const isUsable =
          sameSizeAndMtime(before, attr) || (attr.size > before.size && file.state & State.lacking);
        if (isUsable) {
          store.blocks.removeFrom(-id, Math.ceil(before.size / BLOCK_BYTES));
          const sum = store.blocks.sumOf(-id);
          if (this.tree.hasNothingToMerge(file)) store.blocks.takeArrived(id);
          this.onArrived(file, { attr: lasting(before), sum, xattrs });
        }
        this.tree.recordVersion(file, attr, 'listing');
        return !(file.state & State.wanted);
      }),
    );
  }

  private async fetchXattrs(target: Target): Promise<Version['xattrs']> {
    const { remote } = this;
    const names = await remote.send('listXattrs', { target }, (reply) => reply.names, BACKGROUND);
    const fetchOne = (name: string) =>
      remote.send(
        'getXattr',
        { target, name },
        ({ value }) => ({ name, value: value.toString('latin1') }),
        BACKGROUND,
      );
    return Promise.all(names.filter((name) => name.startsWith(XATTR_PREFIX)).map(fetchOne));
  }

  private fetchBlocks(id: number, target: Target, size: number): Promise<void> {
    const { store, remote, pace } = this;
    const file = store.files.find(id);
    return new BlockDownload({ store, remote, pace }, id, file && this.predecessorOf(file)?.id, size).run(
      target,
    );
  }

  private onArrived(file: StoredFile, version: Version): void {
    const done = State.wanted | State.unconfirmed | State.unreadable;
    if (!this.tree.hasNothingToMerge(file)) {
      file.theirs = version;
      return this.store.files.save(file, State.arrived, done);
    }
    file.mine = file.base = version;
    file.theirs = undefined;
    this.store.files.save(file, 0, done | State.lacking | State.arrived);
  }
}
