// This folder owns every change to the server's files. A call becomes a record in name-changes.ts,
// attribute-changes.ts or writer.ts. gateway.ts decides when the call returns, queue.ts sends the record, and its
// outcome goes to the cache. This file puts the parts together.
//
// The trade-off: a change waits for the server, so its result is exact and costs a round trip. Only
// writes, and some changes to a file that is still being written, return sooner and report errors late.
// With `writeBack`, most changes do: see write-back/.
import type { Clock, Timer } from '../../platform/clock';
import type { Log } from '../../platform/log';
import { newIdOf } from '../../protocol/claims';
import type { Owner } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import type { Conflict, Origin, Refusal, State } from '../journal/journal';
import type { Remote } from '../remote/remote';
import { AttributeChanges } from './attribute-changes';
import { LedgerCleanUp } from './ledger-clean-up';
import { Gateway } from './gateway';
import { KnownSuccesses } from './known-successes';
import { NameChanges } from './name-changes';
import { Progress } from './progress';
import { Queue } from './queue';
import { Sender } from './sender';
import { WaitingChanges } from './waiting-changes';
import type { Backlog } from './write-back/backlog';
import type { Pipeline } from './write-back/delivery';
import { Recovery, handOverEarlier, rootOf } from './write-back/recovery';
import { Refusals } from './write-back/refusals';
import { WriteBack, noJournal } from './write-back/write-back';
import { Writer } from './writer';
import { FsError } from '../../protocol/errors';
import { type Consigned, Consignment } from './consignment';

export { NO_CHANGES } from '../../protocol/changes';
export type { Consigned, ConsignedOutcome } from './consignment';
export { reasonOfRefusal } from './write-back/refusal-text';
export { isOtherPartOfExport, isSameRoot, rootOf } from './write-back/recovery';
export type { Created, Creation } from './name-changes';

const JOURNAL_RETRY_MS = 3000;

export interface Start {
  state: State;
  origin: Origin;
  /** What the ids of this client's journal and ledgers start with. */
  client: string;
  /** The id of the exported files, from the server's introduction. */
  files: string | undefined;
  writesBack: boolean;
  /** Called with the reason if mounting will take a while. */
  onDelay: (reason: string) => void;
}

export class Changes {
  readonly names: NameChanges;
  readonly attributes: AttributeChanges;
  readonly data: Writer;
  readonly gateway: Gateway;
  /** Called with each new conflict and refused change. */
  onRefusal: (refusal: Refusal) => void = () => undefined;
  private readonly pipeline: Pipeline;
  private ownRefusals: Refusals | undefined;
  private recovery: Recovery | undefined;
  private start: Pick<Start, 'state' | 'origin'> | undefined;
  private ledgerCleanUp: LedgerCleanUp | undefined;
  /** No journal could be started yet, because `stateDir` is full. */
  private lacksJournal = false;
  private journalRetry: Timer | undefined;
  private otherFiles: string | undefined;
  private account: Owner = { uid: 0, gid: 0 };

  constructor(
    private readonly cache: Cache,
    remote: Remote,
    clock: Clock,
    log: Log,
  ) {
    const sender = new Sender(remote, clock);
    const queue = new Queue(sender, remote.link, clock);
    const progress = new Progress(remote, clock);
    const waiting = new WaitingChanges(cache, remote, queue, progress, clock);
    const gateway = new Gateway(remote, sender, queue, waiting);
    const successes = new KnownSuccesses();
    this.pipeline = { remote, sender, queue, progress, clock, log };
    this.gateway = gateway;
    this.data = new Writer(cache, remote, gateway, queue, log);
    this.names = new NameChanges(cache, remote, gateway, this.data, successes);
    this.attributes = new AttributeChanges(cache, remote, gateway, this.data, successes);
    remote.ahead = {
      sendAcknowledged: () => queue.sendAcknowledged(),
      untilAnswered: (number, node) =>
        waiting.isBehindEarlier && !(node && remote.isHeld(node))
          ? progress.until(() => !waiting.isBehindEarlier || (node !== undefined && remote.isHeld(node)))
          : gateway.writeBack?.untilAnswered(number, false, node),
      untilResumed: () => progress.until(() => !remote.standIn?.isPaused, true),
      otherPathsOf: (path) => waiting.otherPathsOf(path),
    };
  }

  /** For a mount that starts from its pins, before it has met the server. `startWith` follows once it has. */
  startEarly(state: State, origin: Origin): void {
    const { standIn } = this.pipeline.remote;
    this.gateway.waiting.isBehindEarlier = true;
    const refusals = this.takeUp(state);
    refusals.recall(origin.mountPoint);
    if (refusals.count === 0) this.gateway.refusals = undefined;
    this.restoreShown(state, origin);
    if (standIn) handOverEarlier(state, origin, standIn);
  }

