// This folder owns `writeBack`. A change that the cache shows will succeed is written to the journal, laid over the
// cache and queued, and its call returns. Nobody waits for its outcome.
//
// The trade-off: a change costs no round trip, but the server may yet refuse it. It is then too late to tell
// its program, so the data is rescued and the refusal is reported to whoever syncs next.
import type { Timer } from '../../../platform/clock';
import { causeOf, isFull } from '../../../platform/libc';
import { NO_CHANGES } from '../../../protocol/changes';
import type { Time } from '../../../protocol/codec';
import { FsError } from '../../../protocol/errors';
import { Feature } from '../../../protocol/features';
import { BrokenInvariant } from '../../../protocol/invariants';
import { LIMITS } from '../../../protocol/limits';
import { looksLikeLock } from '../../../protocol/lock-names';
import { type Attr, OpenFlag, type Owner } from '../../../protocol/structs';
import {
  type Cache,
  type PredictableChange,
  type Layer,
  type LocalChange,
  type Made,
  type Node,
  joined,
  nodesChangedBy,
  sizeSetBy,
} from '../../cache/cache';
import type { Journal } from '../../journal/journal';
import type { WaitingChanges } from '../waiting-changes';
import { Backlog, type Queued, type Settled } from './backlog';
import { Delivery, type Pipeline } from './delivery';
import { RefusalGuard, isHalt } from './refusal-guard';
import { RenameTracker } from './rename-tracker';
import type { Cause, History } from './history';
import { Predictor } from './predictor';
import { parentOf, recordOf, withTime } from './recording';
import { rootOf } from './recovery';
import { type Refusals, errorOf } from './refusals';
import { ServerState } from './server-state';
import type { StandIn } from '../../remote/stand-in';
import { handOverBacklog } from '../hand-over';

const EMPTYING = { ...NO_CHANGES, size: 0 };
/** On a working link, the backlog may exceed the send window by this much before programs are slowed down. */
const SLACK_BYTES = 128 * 1024;

export function noJournal(cause: string): string {
  const cure = isFull({ code: cause }) ? 'make room in stateDir' : 'check the disk of stateDir';
  return `cannot write the journal (${cause}), so changes wait for the server: ${cure}`;
}

export class WriteBack {
  readonly server: ServerState;
  readonly backlog: Backlog;
  readonly refusalGuard: RefusalGuard;
  readonly delivery: Delivery<Queued>;
  private readonly predictor: Predictor;
  private readonly renameTracker: RenameTracker;
  private readonly layers = new Map<number, Layer>();
  private readonly histories = new WeakMap<Node, History>();
  private readonly tidying: Pick<Timer, 'close'>;
  /** Files with a refused change, whose later changes are still unanswered. */
  private readonly failing = new Set<History>();
  /** The export's new root, until the journal is relabelled with it. No change is journalled meanwhile. */
  private nextRoot: string | undefined;
  private hasEnded = false;
  private pacedBytes = 0;
  private lastCleanUp = 0;
  private journalProblem: string | null = null;
  private isSyncFailing = false;
  private loggedProblem: string | undefined;

  constructor(
    private readonly cache: Cache,
    private readonly pipeline: Pipeline,
    waiting: WaitingChanges,
    private readonly refusals: Refusals,
    journal: Journal,
  ) {
    const { remote, clock, log } = pipeline;
    this.backlog = new Backlog(journal);
    this.refusalGuard = new RefusalGuard(cache, log);
    this.renameTracker = new RenameTracker(remote, this.backlog, this.layers);
    this.delivery = new Delivery(
      this.backlog,
      pipeline,
      (...answer) => this.onSettled(...answer),
      this.renameTracker,
    );
    this.server = new ServerState(cache, remote, this.backlog, clock);
    this.predictor = new Predictor(cache, remote, waiting, this.server);
    this.tidying = remote.link.pulse.add(() => this.tidy());
  }

