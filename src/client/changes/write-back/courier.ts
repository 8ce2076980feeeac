// Takes a backlog to the server, in order and without waiting for each answer. After any doubt it sends again
// all that is unanswered, and the server's receipts keep a step from happening twice.
import type { Clock, Timer } from '../../../platform/clock';
import type { Log } from '../../../platform/log';
import { FsError, ProtocolError, statusOf } from '../../../protocol/errors';
import { LIMITS } from '../../../protocol/limits';
import type { Reply } from '../../../protocol/operations';
import { type Receipt, type Step, WITHHELD, haltsLaterSteps } from '../../../protocol/steps';
import type { Attr } from '../../../protocol/structs';
import type { LinkState } from '../../remote/remote';
import type { Window } from '../../remote/window';
import type { Sender } from '../sender';
import type { Backlog, Settled } from './backlog';
import { noReceipts } from './reservation';

const REQUEST_BYTES = 192 * 1024;
/** While a request is under way, steps gather for this long. A request costs more than most steps do. */
const GATHER_MS = 5;
const RETRY_MS = 25;
const RETRY_WHEN_FULL_MS = 1000;

export interface Route {
  sender: Sender;
  link: LinkState;
  window: Window;
  clock: Clock;
  log: Log;
}

/** It runs as the reply arrives, in order with all other replies and notices. */
export type OnSettled = (settled: Settled[], files: Attr[], sentAt: number) => void;

export class Courier {
  /** Why the server takes no step, although it is there. */
  problem: string | null = null;
  private sent: number;
  /** Rises whenever what is under way no longer counts. */
  private attempt = 0;
  private underWay = 0;
  private timer: Timer | undefined;

  constructor(
    private readonly backlog: Backlog,
    private readonly route: Route,
    private readonly onSettled: OnSettled,
  ) {
    this.sent = backlog.settled;
  }

  onStepAdded(): void {
    if (this.underWay === 0 || this.backlog.last - this.sent >= LIMITS.stepsPerRequest) this.send();
    else this.sendIn(GATHER_MS);
  }

  onNewSession(hasOtherFiles: boolean): void {
    if (hasOtherFiles && this.backlog.length > 0) this.refuseAll(new FsError('ENODEV'));
    this.startOver(0);
  }

  /** Sends as much as there is room for. */
  send(): void {
    const { backlog } = this;
    const { window, link } = this.route;
    const mostAhead = LIMITS.unsettledSteps - LIMITS.stepsPerRequest - 1;
    this.sent = Math.max(this.sent, backlog.settled);
    const sentBefore = this.sent;
    while (this.sent < backlog.last && this.sent - backlog.settled < mostAhead) {
      if (this.underWay > 0 && !window.hasRoom) break;
      this.sendNext();
    }
    if (this.sent > sentBefore) link.flush();
  }

  /** Ends the whole backlog as if the server had refused its first step. */
  refuseAll({ code }: FsError): void {
    const error = statusOf(haltsLaterSteps(code) ? code : 'EIO');
    this.settle([{ ...WITHHELD, outcome: 'refused', error }], [], 0);
  }

  private sendIn(delayMs: number): void {
    this.timer ??= this.route.clock.setTimeout(() => {
      this.timer = undefined;
      this.send();
    }, delayMs);
  }

  private startOver(delayMs: number): void {
    this.attempt++;
    this.underWay = 0;
    this.sent = this.backlog.settled;
    this.sendIn(delayMs);
  }

  private sendNext(): void {
    const { backlog, attempt } = this;
    const first = this.sent + 1;
    const steps: Step[] = [];
    let bytes = 0;
    for (let next = backlog.at(first); next; next = backlog.at(first + steps.length)) {
      const isFull = steps.length === LIMITS.stepsPerRequest || bytes + next.bytes > REQUEST_BYTES;
      if (isFull && steps.length > 0) break;
      steps.push(
        next.record.length > 0 ? { ...next.step, data: backlog.journal.read(next.record) } : next.step,
      );
      bytes += next.bytes;
    }
    this.sent += steps.length;
    this.underWay++;
    const { length } = steps;
    const request = { journal: backlog.journal.id, first, settled: backlog.settled, steps };
    const answered = this.route.sender.deliver(request, (reply, sentAt) =>
      this.onReply(attempt, first, length, reply, sentAt),
    );
    const sendMore = (): void => this.sendIn(0);
    this.route.window.track(bytes, answered).then(sendMore, (error: unknown) => {
      // Later requests do nothing new either, since each needs the one before.
      if (attempt === this.attempt && backlog.length > 0)
        this.onError(error instanceof FsError ? error : new FsError('EIO'));
    });
  }

  /** A step's own error comes in its receipt. So a full disk here is the one for receipts, and nothing was refused. */
  private onError(error: FsError): void {
    if (error.code !== 'ENOSPC' && error.code !== 'EDQUOT') return this.refuseAll(error);
    if (this.problem === null) this.route.log.warn(noReceipts(error.code));
    this.problem = noReceipts(error.code);
    this.startOver(RETRY_WHEN_FULL_MS);
  }

  private onReply(
    attempt: number,
    first: number,
    length: number,
    reply: Reply<'deliver'>,
    sentAt: number,
  ): void {
    const { receipts, files } = reply;
    if (receipts.length > length) throw new ProtocolError('there are more receipts than steps');
    if (attempt === this.attempt) this.underWay--;
    // Even a request that no longer counts may have done its steps, and notices of them are right behind.
    const known = this.backlog.settled + 1 - first;
    if (known >= 0 && known < receipts.length) this.settle(receipts.slice(known), files, sentAt);
    if (attempt === this.attempt && receipts.length < length) this.startOver(RETRY_MS);
  }

  private settle(receipts: Receipt[], files: Attr[], sentAt: number): void {
    this.problem = null;
    const settled = this.backlog.settle(receipts);
    if (settled.length > receipts.length || this.backlog.length === 0) this.startOver(0);
    this.onSettled(settled, files, sentAt);
  }
}
