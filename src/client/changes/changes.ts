// This folder owns every change to the server's files. It makes the request, sends it through sender.ts,
// and gives the reply to the cache.
//
// The trade-off: a change waits for the server, so its result is exact and costs a round trip. Only
// writes, and some changes to a file that is still being written, return sooner and report errors late.
// With `writeBack`, most changes do: see write-back/.
import type { Clock, Timer } from '../../platform/clock';
import type { Log } from '../../platform/log';
import { newIdOf } from '../../protocol/claims';
import type { Owner } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import type { State } from '../journal/journal';
import type { Remote } from '../remote/remote';
import { Window } from '../remote/window';
import { AttributeChanges } from './attribute-changes';
import { Farewell } from './farewell';
import { KnownSuccesses } from './known-successes';
import { NameChanges } from './name-changes';
import { PendingWrites } from './pending-writes';
import { Sender } from './sender';
import { Turns } from './turns';
import type { Backlog } from './write-back/backlog';
import { type Origin, Recovery, rootOf } from './write-back/recovery';
import { Refusals } from './write-back/refusals';
import { WriteBack, noJournal } from './write-back/write-back';
import { Writer } from './writer';

export { NO_CHANGES } from './attribute-changes';
export { rootOf } from './write-back/recovery';
export type { Creation } from './name-changes';

const JOURNAL_RETRY_MS = 3000;

export interface Start {
  state: State;
  origin: Origin;
  /** What the ids of this client's journal and ledgers start with. */
  client: string;
  /** As the server has introduced them. */
  files: string | undefined;
  writesBack: boolean;
  /** Hears why the mount will take a while. */
  onDelay: (reason: string) => void;
}

export class Changes {
  readonly names: NameChanges;
  readonly attributes: AttributeChanges;
  readonly data: Writer;
  readonly turns: Turns;
  private readonly sender: Sender;
  private recovery: Recovery | undefined;
  private farewell: Farewell | undefined;
  /** `stateDir` has been full since the start. */
  private lacksJournal = false;
  private journalRetry: Timer | undefined;
  private otherFiles: string | undefined;
  private account: Owner = { uid: 0, gid: 0 };

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    const sender = new Sender(remote);
    const successes = new KnownSuccesses();
    const writes = new PendingWrites();
    const turns = new Turns(sender, writes);
    this.sender = sender;
    this.turns = turns;
    this.data = new Writer(cache, remote, sender, turns, writes, new Window(remote.link, clock), log);
    this.names = new NameChanges(cache, remote, sender, turns, this.data, successes);
    this.attributes = new AttributeChanges(cache, remote, sender, turns, this.data, successes);
  }

  /** Delivers what earlier mounts have left in `state`, and then starts a journal if `writesBack`. */
  async startWith({ state, origin, client, files, writesBack, onDelay }: Start): Promise<void> {
    const { cache, remote, sender, clock, log, turns } = this;
    const route = { sender, link: remote.link, window: new Window(remote.link, clock), clock, log };
    const refusals = new Refusals(state, clock, log);
    turns.refusals = refusals;
    this.recovery = new Recovery(remote, route, refusals, onDelay);
    if (await this.recovery.run(state, origin)) cache.notices.invalidateEverything();
    if (!writesBack && refusals.count === 0) turns.refusals = undefined;
    this.farewell = files === undefined ? undefined : new Farewell(state, client, files, remote, sender);
    await this.farewell?.beginIfWritable();
    if (!writesBack) return;
    const start = async (): Promise<void> => {
      const root = this.otherFiles === undefined ? origin.root : rootOf('', this.otherFiles);
      const journal = state.startJournal(newIdOf(client), { ...origin, root });
      this.lacksJournal = !journal;
      if (!journal) return;
      const writeBack = new WriteBack(cache, remote, route, refusals, journal);
      turns.writeBack = writeBack;
      remote.untilAnswered = (step) => writeBack.untilAnswered(step);
      const ready = Promise.all([writeBack.server.start(), writeBack.reservation.makeIfDue()]);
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
    await this.turns.refusals?.whenRescued;
    if ((await this.turns.writeBack?.end(deadline)) !== false) this.farewell?.end();
  }

  /** Before the mount is made, it is that of an earlier mount. */
  get backlog(): Backlog | undefined {
    return this.turns.writeBack?.backlog ?? this.recovery?.backlog;
  }

  /** Why changes wait for the server in spite of `writeBack`, with the cure. */
  get writeBackProblem(): string | null {
    if (this.lacksJournal) return noJournal('ENOSPC');
    return this.turns.writeBack?.problem ?? this.recovery?.problem ?? null;
  }

  /** `account` is the one that the server accesses files as. `otherFiles` is set if it exports another directory now. */
  onNewSession(account: Owner, otherFiles: string | undefined): void {
    this.account = account;
    if (otherFiles !== undefined) this.otherFiles = otherFiles;
    this.recovery?.onNewSession(otherFiles !== undefined);
    this.turns.writeBack?.onNewSession(account, otherFiles);
  }

  /** A program is at work in the directory, and may change it next. */
  onUsed(dir: Node): void {
    this.turns.writeBack?.server.onUsed(dir);
  }

  /** Whether a change to the file has left, and is unanswered. */
  isUnderWay(node: Node): boolean {
    return this.data.isWriting(node) || this.sender.isChangingItself(node);
  }

  get readWrite(): boolean {
    return this.sender.readWrite;
  }

  setReadWrite(readWrite: boolean): void {
    if (readWrite === this.sender.readWrite) return;
    this.sender.readWrite = readWrite;
    // Write bits appear or vanish.
    this.cache.kernel.dropAllAttributes();
    void this.farewell?.beginIfWritable();
    void this.turns.writeBack?.reservation.makeIfDue();
  }

  /** For calls that must fail with EROFS before anything else is tried. */
  checkWritable(): void {
    this.sender.checkWritable();
  }
}