  /** Why changes wait for the server, with the cure. */
  get problem(): string | null {
    return this.delivery.problem ?? this.journalProblem;
  }

  /** Whether any change may return early now. */
  private get isOpen(): boolean {
    const { length, bytes } = this.backlog;
    const hasRoom = length < LIMITS.backlogChanges && bytes < LIMITS.backlogBytes;
    // The journal cannot free the data of a failed rescue, nor any later record, so it would grow without bound.
    const isJournalStuck = this.refusals.failing > 0 && this.backlog.journal.isTurnOverdue;
    return (
      hasRoom &&
      !isJournalStuck &&
      !this.isSyncFailing &&
      this.delivery.hasLedger &&
      this.delivery.problem === null &&
      !this.hasEnded &&
      this.nextRoot === undefined &&
      this.pipeline.remote.has(Feature.writeBack)
    );
  }

  onNewSession(account: Owner, otherFiles: string | undefined): void {
    this.predictor.account = { uid: account.uid, gid: account.gid };
    this.renameTracker.onNewSession();
    if (otherFiles !== undefined) {
      this.nextRoot = rootOf('', otherFiles);
      this.delivery.refuseAll(new FsError('ENODEV'));
    }
    void this.delivery.reserveIfDue();
  }

  /** Journals the change if it is predicted to succeed. Otherwise it has no effect, and returns undefined. */
  accept(change: LocalChange): Made | undefined {
    if (!this.isOpen || !this.predictor.predictsSuccess(change)) return undefined;
    if (change.kind !== 'open') return this.journal(change);
    const { file, flags } = change;
    return flags & OpenFlag.truncate
      ? this.journal({ kind: 'setattr', file, ...EMPTYING })
      : { node: file.node };
  }

  /**
   * Back pressure: delays the caller so that the server stays about a round trip behind while the link works. After an
   * outage, a caller waits only until twice as many bytes as it added have left the backlog.
   */
  pace(): Promise<void> | undefined {
    const { backlog } = this;
    const { link } = this.pipeline.remote;
    const { window } = this.pipeline.queue;
    const goal = backlog.settledBytes + 2 * (backlog.acceptedBytes - this.pacedBytes);
    this.pacedBytes = backlog.acceptedBytes;
    const mayGoOn = (): boolean =>
      backlog.bytes <= window.size + SLACK_BYTES || backlog.settledBytes >= goal || link.isSilent;
    return mayGoOn() ? undefined : this.pipeline.progress.until(mayGoOn, true);
  }

  /**
   * Waits for that change's outcome. Undefined if it has one. Fails if the server stays away, unless `patient`.
   * A call `about` a node does not wait while the pins answer for that.
   */
  untilAnswered(number = this.backlog.last, patient = false, about?: Node): Promise<void> | undefined {
    const isDone = (): boolean =>
      number <= this.backlog.settled || (about !== undefined && this.pipeline.remote.isHeld(about));
    if (isDone()) return undefined;
    this.pipeline.queue.flush();
    return this.pipeline.progress.until(isDone, patient);
  }

  /** The pin store makes the backlog's changes in the pins, and its outcomes lift their layers. */
  handOver(standIn: StandIn): void {
    const { remote, progress, clock } = this.pipeline;
    const results = handOverBacklog(this.backlog, standIn, remote.link.lastConnectedAt);
    for (const [number, { outcome, files }] of results) {
      const layer = this.layers.get(number);
      this.layers.delete(number);
      if (!layer) continue;
      this.cache.overlay.lift([{ layer, outcome }], files, clock.now());
      this.histories.delete(layer.subject);
      this.renameTracker.releaseIfIdle(layer.subject);
    }
    this.renameTracker.releasePinned();
    if (results.size === 0) return;
    this.delivery.withdraw();
    progress.wake();
  }

