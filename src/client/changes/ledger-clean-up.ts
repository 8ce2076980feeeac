// Has the server remove the ledgers of clients that were killed, and could not do so themselves.
import { Feature } from '../../protocol/features';
import type { Registration, State } from '../journal/journal';
import type { Remote } from '../remote/remote';
import type { Sender } from './sender';

export class LedgerCleanUp {
  private registration: Registration | undefined;
  private hasBegun = false;

  /** `files` is the id of the exported files, from the server's introduction. */
  constructor(
    private readonly state: State,
    private readonly client: string,
    private readonly files: string,
    private readonly remote: Remote,
    private readonly sender: Sender,
  ) {}

  /** Does nothing while the mount is read-only, since the server keeps no ledger for such a client. */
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

  /** Unregisters this client if it can still say goodbye to the server. Call it only once its journal is gone. */
  end(): void {
    if (this.sender.readWrite && !this.remote.link.isSilent) this.registration?.end();
  }
}
