// This folder owns `writeBack`. A change that the cache shows will succeed becomes a step: it is written to the
// journal, predicted in the cache, and sent at once, but nobody waits for its answer.
//
// The trade-off: a change costs no round trip, but the server may yet refuse it. It is then too late to tell
// its program, so the data is rescued and the refusal is reported to whoever syncs next.
import { causeOf } from '../../../platform/libc';
import type { Timer } from '../../../platform/clock';
import { Feature } from '../../../protocol/features';
import { LIMITS } from '../../../protocol/limits';
import { type Step, haltsLaterSteps } from '../../../protocol/steps';
import type { Attr, Owner } from '../../../protocol/structs';
import type { Cache, Change, Node, Prediction } from '../../cache/cache';
import type { Journal } from '../../journal/journal';
import type { Remote } from '../../remote/remote';
import { Backlog, type Settled } from './backlog';
import { Courier, type Route } from './courier';
import { EarlyChanges } from './early-changes';
import { Fallout } from './fallout';
import type { Cause, History } from './history';
import { Outlook } from './outlook';
import { Progress } from './progress';
import { rootOf } from './recovery';
import { type Refusals, errorOf } from './refusals';
import { Reservation } from './reservation';
import { ServerState } from './server-state';

const TIDY_EVERY_MS = 1000;
/** On a working link, the backlog may hold this much beyond what is on its way. */
const SLACK_BYTES = 128 * 1024;

export const noJournal = (cause: string): string =>
  `cannot write the journal (${cause}), so changes wait for the server: make room in stateDir`;

