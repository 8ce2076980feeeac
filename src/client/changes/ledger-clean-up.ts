// Has the server remove the ledgers of clients that were killed, and could not do so themselves.
import { Feature } from '../../protocol/features';
import type { Registration, State } from '../journal/journal';
import type { Remote } from '../remote/remote';
import type { Sender } from './sender';

export class LedgerCleanUp {
  private registration: Registration | undefined;
  private hasBegun = false;

  /** `files` is what the server has introduced them as. */
  constructor(
    private readonly state: State,
    private readonly client: string,
    private readonly files: string,
    private readonly remote: Remote,
    private readonly sender: Sender,
  ) {}

  /** A server keeps nothing for a client that may change nothing, so this waits until it may. */
  async beginIfWritable(): Promise<void> {
    const { state, files, sender } = this;
    const isOffered = this.remote.has(Feature.claims) && this.remote.has(Feature.cleanUp);
    if (this.hasBegun || !sender.readWrite || !isOffered) return;
    this.hasBegun = true;
    this.registration = state.register(this.client, files);
    const forget = (dead: Registration): Promise<void> =>
      sender.forgetClient(dead.client).then(() => dead.end());
    // After a failure, the next mount tries again.
    await Promise.allSettled(state.findDeadClients(files).map(forget));
  }

  /** For a client that ends with its journal gone, and can say goodbye. */
  end(): void {
    if (this.sender.readWrite && !this.remote.link.isSilent) this.registration?.end();
  }
}
