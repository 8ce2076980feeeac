// Decides which batches leave with a sketch in place of their data (see src/delta). A large file starts out whole, with
// a probe beside it now and then, so a file that is all new never waits. Once the server finds a probe, sketches follow.
import { LRUCache } from 'lru-cache';
import { randomBytes } from 'node:crypto';
import { sketchOf } from '../../delta/sketching';
import type { Clock } from '../../platform/clock';
import type { Batch, ChangeOf } from '../../protocol/changes';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import type { Missing } from '../../protocol/messages';
import type { Request } from '../../protocol/operations';
import { type Part, type Upload, type Verdict, bytesOf } from '../../protocol/sketches';
import { AttrFlag, type Target } from '../../protocol/structs';
import type { Node } from '../cache/cache';
import { BACKGROUND, type CallOptions, type Remote } from '../remote/remote';
import { type Run, SketchedBatch, dataOf, runsOf } from './sketched-batch';

const KiB = 1024;
const LEAST_SKETCHED_BYTES = 2 * KiB;
const PROBE = { fromOffset: 128 * KiB, leastBytes: 16 * KiB, mostBytes: 64 * KiB, everyBytes: 256 * KiB };
const MAX_PASSES = 8;
/** The rounds of a pin's delivery come closer together than this. */
const SKETCHING_LASTS_MS = 1000;
/** After so long without a write, a pass has ended. */
const PASS_IDLE_MS = 10_000;
/** The server has to know the link's speed before it copies a large file. Data that was sent whole shows it that. */
const PADDING = { bytes: 128 * KiB, fromFileBytes: 8 * KiB * KiB, lastsMs: 60_000 };
/** Nobody waits for a hint, and it is of no use to another session. */
const HINT: CallOptions = { ...BACKGROUND, onLost: () => undefined };
const NO_DATA = Buffer.alloc(0);

/** One pass of writes over one file. */
interface Pass {
  readonly serial: number;
  readonly path: string;
  outlook: Verdict['outlook'];
  sentBytes: number;
  /** The `sentBytes` at which the next probe may leave. Infinity while one is unanswered. */
  probeAt: number;
  usedAt: number;
  replaces: Target | undefined;
}

export interface Sketched {
  request: Request<'sketchedChange'>;
  onMissing: (missing: Missing) => Buffer;
  /** Call it once the request has its answer, or has failed. */
  onEnded: () => void;
}

export class Sketcher {
  private readonly passes = new LRUCache<string, Pass>({ max: MAX_PASSES });
  /** The files of which the server may have kept a copy, each with how much may be written before that must go. */
  private readonly kept = new LRUCache<Node, { target: Target; roomBytes: number }>({
    max: MAX_PASSES,
    dispose: ({ target }) =>
      void this.sendKeep({ target, keep: false, padding: NO_DATA }, HINT).catch(() => undefined),
  });
  /** The large files that programs have read lately, the latest first. */
  private lately: Node[] = [];
  private serial = 0;
  /** Undefined if the latest data has left whole. */
  private sketchedAt: number | undefined;
  private resumesAt = 0;
  private measured = { at: -Infinity, reconnects: 0 };

  constructor(
    private readonly remote: Remote,
    private readonly clock: Clock,
    private readonly sendKeep: (request: Request<'keep'>, options: CallOptions) => Promise<Verdict>,
  ) {}

  /** Whether the next data is likely to leave as a sketch. */
  get isSketching(): boolean {
    return this.sketchedAt !== undefined && this.clock.now() < this.sketchedAt + SKETCHING_LASTS_MS;
  }

  /** What a program reads, it may write again under another name. */
  onOpenedToRead(node: Node): void {
    if (node.attr.size < LIMITS.leastSourceBytes) return;
    this.lately = [node, ...this.lately.filter((other) => other !== node)].slice(0, LIMITS.suggestions - 1);
  }

  /** Has the server keep the data that a truncation is about to destroy. `isJournalled`: the truncation may be. */
  beforeEmptying(node: Node, isJournalled: boolean): void {
    const { remote, clock, measured } = this;
    const { size, flags } = node.attr;
    const mayAsk =
      size >= LIMITS.leastSourceBytes &&
      (flags & AttrFlag.write) !== 0 &&
      this.isOn &&
      !remote.link.isSilent &&
      !remote.isHeld(node);
    const target = mayAsk ? this.targetOf(node) : undefined;
    if (!target) return;
    const isMeasured =
      clock.now() < measured.at + PADDING.lastsMs && measured.reconnects === remote.link.reconnects;
    const padding = isMeasured || size < PADDING.fromFileBytes ? NO_DATA : randomBytes(PADDING.bytes);
    const pass = this.startPass(target.path);
    this.onSentWhole(padding.length);
    this.kept.set(node, { target, roomBytes: 2 * size });
    // The server keeps the order of requests on one file, but does not know the files of a journal's batch.
    this.awaitVerdict(
      pass,
      this.sendKeep({ target, keep: true, padding }, { ...HINT, independent: !isJournalled }),
      0,
    );
  }

  isKept(node: Node): boolean {
    return this.kept.has(node);
  }