  /** Delivers what earlier mounts have left in `state`, and then starts a journal if `writesBack`. */
  async startWith({ state, origin, client, files, writesBack, onDelay }: Start): Promise<void> {
    const { cache, pipeline, gateway } = this;
    const { remote, sender, clock, log } = pipeline;
    const isMounted = this.ownRefusals !== undefined;
    const refusals = (gateway.refusals = this.ownRefusals ?? this.takeUp(state));
    this.recovery = new Recovery(pipeline, refusals, onDelay, isMounted);
    if (await this.recovery.run(state, origin)) cache.notices.invalidateEverything();
    gateway.waiting.isBehindEarlier = false;
    this.wakeWaiting();
    if (!isMounted) this.restoreShown(state, origin);
    if (!writesBack && refusals.count === 0) gateway.refusals = undefined;
    this.ledgerCleanUp =
      files === undefined ? undefined : new LedgerCleanUp(state, client, files, remote, sender);
    await this.ledgerCleanUp?.beginIfWritable();
    if (!writesBack) return;
    const start = async (): Promise<void> => {
      const root = this.otherFiles === undefined ? origin.root : rootOf('', this.otherFiles);
      const journal = state.startJournal(newIdOf(client), { ...origin, root });
      this.lacksJournal = !journal;
      if (!journal) return;
      const writeBack = new WriteBack(cache, pipeline, gateway.waiting, refusals, journal);
      gateway.writeBack = writeBack;
      const ready = Promise.all([writeBack.server.start(), writeBack.delivery.reserveIfDue()]);
      writeBack.onNewSession(this.account, undefined);
      await ready;
    };
    await start();
    if (!this.lacksJournal) return;
    log.warn(noJournal('ENOSPC'));
    this.journalRetry = clock.setInterval(() => {
      if (this.lacksJournal) start().catch((error: Error) => log.debug(error.message));
      else this.journalRetry?.close();
    }, JOURNAL_RETRY_MS);
    this.journalRetry.unref();
  }

  /** Removes what this client no longer needs, at both ends. The server's part ends at `deadline`. */
  async end(deadline: Promise<unknown>): Promise<void> {
    this.journalRetry?.close();
    await this.ownRefusals?.whenRescued;
    // Save the shown attributes before removing the journal, because the next mount starts as soon as that is gone.
    const shown = this.otherFiles === undefined ? this.cache.shown.contents : undefined;
    if (shown) this.start?.state.keepShown(this.start.origin, shown);
    if ((await this.gateway.writeBack?.end(deadline)) !== false) this.ledgerCleanUp?.end();
  }

  /** This mount's refused changes and conflicts. Undefined before `startWith`. */
  get refusals(): Refusals | undefined {
    return this.ownRefusals;
  }

  /** This mount's backlog or, during recovery, that of an earlier mount. */
  get backlog(): Backlog | undefined {
    return this.gateway.writeBack?.backlog ?? this.recovery?.backlog;
  }

  /** Why changes wait for the server in spite of `writeBack`, with the cure. */
  get writeBackProblem(): string | null {
    if (this.lacksJournal) return noJournal('ENOSPC');
    return this.gateway.writeBack?.problem ?? this.recovery?.problem ?? null;
  }

  /** The server accesses files as `account`. `otherFiles` is set if it exports another directory now. */
  onNewSession(account: Owner, otherFiles: string | undefined): void {
    this.account = account;
    if (otherFiles !== undefined) this.otherFiles = otherFiles;
    this.recovery?.onNewSession(otherFiles !== undefined);
    this.gateway.writeBack?.onNewSession(account, otherFiles);
    this.pipeline.queue.onNewSession();
  }

  /** A program is at work in the directory, and may change it next. */
  onUsed(dir: Node): void {
    this.gateway.writeBack?.server.onUsed(dir);
  }

  onOpenedToRead(file: Node): void {
    this.pipeline.sender.sketcher.onOpenedToRead(file);
  }

  get readWrite(): boolean {
    return this.pipeline.sender.readWrite;
  }

  setReadWrite(readWrite: boolean): void {
    if (readWrite === this.pipeline.sender.readWrite) return;
    this.pipeline.sender.readWrite = readWrite;
    // The modes that programs see have write bits only on a writable mount.
    this.cache.kernel.dropAllAttributes();
    void this.ledgerCleanUp?.beginIfWritable();
    void this.gateway.writeBack?.delivery.reserveIfDue();
  }

  // For the pins.

  handOverBacklog(): void {
    const { standIn } = this.pipeline.remote;
    if (standIn) this.gateway.writeBack?.handOver(standIn);
  }

  handOverWaiting(): void {
    this.gateway.waiting.handOver();
    this.wakeWaiting();
  }

  consign(ledger: string, changes: Consigned[]): Consignment {
    return new Consignment(ledger, changes, this.pipeline);
  }

  /** How many bytes keep the link busy. */
  get windowBytes(): number {
    return this.pipeline.queue.window.size;
  }

  async addConflict(conflict: Conflict): Promise<void> {
    if (!this.ownRefusals) throw new FsError('EIO');
    await this.ownRefusals.addConflict(conflict);
  }

  /** Waits like any call, and fails if the server stays away. `wakeWaiting` has the condition checked at once. */
  until(isReached: () => boolean): Promise<void> {
    return this.pipeline.progress.until(isReached);
  }

  wakeWaiting(): void {
    this.pipeline.progress.wake();
  }

  /** For calls that must fail with EROFS before anything else is tried. */
  checkWritable(): void {
    this.pipeline.sender.checkWritable();
  }

  private takeUp(state: State): Refusals {
    const { clock, log } = this.pipeline;
    const refusals = (this.ownRefusals = this.gateway.refusals = new Refusals(state, clock, log));
    refusals.onListed = (refusal) => {
      // Without write-back, the gateway has them only once there is something to report.
      this.gateway.refusals = refusals;
      this.onRefusal(refusal);
    };
    return refusals;
  }

  private restoreShown(state: State, origin: Origin): void {
    const shown = state.recallShown(origin);
    if (shown) this.cache.shown.restore(shown);
    this.start = { state, origin };
  }
}
