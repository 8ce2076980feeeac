// Every change enters here. This decides when its call returns, and puts it in the queue.
import { type Soon, after } from '../../platform/soon';
import { type LocalChange, type Made, type Node, nodesChangedBy, sizeSetBy } from '../cache/cache';
import type { Remote } from '../remote/remote';
import type { Refusal } from '../types';
import type { Queue } from './queue';
import type { Sender } from './sender';
import type { Answer, WaitingChanges } from './waiting-changes';
import type { Refusals } from './write-back/refusals';
import type { WriteBack } from './write-back/write-back';
import { isForStandIn, nodesNamedBy, sideOf } from './hand-over';

export class Gateway {
  writeBack: WriteBack | undefined;
  refusals: Refusals | undefined;

  constructor(
    private readonly remote: Remote,
    private readonly sender: Sender,
    private readonly queue: Queue,
    readonly waiting: WaitingChanges,
  ) {
    waiting.onLeaving = (change) => {
      // Check again, because a journalled change may have been refused while this one was queued.
      this.check(change);
      for (const node of nodesChangedBy(change)) this.writeBack?.endHistoryOf(node);
    };
  }

  /** With write-back, journals the change if the cache shows that it will succeed. Undefined if it has to `wait`. */
  journal(change: LocalChange): Made | undefined {
    this.check(change);
    const { standIn } = this.remote;
    // The pin store could not take over a change that lies half outside it.
    if (
      standIn &&
      (isForStandIn(this.remote, change) || sideOf(change, (node) => standIn.covers(node)) === 'across')
    )
      return undefined;
    // While an acknowledged change is only in memory, journal nothing: a kill would lose it and keep the later one.
    return this.waiting.hasAcknowledged ? undefined : this.writeBack?.accept(change);
  }

  /** Journals the change, or else has `wait` send it. Gives the result once the program may go on. */
  submit<T>(change: LocalChange, onAccepted: (accepted: Made) => T, wait: () => Soon<T>): Soon<T> {
    const emptied = sizeSetBy(change) === 0 && 'file' in change ? change.file.node : undefined;
    if (emptied && this.sender.readWrite && (change.kind === 'open' || emptied.writerCount > 0))
      this.sender.sketcher.beforeEmptying(emptied, this.writeBack !== undefined);
    const accepted = this.journal(change);
    if (!accepted) return wait();
    const result = onAccepted(accepted);
    return this.writeBack?.pace()?.then(() => result) ?? result;
  }

  /** Resolves with what `record` makes of the server's answer. For `create` and `open`, it is given their handle. */
  wait<T>(change: LocalChange, record: (answer: Answer, handle: number) => T): Promise<T> {
    if (!('handle' in change)) return this.waiting.add(change, 'answered', (answer) => record(answer, 0));
    return this.remote.withNewHandle(nodesNamedBy(change)[0], (handle) =>
      this.waiting.add(Object.assign(change, { handle }), 'answered', (answer) => record(answer, handle)),
    );
  }

  /** Call it when one of the file's descriptors has been closed. */
  onClosed(node: Node): void {
    const { sketcher } = this.sender;
    this.writeBack?.onClosed(node);
    if (!sketcher.isKept(node)) return;
    const release = (): void => {
      if (node.writerCount === 0 && !node.pending?.own) sketcher.release(node);
    };
    void after(this.writeBack?.untilAnswered(node.pending?.own ?? 0, true), release);
  }

  /** Waits for the present backlog to be answered. Undefined if it is empty. Fails if the server stays away. */
  catchUp(about?: Node): Promise<void> | undefined {
    return this.writeBack?.untilAnswered(undefined, false, about);
  }

  /** Runs `work`, such as an unlock, after the present backlog. It still runs if the caller times out first. */
  async afterBacklog<T>(about: Node, work: () => Promise<T>): Promise<T> {
    const done = this.writeBack?.untilAnswered(undefined, true, about)?.then(work);
    if (!done) return work();
    done.catch(() => undefined);
    await this.catchUp(about);
    return done;
  }

  /** Runs the `work` of an fsync after the backlog, and then throws any refusal that no fsync has reported. */
  async sync(about: Node, work: () => Promise<void>): Promise<void> {
    if (!this.refusals) return work();
    await this.untilReported(about);
    const refusal = this.refusals.takeForFsync();
    await work().catch((error: unknown) => {
      throw refusal ?? error;
    });
    if (refusal) throw refusal;
  }

  /** As `catchUp`, and until any refusal has been rescued and listed. */
  async untilReported(about?: Node): Promise<void> {
    await this.writeBack?.untilReported(about);
    await this.refusals?.whenRescued;
  }

  /** The refusals since the last call, for `netfs sync`. */
  takeRefusals(): { count: number; refusals: Refusal[] } {
    this.writeBack?.refusalGuard.onReported();
    return this.refusals?.takeForSync() ?? { count: 0, refusals: [] };
  }

  /** Sends queued changes now, without waiting for a batch to fill. */
  flush(): void {
    this.queue.flush();
  }

  checkWritable(): void {
    this.sender.checkWritable();
  }

  private check(change: LocalChange): void {
    this.sender.checkWritable();
    this.writeBack?.refusalGuard.check(change);
  }
}