  /** The server no longer needs what the file held before it was emptied. */
  release(node: Node): void {
    this.kept.delete(node);
  }

  /** Undefined if the batch is to leave whole. `replaced` has, for each change, a file that its own is to replace. */
  sketch(batch: Batch, replaced: (Target | undefined)[]): Sketched | undefined {
    const runs = this.remote.has(Feature.deltas) ? runsOf(batch) : [];
    const [at = 0, first] = runs[0]?.writes[0] ?? [];
    const bytes = bytesOf(runs);
    if (!first) return undefined;
    this.sketchedAt = undefined;
    if (bytes < LEAST_SKETCHED_BYTES) return undefined;
    const toProbe = runs.find(
      ({ offset, length }) => offset + length >= PROBE.fromOffset && length >= PROBE.leastBytes,
    );
    const pass = this.passOf(first, toProbe !== undefined);
    if (pass) {
      pass.replaces ??= replaced[at];
      this.onWritten(pass, bytes);
    }
    if (pass?.outlook === 'good' && this.isOn) return this.sketched(batch, runs, pass);
    if (pass?.outlook === 'poor' && this.isOn && toProbe && pass.sentBytes >= pass.probeAt)
      this.probe(toProbe, pass);
    this.onSentWhole(bytes);
    return undefined;
  }

  private get isOn(): boolean {
    return this.remote.has(Feature.deltas) && this.clock.now() >= this.resumesAt;
  }

  private passOf({ file, offset }: ChangeOf<'write'>, mayStart: boolean): Pass | undefined {
    const { remote, passes } = this;
    if (passes.size === 0 && !mayStart) return undefined;
    const node = file.path === '' ? remote.files.nodeWith(file.handle) : undefined;
    const path = node ? (remote.pathOf(node) ?? `#${node.id}`) : file.path;
    const pass = passes.get(path);
    // A program may take long to begin a file that it has emptied.
    if (pass && (pass.sentBytes === 0 || (offset > 0 && this.clock.now() < pass.usedAt + PASS_IDLE_MS)))
      return pass;
    passes.delete(path);
    return mayStart ? this.startPass(path) : undefined;
  }

  private startPass(path: string): Pass {
    const serial = (this.serial = (this.serial + 1) >>> 0);
    const pass: Pass = {
      serial,
      path,
      outlook: 'poor',
      sentBytes: 0,
      probeAt: 0,
      usedAt: 0,
      replaces: undefined,
    };
    this.passes.set(path, pass);
    return pass;
  }

  private onWritten(pass: Pass, bytes: number): void {
    pass.sentBytes += bytes;
    pass.usedAt = this.clock.now();
    for (const [node, copy] of [...this.kept])
      if (copy.target.path === pass.path && (copy.roomBytes -= bytes) < 0) this.release(node);
  }

  private onSentWhole(bytes: number): void {
    if (bytes >= PADDING.bytes / 2)
      this.measured = { at: this.clock.now(), reconnects: this.remote.link.reconnects };
  }

  private onVerdict(pass: Pass, { outlook, pauseMs }: Verdict): void {
    pass.outlook = outlook;
    this.resumesAt = this.clock.now() + pauseMs;
  }

  private probe(run: Run, pass: Pass): void {
    const data = Buffer.concat(dataOf(run), Math.min(run.length, PROBE.mostBytes));
    const upload = this.uploadOf(pass, sketchOf(data, run.offset));
    const verdict = this.remote.send('probe', { upload }, (reply) => reply.verdict, HINT);
    this.awaitVerdict(pass, verdict, pass.sentBytes + PROBE.everyBytes);
  }

  /** No probe leaves meanwhile. One that overtook a `keep` would miss the copy. */
  private awaitVerdict(pass: Pass, verdict: Promise<Verdict>, nextProbeAt: number): void {
    pass.probeAt = Infinity;
    void verdict
      .then(
        (given) => this.onVerdict(pass, given),
        () => undefined,
      )
      .then(() => (pass.probeAt = nextProbeAt));
  }

  private sketched(batch: Batch, runs: Run[], pass: Pass): Sketched {
    const sketched = new SketchedBatch(batch, runs);
    const { entries, omitted, parts } = sketched;
    this.sketchedAt = this.clock.now();
    return {
      request: { ...batch, entries, omitted, upload: this.uploadOf(pass, parts) },
      onMissing: (missing) => {
        this.onVerdict(pass, missing.verdict);
        return sketched.supply(missing.parts);
      },
      onEnded: () => sketched.release(),
    };
  }

  private uploadOf({ serial, path, replaces }: Pass, parts: Part[]): Upload {
    const suggestions = [replaces, ...this.lately.map((node) => this.targetOf(node))];
    return { serial, path, suggestions: suggestions.filter((target) => target !== undefined), parts };
  }

  /** Undefined unless the server has the file under a known name. */
  private targetOf(node: Node): Target | undefined {
    const path = node.isUnmade ? undefined : this.remote.pathOnServerOf(node);
    const { ino, generation } = node.attr;
    return path === undefined || path.length > LIMITS.pathBytes
      ? undefined
      : { handle: 0, path, ino, generation };
  }
}
