// The server needs room for a journal's receipts, on a disk that may be full. It takes all of that room at the first
// delivery, so an empty one is sent before any step is accepted.
import type { Clock } from '../../../platform/clock';
import type { Log } from '../../../platform/log';
import { FsError } from '../../../protocol/errors';
import { Feature } from '../../../protocol/features';
import { Unreachable } from '../../errors';
import type { Remote } from '../../remote/remote';
import type { Sender } from '../sender';

const RETRY_MS = 3000;

export const noReceipts = (code: string): string =>
  `the server cannot write to its state directory (${code}), so changes wait for it: make room on the disk that has /var/lib/netfs-server, or ~/.local/state/netfs there`;

export class Reservation {
  isMade = false;
  problem: string | null = null;
  private isAsking = false;
  private nextTryAt = 0;

  constructor(
    private readonly journal: string,
    private readonly remote: Remote,
    private readonly sender: Sender,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  async makeIfDue(): Promise<void> {
    const { remote, sender, clock } = this;
    const mayAsk = sender.readWrite && remote.link.connected && remote.has(Feature.writeBack);
    if (this.isMade || this.isAsking || !mayAsk || clock.now() < this.nextTryAt) return;
    this.isAsking = true;
    const request = { journal: this.journal, first: 1, settled: 0, steps: [] };
    try {
      await sender.send(
        'deliver',
        () => request,
        () => undefined,
      );
      this.isMade = true;
      this.problem = null;
    } catch (error) {
      this.nextTryAt = clock.now() + RETRY_MS;
      if (!(error instanceof FsError) || error instanceof Unreachable) return;
      if (this.problem === null) this.log.warn(noReceipts(error.code));
      this.problem = noReceipts(error.code);
    } finally {
      this.isAsking = false;
    }
  }
}
