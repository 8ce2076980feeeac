// Fetches the blocks of the server's version of one file. What the store has at the same place is offered by its digest.
// A block that differs is rebuilt from an earlier version or a likely neighbour (see src/delta), or else comes whole.
import { Finder, MAX_SOURCES } from '../../delta/finder';
import { likeliest } from '../../delta/likeness';
import { checkedSketch, probeFor, rebuild, unlessUnsupported } from '../../delta/rebuilding';
import { giveBack } from '../../protocol/buffer-pool';
import { digestOf } from '../../protocol/digest';
import { FsError, ProtocolError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { OpenFlag, type Target, isRegular } from '../../protocol/structs';
import { BLOCK_BYTES } from '../cache/cache';
import { NO_BLOCKS, type PinStore, State, type StoredName } from '../pin-store/pin-store';
import { BACKGROUND, type Remote } from '../remote/remote';
import type { Pace } from './pace';

const QUIETLY = OpenFlag.read | OpenFlag.noAccessTime;
const LISTED_NAMES = 2048;
const EXAMINED_NAMES = 64;

export interface DownloadParts {
  store: PinStore;
  remote: Remote;
  pace: Pace;
}

interface Offer {
  data: Buffer;
  digest: string;
}

/** The store leaves out the zeros at a block's end. */
const padded = (stored: Buffer, length: number): Buffer =>
  stored.length === length ? stored : Buffer.concat([stored], length);

export class BlockDownload {
  private readonly handle: number;
  private readonly finder: Finder | undefined;
  private readonly sources = new Set<number>();
  private probing: Promise<void> | undefined;

  /** `earlier` is the stored file that has the last version, if any does. */
  constructor(
    private readonly parts: DownloadParts,
    private readonly id: number,
    private readonly earlier: number | undefined,
    private readonly size: number,
  ) {
    const { remote } = parts;
    this.handle = remote.newHandle();
    if (size < LIMITS.leastSourceBytes || !remote.has(Feature.deltas)) return;
    this.finder = new Finder(remote.effort, earlier !== undefined);
    if (earlier !== undefined) this.addSource(earlier);
  }

  async run(target: Target): Promise<void> {
    const { remote, pace, store } = this.parts;
    const { handle, size, finder } = this;
    const reads = new Set<Promise<void>>();
    let failure: Error | undefined;
    try {
      const request = { target, handle, flags: QUIETLY, readLength: 0, unless: undefined };
      await remote.send('open', request, () => undefined, BACKGROUND);
      if (finder && remote.effort.isWorthwhile) this.addNeighbours();
      for (let at = 0; at * BLOCK_BYTES < size && !failure; at++) {
        const length = Math.min(size - at * BLOCK_BYTES, BLOCK_BYTES);
        for (let hold; (hold = pace.hold(finder?.wantsSketches));) await hold;
        const sketching = finder?.wantsSketches ? finder : undefined;
        const transfer = sketching ? this.rebuild(at, length, sketching) : this.fetch(at, length);
        const read = pace
          .track(length, transfer, sketching !== undefined)
          .catch((error: Error) => void (failure ??= error))
          .then(() => void reads.delete(read));
        reads.add(read);
        // The first block shows whether the rest need come at all.
        if (at === 0 && finder && !sketching && remote.effort.isWorthwhile)
          await read.then(() => this.probing);
        await store.databases.cache.checkpoint;
      }
      await Promise.all(reads);
      if (failure) throw failure;
    } finally {
      finder?.close();
      remote.closeHandle(handle);
    }
  }

  private fetch(at: number, length: number): Promise<void> {
    const offer = this.offerFor(at, length);
    const request = { handle: this.handle, offset: at * BLOCK_BYTES, length, unless: offer?.digest ?? '' };
    const record = ({ same, data }: Reply<'reread'>): void => {
      if (data.length > length || (same && !offer))
        throw new ProtocolError('a read returned what was not asked');
      if (!same) this.probe(at, data);
      this.record(at, same && offer ? offer.data : data);
    };
    return this.parts.remote.send('reread', request, record, BACKGROUND);
  }

  private async rebuild(at: number, length: number, finder: Finder): Promise<void> {
    const { remote, pace } = this.parts;
    const { handle } = this;
    const offset = at * BLOCK_BYTES;
    // Once the data has shifted, only what an earlier try has fetched is worth offering.
    const offer = this.offerFor(at, length, finder.isShifted);
    const request = { handle, offset, length, unless: offer?.digest ?? '' };
    const sketch = await remote
      .send(
        'sketch',
        request,
        (reply) => checkedSketch(reply, offset, length, offer !== undefined),
        BACKGROUND,
      )
      .catch(unlessUnsupported);
    const readMissing = (from: number, bytes: number): Promise<Buffer> =>
      pace.linkWindow.run(bytes, () =>
        remote.send('read', { handle, offset: from, length: bytes }, ({ data }) => data, BACKGROUND),
      );
    const data = sketch?.same ? offer?.data : sketch && (await rebuild(finder, sketch, readMissing));
    return data ? this.record(at, data) : this.fetch(at, length);
  }

  private offerFor(at: number, length: number, isOnlyArrived = false): Offer | undefined {
    const { blocks } = this.parts.store;
    const earlier = isOnlyArrived ? undefined : this.earlier;
    const row = blocks.row(-this.id, at) ?? (earlier ? blocks.row(earlier, at) : undefined);
    const stored = row && blocks.load(row);
    const data = stored && padded(stored, length);
    return data && { data, digest: data === stored ? row.digest.toString('latin1') : digestOf(data) };
  }

  private record(at: number, data: Buffer): void {
    const { blocks, files, transactions } = this.parts.store;
    if (!files.find(this.id)) throw new FsError('ENOENT');
    transactions.lazily(() => blocks.put(-this.id, at, data, false, NO_BLOCKS));
    giveBack(data);
  }

  /** A block that has come whole may show where the next ones can be found: a copy has it too, or a neighbour. */
  private probe(at: number, data: Buffer): void {
    const { finder } = this;
    const { store, remote } = this.parts;
    if (!finder || finder.wantsSketches || this.probing || !remote.effort.isWorthwhile) return;
    const pieces = remote.effort.charged(() => {
      const [owner] = store.blocks.ownersOf(Buffer.from(digestOf(data), 'latin1')).filter((id) => id > 0);
      if (owner) this.addSource(owner);
      return finder.sourceCount > 0 ? probeFor(data, at * BLOCK_BYTES) : undefined;
    });
    this.probing = pieces && finder.probe(pieces).then(() => (this.probing = undefined));
  }

  /** A program on the server may be writing the file under a temporary name. It leaves room for the source of a copy. */
  private addNeighbours(): void {
    const { store, remote } = this.parts;
    const [own] = store.names.of(this.id, 'theirs');
    remote.effort.charged(() => {
      const names: StoredName[] = [];
      for (const name of own ? store.names.in(own.dir) : []) if (names.push(name) === LISTED_NAMES) break;
      for (const [{ mine, base }] of likeliest(own?.name ?? '', names, EXAMINED_NAMES))
        if (this.sources.size < MAX_SOURCES - 2) this.addSource(mine || base);
    });
  }

  private addSource(id: number): void {
    const file = this.sources.has(id) ? undefined : this.parts.store.files.find(id);
    if (!file || file.state & State.lacking || !isRegular(file.mine.attr.mode)) return;
    const { size } = file.mine.attr;
    if (size < LIMITS.leastSourceBytes && id !== this.earlier) return;
    this.sources.add(id);
    this.finder?.add({ size, read: (index) => this.blockOf(id, index, size) });
  }

  private async blockOf(id: number, index: number, size: number): Promise<Buffer | undefined> {
    const { store, remote } = this.parts;
    const length = Math.min(size - index * BLOCK_BYTES, BLOCK_BYTES);
    // The store is read on this thread, so programs' calls get their turn between two blocks.
    await new Promise<void>((resolve) => remote.effort.clock.setImmediate(resolve));
    try {
      const row = store.blocks.row(id, index);
      const stored = row ? store.blocks.load(row) : Buffer.alloc(0);
      return stored && length > 0 ? padded(stored, length) : undefined;
    } catch {
      return undefined;
    }
  }
}