  /** Whether every refusal so far has been rescued and listed. */
  get hasReportedAll(): boolean {
    return this.failing.size === 0 && this.refusals.underWay === 0;
  }

  /** Waits for every change so far, and until any that was refused has been cleaned up after. */
  async untilReported(about?: Node): Promise<void> {
    await this.untilAnswered(undefined, false, about);
    if (about && this.pipeline.remote.isHeld(about)) return;
    if (this.failing.size > 0) await this.pipeline.progress.until(() => this.failing.size === 0);
    await this.untilAnswered(this.lastCleanUp);
  }

  /** Whether the file's disk is nearly full. A write then waits for the server, so that it gets ENOSPC at once. */
  isNearlyFull({ lastParent }: Node, bytes: number): boolean {
    return (
      this.pipeline.remote.has(Feature.writeBack) &&
      lastParent !== undefined &&
      !this.server.hasRoom(lastParent, bytes)
    );
  }

  /** Releases the file's held handle and its history, unless it is still open for writing. */
  onClosed(node: Node): void {
    this.renameTracker.releaseIfIdle(node);
    if (node.writerCount === 0) this.endHistoryOf(node);
  }

  /** Forgets a settled history. Call it when the file is closed, or gets a change that bypasses the journal. */
  endHistoryOf(node: Node): void {
    const history = this.histories.get(node);
    if (!history || history.unsettled > 0) return;
    this.histories.delete(node);
    this.backlog.forget(history);
  }

  /**
   * Removes the journal at both ends, unless it still holds something. The server's part ends at `deadline`.
   * Returns whether nothing of it is left.
   */
  async end(deadline: Promise<unknown>): Promise<boolean> {
    const { journal, length, histories } = this.backlog;
    const { remote, sender } = this.pipeline;
    this.hasEnded = true;
    this.tidying.close();
    await this.refusals.whenRescued;
    if (length > 0 || [...histories.values()].some(({ cause }) => cause)) return false;
    journal.files.remove();
    if (!this.delivery.hasLedger) return true;
    return !remote.link.isSilent && Promise.race([sender.endJournal(journal.id), deadline.then(() => false)]);
  }

  private journal(given: PredictableChange): Made | undefined {
    const node = nodesChangedBy(given)[0];
    const { now, fit } = this.server.stampIn(
      'at' in given ? given.at.parent : (node?.parent ?? this.cache.root),
    );
    const change = withTime(given, now, fit);
    const history = node && this.histories.get(node);
    const changesInPlace = (change.kind === 'write' && !change.isAppend) || (sizeSetBy(change) ?? 0) > 0;
    const before =
      node && changesInPlace && !history?.hasData ? this.cache.blocks.wholeOf(node, 'current') : undefined;
    const original = before && joined(before);
    let queued;
    try {
      queued = this.backlog.add(recordOf(change, this.pipeline.remote), parentOf(change), history, original);
    } catch (error) {
      if (error instanceof BrokenInvariant) throw error;
      this.onJournalFailure(error);
      return undefined;
    }
    this.journalProblem = null;
    queued.history.writer = change.pid ?? queued.history.writer;
    const layer = this.addLayer(queued, change, now);
    this.delivery.add(queued);
    this.histories.set(layer.subject, queued.history);
    if (sizeSetBy(change) === 0) this.refusalGuard.onStartingAfresh(layer.subject);
    return { node: layer.subject, entry: layer.entries[0] };
  }

  private addLayer({ number }: Queued, change: PredictableChange, time: Time): Layer {
    const layer = this.cache.overlay.add(change, { number, time, account: this.predictor.account });
    this.layers.set(number, layer);
    return layer;
  }

