// Takes from a restricted device the locks that its rights do not cover. The loops here run only while it has locks.
import { type Clock, sleep } from '../../platform/clock';
import { LIMITS } from '../../protocol/limits';
import { OpenFlag } from '../../protocol/structs';
import type { Guard } from '../session/guard';
import type { Handle } from '../session/handles';
import type { LockedFile } from './locked-file';
import type { Locks } from './locks';
import { msUntilWritersTurn } from './writers-turn';

/** No event tells that a directory above a file has been moved. */
const CHECK_PLACES_EVERY_MS = 1000;

export class LockLimits {
  /** Set during the writers' turn. It settles once each lock has been regained or lost. */
  givingWay: Promise<void> | undefined;
  private readonly loops = new Set<'turns' | 'places'>();

  constructor(
    private readonly locks: Locks,
    private readonly guard: Guard,
    private readonly clock: Clock,
    private readonly onLost: (handles: Handle[], reason: string) => void,
  ) {}

  onLocked(): void {
    if (this.guard.isReader) void this.whileLocked('turns', () => this.giveWay());
    if (this.guard.isConfined) void this.whileLocked('places', () => this.checkPlaces());
  }

  async onBecomingReader(): Promise<void> {
    this.onLocked();
    await this.review('it may no longer write', ({ holders }) =>
      Promise.resolve(holders.every(({ rights }) => !(rights & OpenFlag.write))),
    );
  }

  private async whileLocked(loop: 'turns' | 'places', step: () => Promise<void>): Promise<void> {
    if (this.loops.has(loop)) return;
    this.loops.add(loop);
    while (!this.locks.isEmpty) await step();
    this.loops.delete(loop);
  }

  private async giveWay(): Promise<void> {
    await sleep(this.clock, msUntilWritersTurn(this.clock));
    if (this.guard.isReader)
      this.givingWay = this.review("it only reads, and a writer's turn has come", (file) =>
        file.isRegainedAfter(() => sleep(this.clock, LIMITS.writersTurnMs)),
      );
    await Promise.all([this.givingWay, sleep(this.clock, LIMITS.writersTurnMs)]);
    this.givingWay = undefined;
  }

  private async checkPlaces(): Promise<void> {
    const { guard } = this;
    await sleep(this.clock, CHECK_PLACES_EVERY_MS);
    await this.review('they have left its directory', async (file) => {
      const run = async (fds: number[]) => (await file.run('areInside', fds, guard.confine(undefined))).value;
      const open = file.holders.filter(({ closed }) => !closed);
      // After an error the place is unknown, and the next check decides.
      return open.length === 0 || (await guard.inside(open, run).catch(() => open)).length > 0;
    });
  }

  private async review(reason: string, mayKeep: (file: LockedFile) => Promise<boolean>): Promise<void> {
    const lost = await this.locks.review(mayKeep);
    if (lost.length > 0) this.onLost(lost, reason);
  }
}
