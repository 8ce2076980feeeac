// This folder owns sending only what has changed, in both directions. The end that has new data sends a sketch of it. The
// other end looks for the sketch's parts in files that it has, called sources, and asks for the rest. This file looks.
//
// It first tries right after the last part that it found, which is nearly always right and costs one digest. Only after
// a miss does it scan the sources for landmarks, outwards from there, for as long as effort.ts allows.
//
// The trade-off: no file is hashed ahead and no index is stored, so there is no wait and nothing to keep current. In
// return, data that has moved a long way is found only after some of it has been sent.
import { LRUCache } from 'lru-cache';
import { Limiter } from '../platform/limiter';
import { giveBack } from '../protocol/buffer-pool';
import { LIMITS, blockAt } from '../protocol/limits';
import type { Effort } from './effort';
import { LANDMARKS_PER_BLOCK, LandmarkIndex, landmarksIn } from './landmarks';
import { type Piece, isRight } from './sketching';

const { blockBytes: BLOCK_BYTES } = LIMITS;
export const MAX_SOURCES = 6;
const HELD_BLOCKS = 16;
const BLOCKS_AHEAD = 8;
const REMEMBERED_SCANS = 4096;
/** After this many bytes in a row that were not found, data crosses whole until a probe is found. */
const LOST_AFTER_BYTES = 256 * 1024;
const PROBE_MS = 50;
const UNPROVEN_SHARE = 0.05;

/** It may change or fail at any time, since all that is taken from it is checked. */
export interface Source {
  /** As far as it is worth scanning. */
  size: number;
  /** Never rejects. The finder may give the block back to the pool. */
  read(index: number): Promise<Buffer | undefined>;
}

/** Where to look for a part: in that source, at the part's own offset plus `shift`. */
interface Lead {
  source: number;
  shift: number;
}

/** One number for a source and a position in it. */
const placeOf = (source: number, position: number): number => position * MAX_SOURCES + source;

export class Finder {
  private readonly sources: Source[] = [];
  private lead: Lead = { source: 0, shift: 0 };
  private missedBytes: number;
  private index: LandmarkIndex | undefined;
  private readonly scanned = new Set<number>();
  /** For each source: where its scan has got to, and how many blocks it has left. */
  private readonly sweeps: { next: number; left: number }[] = [];
  private readonly blocks = new LRUCache<number, Promise<Buffer | undefined>>({
    max: HELD_BLOCKS,
    dispose: (block) => void block.then((data) => data && giveBack(data)),
  });
  private readonly turns = new Limiter(1);
  private readBytes = 0;
  private foundBytes = 0;
  private isClosed = false;

  /** `isHopeful`: the first source is taken to have the data, without a probe. */
  constructor(
    private readonly effort: Effort,
    isHopeful = false,
  ) {
    this.missedBytes = isHopeful ? 0 : Infinity;
  }

  get sourceCount(): number {
    return this.sources.length;
  }

  /** Whether the next data should come as a sketch. */
  get wantsSketches(): boolean {
    return this.missedBytes < LOST_AFTER_BYTES && this.effort.isWorthwhile;
  }

  /** Whether the last part was found anywhere but at its own offset in the first source. */
  get isShifted(): boolean {
    return this.lead.source !== 0 || this.lead.shift !== 0;
  }

  /** The likeliest source comes first. */
  add(source: Source): void {
    if (this.sources.length < MAX_SOURCES) this.sources.push(source);
  }

  /** Searches that still wait for their turn find nothing. */
  close(): void {
    this.isClosed = true;
  }

  /** Fills the pieces that it finds, and returns the others. `sketchMs` is what their sketch took to make. */
  find(pieces: Piece[], sketchMs = 0): Promise<Piece[]> {
    return this.takeTurn(pieces, false, sketchMs);
  }

  /** For data that crosses the link anyway: it only finds out whether sketches would pay. */
  async probe(pieces: Piece[]): Promise<void> {
    await this.takeTurn(pieces, true, 0);
  }