  private onSettled(settled: Settled[], files: (Attr | undefined)[], sentAt: number): void {
    const answers = settled.flatMap((each) => {
      const layer = this.layers.get(each.number);
      this.layers.delete(each.number);
      if (each.history.isCleanUp) this.backlog.onRescued(each.history);
      return layer ? [Object.assign(each, { layer })] : [];
    });
    for (const answer of answers) if (answer.outcome.status !== 'done') this.onNotDone(answer);
    const { standIn } = this.pipeline.remote;
    const inPins =
      standIn &&
      answers.filter(({ layer, outcome }) => outcome.status === 'done' && standIn.covers(layer.subject));
    if (inPins?.length)
      standIn?.mirror(
        inPins.map((each) => ({ change: this.backlog.toSend(each), outcome: each.outcome })),
        files,
      );
    this.cache.overlay.lift(answers, files, sentAt);
    for (const { layer, outcome, change, history } of answers) {
      const { subject } = layer;
      if (outcome.status === 'done' && 'owner' in change) this.refusalGuard.onStartingAfresh(subject);
      if (history.cause && history.unsettled > 0) this.failing.add(history);
      else if (!history.cause) this.onClosed(subject);
      else if (this.histories.get(subject) === history) this.onFailed(subject, history, history.cause);
      for (const node of layer.nodes) this.renameTracker.releaseIfIdle(node);
    }
  }

  /** Handles a refused or withheld change. It runs before the change's layer is lifted. */
  private onNotDone({ layer, change, history, outcome }: Settled & { layer: Layer }): void {
    const { files } = this.pipeline.remote;
    const { subject } = layer;
    const { cause } = history;
    if (!cause || history.isCleanUp) return;
    if (isHalt(cause)) this.server.forgetRoom();
    this.refusalGuard.onNotDone(change, layer, history, cause, outcome.status === 'refused');
    // A lock file that stays would block its program for good. Journal its content, so that `cleanUp` may remove it.
    const isLock = change.kind === 'rename' && looksLikeLock(change.at.name);
    const written =
      isLock && !history.hasData && subject.blocks?.isWritten && this.cache.blocks.wholeOf(subject);
    if (written) this.backlog.keepOriginal(history, joined(written));
    for (const file of files.of(subject)) {
      if (!file.writable) continue;
      file.lostWrite ??= errorOf(cause);
      files.disable(file, errorOf(cause));
    }
  }

  /** Cleans up and rescues a file whose changes are all answered, and not all done. */
  private onFailed(node: Node, history: History, cause: Cause): void {
    this.failing.delete(history);
    this.histories.delete(node);
    const cleanUp =
      this.isOpen && this.pipeline.sender.readWrite ? this.backlog.addCleanUp(history) : undefined;
    this.lastCleanUp = cleanUp?.number ?? this.lastCleanUp;
    // Hide the file from programs until it is removed, unless a later change already covers its name.
    const at = cleanUp && node.entries.find(({ name }) => name === history.cleanUp?.at.name);
    if (cleanUp && at) {
      this.addLayer(cleanUp, { kind: 'unlink', at }, this.server.stampIn(at.parent).now);
      this.cache.kernel.dropName(at);
    }
    if (cleanUp) this.delivery.add(cleanUp);
    this.refusals.add(this.backlog, history, cause);
  }

  private tidy(): void {
    this.renameTracker.closeIdle();
    void this.delivery.reserveIfDue();
    try {
      if (this.nextRoot !== undefined && this.backlog.journal.relabel(this.nextRoot))
        this.nextRoot = undefined;
      this.backlog.journal.tidy((error) => this.hasEnded || this.onSynced(error));
    } catch (error) {
      this.onJournalFailure(error);
    }
  }

  private onSynced(error: Error | null): void {
    if (error) this.onJournalFailure(error);
    else if (this.isSyncFailing) this.journalProblem = null;
    this.isSyncFailing = error !== null;
  }

  private onJournalFailure(error: unknown): void {
    const problem = noJournal(causeOf(error));
    if (problem !== this.loggedProblem) this.pipeline.log.warn(problem);
    this.journalProblem = this.loggedProblem = problem;
  }
}
