// Every request that changes anything on the server leaves through here. The linter gives no other file a `Remote`
// that could send one.
import type { Clock } from '../../platform/clock';
import type { Batch, Occupant } from '../../protocol/changes';
import { FsError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import type { OperationName } from '../../protocol/operations';
import type { Target } from '../../protocol/structs';
import { olderRequestFor } from '../compat/older-server';
import type { Apply, CallOptions, Remote } from '../remote/remote';
import { Sketcher } from './sketcher';

export interface Outgoing {
  batch: Batch;
  /** For each of a journal's changes that names a file by its path: that file's directory. */
  parents?: (Occupant | undefined)[];
  /** For each change: a file that the one it writes is going to replace, if that is known. */
  replaced?: (Target | undefined)[];
  options: CallOptions;
}

export class Sender {
  /** The server's switch and this mount's own, together. */
  readWrite = false;

  readonly sketcher: Sketcher;

  constructor(
    private readonly remote: Remote<OperationName>,
    clock: Clock,
  ) {
    this.sketcher = new Sketcher(remote, clock, (request, options) =>
      remote.send('keep', request, ({ verdict }) => verdict, options),
    );
  }

  checkWritable(): void {
    if (!this.readWrite) throw new FsError('EROFS');
  }

  send(
    { batch, parents = [], replaced = [], options }: Outgoing,
    apply: Apply<'change', void>,
  ): Promise<void> {
    const { remote } = this;
    const sketched = this.sketcher.sketch(batch, replaced);
    if (sketched) {
      const { request, onMissing, onEnded } = sketched;
      return remote.send('sketchedChange', request, apply, { ...options, onMissing }).finally(onEnded);
    }
    if (remote.has(Feature.batches)) return remote.send('change', batch, apply, options);
    const { name, request, ticket, toReply } = olderRequestFor(batch, parents);
    const ticketed = { ...options, ticket: remote.has(Feature.claims) ? ticket : undefined };
    return remote.send(name, request, (reply, sentAt) => apply(toReply(reply), sentAt), ticketed);
  }

  /** Has the server remove the journal's ledger. False if that fails, which only leaves a small file there. */
  endJournal(journal: string): Promise<boolean> {
    return this.remote.send('endJournal', { journal }, () => true, { patient: true }).catch(() => false);
  }

  forgetClient(client: string): Promise<void> {
    return this.remote.send('forgetClient', { client }, () => undefined, { independent: true });
  }
}
