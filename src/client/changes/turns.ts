// Keeps changes in order when some return early and others wait for the server. Without write-back, each
// method here only does its work at once.
import type { Node, Place } from '../cache/cache';
import type { Refusal } from '../types';
import type { PendingWrites } from './pending-writes';
import type { Sender } from './sender';
import type { EarlyChanges } from './write-back/early-changes';
import type { Refusals } from './write-back/refusals';
import type { WriteBack } from './write-back/write-back';

export class Turns {
  writeBack: WriteBack | undefined;
  refusals: Refusals | undefined;

  constructor(
    private readonly sender: Sender,
    private readonly writes: PendingWrites,
  ) {}

  /** Undefined while a write is under way that the journal lacks: a step must not outlive it. */
  get early(): EarlyChanges | undefined {
    return this.writes.isEmpty ? this.writeBack?.changes : undefined;
  }

  get hasBacklog(): boolean {
    return (this.writeBack?.backlog.length ?? 0) > 0;
  }

  /** Undefined if the server has every step so far. Fails if the server stays away. */
  catchUp(): Promise<void> | undefined {
    return this.writeBack?.untilAnswered();
  }

  /** For a change that waits for the server. It starts after all earlier steps, at once if there are none. */
  inTurn<T>(changed: Node[], work: () => Promise<T>): Promise<T> {
    const { writeBack } = this;
    if (!writeBack) return this.sender.whileChanging(changed, work);
    const start = (): Promise<T> => {
      for (const node of changed) writeBack.endHistoryOf(node);
      return work();
    };
    return this.sender.whileChanging(changed, () => this.catchUp()?.then(start) ?? start());
  }

  /** For a change that may destroy what is at those places: early if it can be, and else in its turn. */
  async overwriting<T>(
    places: Place[],
    changed: Node[],
    tryEarly: (early: EarlyChanges) => Promise<T> | undefined,
    onServer: () => Promise<T>,
  ): Promise<T> {
    const { early, writeBack } = this;
    writeBack?.fallout.checkMayOverwrite(places);
    const inTurn = (): Promise<T> => {
      // A step that it has waited for may have been refused.
      writeBack?.fallout.checkMayOverwrite(places);
      return onServer();
    };
    return (early && tryEarly(early)) ?? this.inTurn(changed, inTurn);
  }

  /** For giving up a lock. It is done after all earlier steps even if its caller cannot wait that long. */
  async afterBacklog<T>(work: () => Promise<T>): Promise<T> {
    const done = this.writeBack?.untilAnswered(undefined, true)?.then(work);
    if (!done) return work();
    done.catch(() => undefined);
    await this.catchUp();
    return done;
  }

  /** For an fsync, which also reports a refused step. */
  async sync(work: () => Promise<void>): Promise<void> {
    if (!this.refusals) return work();
    await this.untilReported();
    const refusal = this.refusals.takeForFsync();
    await work().catch((error: unknown) => {
      throw refusal ?? error;
    });
    if (refusal) throw refusal;
  }

  /** As `catchUp`, and until any refusal has been rescued and listed. */
  async untilReported(): Promise<void> {
    await this.writeBack?.untilReported();
    await this.refusals?.whenRescued;
  }

  /** Those since the last call. */
  takeRefusals(): { count: number; refusals: Refusal[] } {
    this.writeBack?.fallout.onReported();
    return this.refusals?.takeForSync() ?? { count: 0, refusals: [] };
  }
}
