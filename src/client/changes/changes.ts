// This folder owns every change to the server's files. It makes the request, sends it through sender.ts,
// and gives the reply to the cache.
//
// The trade-off: a change waits for the server, so its result is exact and costs a round trip. Only
// writes, and some changes to a file that is still being written, return sooner and report errors late.
// With `writeBack`, most changes do: see write-back/.
import type { Clock } from '../../platform/clock';
import type { Log } from '../../platform/log';
import type { Owner } from '../../protocol/structs';
import type { Cache, Node } from '../cache/cache';
import type { State } from '../journal/journal';
import type { Remote } from '../remote/remote';
import { Window } from '../remote/window';
import { AttributeChanges } from './attribute-changes';
import { KnownSuccesses } from './known-successes';
import { NameChanges } from './name-changes';
import { PendingWrites } from './pending-writes';
import { Sender } from './sender';
import { Turns } from './turns';
import { type Origin, Recovery } from './write-back/recovery';
import { Refusals } from './write-back/refusals';
import { WriteBack } from './write-back/write-back';
import { Writer } from './writer';

export { NO_CHANGES } from './attribute-changes';
export { rootOf } from './write-back/recovery';
export type { Creation } from './name-changes';

export class Changes {
  readonly names: NameChanges;
  readonly attributes: AttributeChanges;
  readonly data: Writer;
  readonly turns: Turns;
  private readonly sender: Sender;
  private recovery: Recovery | undefined;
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
  async startWith(state: State, origin: Origin, writesBack: boolean): Promise<void> {
    const { cache, remote, sender, clock, log, turns } = this;
    const route = { sender, link: remote.link, window: new Window(remote.link, clock), clock };
    const refusals = new Refusals(state, clock, log);
    this.recovery = new Recovery(remote, route, refusals, log);
    if (await this.recovery.run(state, origin)) cache.notices.invalidateEverything();
    if (writesBack || refusals.count > 0) turns.refusals = refusals;
    if (!writesBack) return;
    const writeBack = new WriteBack(cache, remote, route, refusals, state.startJournal(origin), log);
    turns.writeBack = writeBack;
    remote.untilAnswered = (step) => writeBack.untilAnswered(step);
    writeBack.onNewSession(this.account, undefined);
    await writeBack.server.start();
  }

  /** `account` is the one that the server accesses files as. `otherFiles` is set if it exports another directory now. */
  onNewSession(account: Owner, otherFiles: string | undefined): void {
    this.account = account;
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
  }

  /** For calls that must fail with EROFS before anything else is tried. */
  checkWritable(): void {
    this.sender.checkWritable();
  }
}
