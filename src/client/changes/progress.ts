// Lets callers wait for a condition on the queue or the backlog. It is checked at each `wake`, and by polling.
import { type Clock, sleep } from '../../platform/clock';
import { Unreachable } from '../errors';
import type { Remote } from '../remote/remote';

const CHECK_MS = 100;

export class Progress {
  private waiters: (() => void)[] = [];
  private isChecking = false;

  constructor(
    private readonly remote: Remote,
    private readonly clock: Clock,
  ) {}

  /** Makes each waiter check its condition again, in the order of their arrival. */
  wake(): void {
    for (const wake of this.waiters.splice(0)) wake();
  }

  /** Fails like any call if the server stays away: as soon as the link has given up, unless it `carriesData`. Never if `patient`. */
  async until(isReached: () => boolean, patient = false, carriesData = false): Promise<void> {
    const since = this.clock.now();
    while (!isReached()) {
      if (!patient && this.remote.hasWaitedInVain(since, carriesData)) {
        // Asking may have put the pins in charge.
        if (isReached()) return;
        throw new Unreachable();
      }
      await new Promise<void>((resolve) => {
        this.waiters.push(resolve);
        void this.checkLater();
      });
    }
  }

  private async checkLater(): Promise<void> {
    if (this.isChecking) return;
    this.isChecking = true;
    await sleep(this.clock, CHECK_MS);
    this.isChecking = false;
    this.wake();
  }
}