  private takeTurn(pieces: Piece[], isProbe: boolean, sketchMs: number): Promise<Piece[]> {
    const { effort } = this;
    return this.turns.run(async () => {
      if (this.isClosed) return pieces;
      const [startedAt, readBefore] = [effort.clock.now(), this.readBytes];
      // Half, so that what a search finds can still be used.
      const latest = startedAt + Math.min(effort.spareMs / 2, PROBE_MS);
      const missing: Piece[] = [];
      let savedBytes = 0;
      for (const piece of pieces) {
        const { length } = piece.part;
        // While the other end waits, no search takes longer than sending the part would, and far less for a file that
        // may be all new.
        const mostMs = effort.linkMsFor(length) * (this.foundBytes > 0 ? 1 : UNPROVEN_SHARE);
        const until = isProbe ? latest : Math.min(effort.clock.now() + mostMs, latest);
        const isFound = (await this.tryAt(this.lead, piece)) || (await this.search(piece, until));
        this.missedBytes = isFound ? 0 : this.missedBytes + length;
        if (!isFound) missing.push(piece);
        else if (!isProbe) savedBytes += length;
      }
      const tookMs = effort.clock.now() - startedAt + sketchMs;
      effort.record({ tookMs, readBytes: this.readBytes - readBefore, savedBytes });
      return missing;
    });
  }

  private async tryAt(lead: Lead, piece: Piece): Promise<boolean> {
    const start = piece.part.offset + lead.shift;
    for (let filled = 0; filled < piece.data.length;) {
      const block = start < 0 ? undefined : await this.blockOf(lead.source, blockAt(start + filled));
      const from = (start + filled) % BLOCK_BYTES;
      if (!block || from >= block.length) return false;
      filled += block.copy(piece.data, filled, from);
    }
    if (!isRight(piece)) return false;
    this.lead = lead;
    // Reading ahead grows with success, since a slow disk would spend long on it for a mere probe.
    this.foundBytes += piece.data.length;
    const blocksAhead = Math.min(blockAt(this.foundBytes) / 2, BLOCKS_AHEAD);
    for (let ahead = 1; ahead <= blocksAhead; ahead++) void this.blockOf(lead.source, blockAt(start) + ahead);
    return true;
  }

  private async search(piece: Piece, until: number): Promise<boolean> {
    const { offset, mark, markAt } = piece.part;
    if (markAt === 0) return false;
    const index = (this.index ??= new LandmarkIndex(this.sources.reduce((sum, { size }) => sum + size, 0)));
    // The nearest come first even if the landmark is known, because data that repeats has it in several places.
    const expected = blockAt(offset + this.lead.shift);
    for (const block of [expected - 1, expected + 1, expected])
      await this.scan(this.lead.source, block, index);
    for (const [source, block] of this.furtherOut(blockAt(offset), expected)) {
      if (index.get(mark) || this.effort.clock.now() > until) break;
      await this.scan(source, block, index);
    }
    const place = index.get(mark);
    if (!place) return false;
    const lead = { source: place % MAX_SOURCES, shift: Math.floor(place / MAX_SOURCES) - markAt - offset };
    return (lead.source !== this.lead.source || lead.shift !== this.lead.shift) && this.tryAt(lead, piece);
  }

  /** Each source near the part's own block. Then all of them in turn, from the first miss to their end and round. */
  private *furtherOut(own: number, expected: number): Generator<[source: number, block: number]> {
    for (const source of this.sources.keys()) for (const block of [own, own - 1]) yield [source, block];
    for (let hasMore = true; hasMore;) {
      hasMore = false;
      for (const [source, { size }] of this.sources.entries()) {
        const blocks = Math.ceil(size / BLOCK_BYTES);
        const sweep = (this.sweeps[source] ??= { next: Math.max(expected, 0), left: blocks });
        if (sweep.left === 0) continue;
        yield [source, sweep.next % blocks];
        sweep.next++;
        sweep.left--;
        hasMore = true;
      }
    }
  }

  private async scan(source: number, block: number, index: LandmarkIndex): Promise<void> {
    const { scanned } = this;
    if (block < 0 || scanned.has(placeOf(source, block))) return;
    if (scanned.size === REMEMBERED_SCANS) scanned.clear();
    scanned.add(placeOf(source, block));
    const data = await this.blockOf(source, block);
    for (const { mark, at } of data ? landmarksIn(data, LANDMARKS_PER_BLOCK) : [])
      index.set(mark, placeOf(source, block * BLOCK_BYTES + at));
  }

  /** The block is valid until the next call. */
  private blockOf(source: number, index: number): Promise<Buffer | undefined> | undefined {
    const held = this.blocks.get(placeOf(source, index));
    const block = held ?? this.sources[source]?.read(index);
    if (held || !block) return block;
    this.blocks.set(placeOf(source, index), block);
    this.readBytes += BLOCK_BYTES;
    return block;
  }
}