export class WriteBack {
  readonly changes: EarlyChanges;
  readonly server: ServerState;
  readonly backlog: Backlog;
  readonly fallout: Fallout;
  readonly reservation: Reservation;
  private readonly outlook: Outlook;
  private readonly courier: Courier;
  private readonly progress: Progress;
  private readonly predictions = new Map<number, Prediction>();
  private readonly histories = new WeakMap<Node, History>();
  private readonly tidying: Timer;
  /** Files with a refused step, whose later steps are still unanswered. */
  private readonly failing = new Set<History>();
  /** The server has another disk, and the journal still names the last. It takes no step meanwhile. */
  private nextRoot: string | undefined;
  private hasEnded = false;
  private pacedBytes = 0;
  private journalProblem: string | null = null;
  private loggedProblem: string | undefined;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly route: Route,
    private readonly refusals: Refusals,
    journal: Journal,
  ) {
    const { clock, sender, log } = route;
    this.backlog = new Backlog(journal);
    this.reservation = new Reservation(journal.id, remote, sender, clock, log);
    this.fallout = new Fallout(clock);
    this.courier = new Courier(this.backlog, route, (...answer) => this.onSettled(...answer));
    this.progress = new Progress(remote, clock);
    this.server = new ServerState(cache, remote, this.backlog, clock);
    this.outlook = new Outlook(cache, remote, sender, this.server);
    this.changes = new EarlyChanges(cache, remote, this.outlook, this);
    this.tidying = clock.setInterval(() => this.tidy(), TIDY_EVERY_MS).unref();
  }

  /** Why changes wait for the server, with the cure. */
  get problem(): string | null {
    return this.courier.problem ?? this.reservation.problem ?? this.journalProblem;
  }

  /** Whether any change may return early now. */
  get isOpen(): boolean {
    const { length, bytes } = this.backlog;
    const hasRoom = length < LIMITS.backlogSteps && bytes < LIMITS.backlogBytes;
    // The journal cannot drop what it has failed to rescue, nor anything that came later.
    const isClogged = this.refusals.failing > 0 && this.backlog.journal.isTurnOverdue;
    return (
      hasRoom &&
      !isClogged &&
      this.reservation.isMade &&
      this.courier.problem === null &&
      !this.hasEnded &&
      this.nextRoot === undefined &&
      this.route.sender.readWrite &&
      this.remote.has(Feature.writeBack)
    );
  }

  onNewSession(account: Owner, otherFiles: string | undefined): void {
    if (otherFiles !== undefined) this.nextRoot = rootOf('', otherFiles);
    this.outlook.account = { uid: account.uid, gid: account.gid };
    this.courier.onNewSession(otherFiles !== undefined);
    void this.reservation.makeIfDue();
  }

  /** Undefined if the journal cannot take it, and then nothing has changed. */
  accept(
    step: Step,
    node: Node | undefined,
    predict: (change: Change) => Prediction,
    time = this.server.nextStamp(),
  ): Prediction | undefined {
    const history = node && this.histories.get(node);
    const changesInPlace = step.kind === 'write' || (step.size ?? 0) > 0;
    const original = changesInPlace && !history?.hasData ? node?.content : undefined;
    let queued;
    try {
      queued = this.backlog.add(step, history, original);
    } catch (error) {
      this.onJournalFailure(error);
      return undefined;
    }
    this.journalProblem = null;
    const prediction = predict({ step: queued.number, time });
    this.predictions.set(queued.number, prediction);
    this.histories.set(prediction.subject, queued.history);
    if (step.size === 0) this.fallout.onStartingAfresh(prediction.subject);
    this.courier.onStepAdded();
    return prediction;
  }

  /**
   * Keeps the server about a round trip behind while the link works. After an outage, a program that adds to
   * the backlog waits only until twice as much has left it.
   */
  async paced<T>(result: T): Promise<T> {
    const { backlog } = this;
    const { link, window } = this.route;
    const goal = backlog.settledBytes + 2 * (backlog.acceptedBytes - this.pacedBytes);
    this.pacedBytes = backlog.acceptedBytes;
    const mayGoOn = (): boolean =>
      backlog.bytes <= window.size + SLACK_BYTES || backlog.settledBytes >= goal || link.isSilent;
    if (!mayGoOn()) await this.progress.until(mayGoOn, true);
    return result;
  }

  /** Undefined if the server has answered that step already. Fails if the server stays away, unless `patient`. */
  untilAnswered(step = this.backlog.last, patient = false): Promise<void> | undefined {
    if (step <= this.backlog.settled) return undefined;
    this.courier.send();
    return this.progress.until(() => step <= this.backlog.settled, patient);
  }

  /** Whether every refusal so far has been rescued and listed. */
  get hasReportedAll(): boolean {
    return this.failing.size === 0 && this.refusals.underWay === 0;
  }

  /** Waits for every step so far, and until any that was refused has been reported. */
  async untilReported(): Promise<void> {
    await this.untilAnswered();
    if (this.failing.size > 0) await this.progress.until(() => this.failing.size === 0);
  }

  /** Then a write waits for the server, so that ENOSPC comes at once. */
  isNearlyFull({ lastParent }: Node, bytes: number): boolean {
    return (
      this.remote.has(Feature.writeBack) &&
      lastParent !== undefined &&
      !this.server.hasRoom(lastParent, bytes)
    );
  }

  /** The file is closed, or is being changed past the journal. */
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
    const { link, sender } = this.route;
    this.hasEnded = true;
    this.tidying.close();
    await this.refusals.whenRescued;
    if (length > 0 || [...histories.values()].some(({ cause }) => cause)) return false;
    journal.files.remove();
    if (!this.reservation.isMade) return true;
    return !link.isSilent && Promise.race([sender.endJournal(journal.id), deadline.then(() => false)]);
  }

  private onSettled(settled: Settled[], files: Attr[], sentAt: number): void {
    const answers = settled.flatMap(({ number, receipt }) => {
      const prediction = this.predictions.get(number);
      this.predictions.delete(number);
      return prediction ? [{ prediction, receipt }] : [];
    });
    this.cache.predictions.settle(answers, files, sentAt);
    for (const [index, { prediction, receipt }] of answers.entries()) {
      const { step, history } = settled[index] as Settled;
      const { subject } = prediction;
      if (receipt.outcome === 'done' && !step.file) this.fallout.onStartingAfresh(subject);
      if (receipt.outcome !== 'done' && history.cause) this.onFailed(prediction, step, history.cause);
      if (history.cause) this.failing.add(history);
      if (history.unsettled === 0) this.failing.delete(history);
      if (history.unsettled > 0 || this.histories.get(subject) !== history) continue;
      if (history.cause) {
        this.histories.delete(subject);
        this.refusals.add(this.backlog, history, history.cause);
      } else if (!this.remote.files.of(subject).some((file) => file.writable)) {
        this.endHistoryOf(subject);
      }
    }
    this.progress.wake();
  }

  private onFailed({ subject: node, entries }: Prediction, { kind, size }: Step, cause: Cause): void {
    const error = errorOf(cause);
    const isHalt = cause.haltedBy !== undefined || (cause.code !== undefined && haltsLaterSteps(cause.code));
    if (isHalt) {
      this.server.forgetRoom();
      this.fallout.onHalted(error);
    }
    const isData = kind === 'write' || kind === 'append' || size !== undefined;
    if (isData) this.fallout.onWriteFailed(node, error, isHalt);
    this.fallout.onNamingFailed(entries, error);
    for (const file of this.remote.files.of(node)) {
      if (!file.writable) continue;
      file.lostWrite ??= error;
      this.remote.files.disable(file, error);
    }
  }

  private tidy(): void {
    this.fallout.tidy();
    void this.reservation.makeIfDue();
    try {
      if (this.nextRoot !== undefined && this.backlog.journal.relabel(this.nextRoot))
        this.nextRoot = undefined;
      this.backlog.journal.tidy();
    } catch (error) {
      this.onJournalFailure(error);
    }
  }

  private onJournalFailure(error: unknown): void {
    const problem = noJournal(causeOf(error));
    if (problem !== this.loggedProblem) this.route.log.warn(problem);
    this.journalProblem = this.loggedProblem = problem;
  }
}
