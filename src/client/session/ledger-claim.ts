// Claims the mount's ledger on the server, before any change of a session. The claim fences off earlier sessions, so
// that a change delayed in one of them cannot overwrite a newer change. If the ledger is still the same, it also tells
// what became of the changes that those sessions left unanswered.
import { randomBytes } from 'node:crypto';
import { type Clock, sleep } from '../../platform/clock';
import { CLIENT_ID_BYTES, newIdOf } from '../../protocol/claims';
import type { FsError } from '../../protocol/errors';
import type { Request } from '../../protocol/operations';
import type { Doubt } from './call';

const RETRY_MS = 50;
const RETRY_AFTER_ERROR_MS = 500;
/** A lone server's earlier worker may be stuck for good, on a disk that has gone. */
const LONE_SERVER_PATIENCE_MS = 1000;

export interface ClaimListener {
  /** Sends the claim ahead of all queued calls. */
  sendClaim(request: Request<'claim'>): Promise<void>;
  /** The claim has succeeded or been given up, so changes may be sent. */
  onClaimEnded(): void;
  /** The server is read-only. */
  onClaimRefused(error: FsError): void;
  /** Runs before each retry of the claim. */
  onClaimDelayed(since: number): void;
}

export interface Terms {
  /** Whether the server keeps ledgers. */
  isOffered: boolean;
  isCluster: boolean;
  /** A ledger is kept only while this stays the same: the files and, as a lone server does not sync it, the boot. */
  validFor: string;
}

export class LedgerClaim {
  readonly client = randomBytes(CLIENT_ID_BYTES).toString('latin1');
  /** Undefined unless the last changes were sent under a claim. */
  ledger: string | undefined;
  private terms: Terms = { isOffered: false, isCluster: false, validFor: '' };
  private state: 'unclaimed' | 'claiming' | 'ended' = 'unclaimed';
  private epoch = 0;

  constructor(
    private readonly listener: ClaimListener,
    private readonly clock: Clock,
  ) {}

  onNewSession(terms: Terms): void {
    const isLedgerValid = terms.isOffered && terms.validFor === this.terms.validFor;
    this.terms = terms;
    this.epoch++;
    this.state = terms.isOffered ? 'unclaimed' : 'ended';
    if (!isLedgerValid) this.ledger = undefined;
  }

  /** Whether changes may be sent. If not, the claim is in flight when this returns. */
  ensure(): boolean {
    if (this.state === 'unclaimed') {
      this.state = 'claiming';
      void this.claim();
    }
    return this.state === 'ended';
  }

  /** The `Doubt` for any change that this session leaves unanswered. */
  get doubt(): Doubt {
    return { ledger: this.ledger ?? '', wasCluster: this.terms.isCluster };
  }

  private async claim(): Promise<void> {
    const { epoch, listener, clock } = this;
    const since = clock.now();
    while (epoch === this.epoch) {
      const isNew = this.ledger === undefined;
      const ledger = this.ledger ?? newIdOf(this.client);
      const error = await listener.sendClaim({ ledger, epoch, isNew }).catch((failure: FsError) => failure);
      if (epoch !== this.epoch) return;
      if (error?.code === 'EROFS') {
        this.state = 'unclaimed';
        return listener.onClaimRefused(error);
      }
      if (!error || (isNew && this.canDoWithout(error))) {
        this.ledger = error ? undefined : ledger;
        this.state = 'ended';
        return listener.onClaimEnded();
      }
      if (isNew || this.isWorthRetrying(error, since)) {
        listener.onClaimDelayed(since);
        await sleep(clock, error.code === 'EAGAIN' ? RETRY_MS : RETRY_AFTER_ERROR_MS);
      } else {
        this.ledger = undefined;
      }
    }
  }

  /** Without a ledger, changes in doubt fail. A cluster goes unfenced only so that a full volume can be emptied. */
  private canDoWithout({ code }: FsError): boolean {
    return !this.terms.isCluster || code === 'ENOSPC' || code === 'EDQUOT';
  }

  private isWorthRetrying({ code }: FsError, since: number): boolean {
    // No later session has claimed the ledger, so ESTALE means that it is damaged.
    if (this.terms.isCluster) return code !== 'ENOENT' && code !== 'ESTALE';
    return code === 'EAGAIN' && this.clock.now() - since < LONE_SERVER_PATIENCE_MS;
  }
}
