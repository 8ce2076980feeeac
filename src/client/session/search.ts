// One attempt to reach the server, at all its addresses at once. Each server that answers introduces itself, which
// changes nothing there. Only the best is asked for a session, since a second `hello` would take the session over.
import { type Timer, sleep } from '../../platform/clock';
import { CONTROL, type Introduction, type Welcome, encodeMessage } from '../../protocol/messages';
import type { Connection } from '../../transport/connection';
import {
  DialError,
  type Endpoint,
  type Limit,
  type Network,
  type Resumption,
  dial,
  endpointName,
} from '../../transport/dial';
import { Rank, type ServerMatcher } from './server-matcher';

/** How long to wait for a better-ranked server to answer, since moving to another server loses the locks. */
const WAIT_FOR_BETTER_MS = 1000;
/** An address that fails quickly is tried again while a slow one is still undecided. */
const RETRY_MS = 1000;

export interface Arrival {
  endpoint: Endpoint;
  introduction: Introduction | undefined;
  connection: Connection;
  welcome: Welcome;
}

/** A server that has introduced itself, and waits for its turn. */
interface Offer {
  introduction: Introduction | undefined;
  /** Random, so that clients spread over a cluster. */
  tieBreaker: number;
  accept(): void;
  decline(error: Error): void;
}

const otherFiles = (address: string): DialError =>
  new DialError(
    `${address} serves other files than this mount's: correct the address or, to use those files, mount again with it as server`,
    true,
  );

export class Search {
  private readonly offers = new Map<Endpoint, Offer>();
  private readonly failures = new Map<Endpoint, Error>();
  private readonly over = new AbortController();
  private chosen: Endpoint | undefined;
  private waitForBetter: Timer | undefined;
  private hasWaited = false;

  /** `onArrival` runs before any later frame is read, and must take the connection over. */
  constructor(
    private readonly network: Network,
    private readonly endpoints: Endpoint[],
    private readonly serverMatcher: ServerMatcher,
    private readonly resumption: Resumption,
    private readonly onArrival: (arrival: Arrival) => void,
  ) {}

  /** Rejects once every address has failed. */
  async run({ signal, ...limit }: Limit): Promise<void> {
    const stop = (): void => this.end();
    signal?.addEventListener('abort', stop);
    const found = await Promise.all(this.endpoints.map((endpoint) => this.keepTrying(endpoint, limit)));
    signal?.removeEventListener('abort', stop);
    if (!found.includes(true)) throw this.explain();
  }

  private async keepTrying(endpoint: Endpoint, limit: Limit): Promise<boolean> {
    const { signal } = this.over;
    while (!signal.aborted) {
      try {
        await this.tryOnce(endpoint, { ...limit, signal });
        this.end();
        return true;
      } catch (error) {
        if (!signal.aborted) this.onFailure(endpoint, error as Error);
      }
      await sleep(this.network.clock, RETRY_MS, signal);
    }
    return false;
  }

  private tryOnce(endpoint: Endpoint, limit: Limit): Promise<void> {
    const address = endpointName(endpoint);
    let introduction: Introduction | undefined;
    const untilChosen = (given: Introduction | undefined): Promise<void> =>
      new Promise((accept, decline) => {
        introduction = given;
        this.serverMatcher.onIntroduced(address, given);
        this.failures.delete(endpoint);
        this.offers.set(endpoint, { introduction, tieBreaker: this.network.random(), accept, decline });
        this.choose();
      });
    const onWelcome = (connection: Connection, welcome: Welcome): void => {
      if (welcome.resumed || this.serverMatcher.mayStartSession(address, introduction))
        return this.onArrival({ endpoint, introduction, connection, welcome });
      connection.send(encodeMessage(CONTROL.goodbye, {}));
      connection.flush();
      throw new DialError(`${address} is too old to say which files it serves: upgrade NetFS there`, true);
    };
    return dial(this.network, endpoint, this.resumption, limit, onWelcome, untilChosen);
  }

  private onFailure(endpoint: Endpoint, error: Error): void {
    this.offers.delete(endpoint);
    this.failures.set(endpoint, error);
    if (this.chosen === endpoint) this.chosen = undefined;
    if (this.failures.size === this.endpoints.length) this.end();
    else this.choose();
  }

  private choose(): void {
    if (this.chosen || this.over.signal.aborted) return;
    const ranked = [...this.offers].map(([endpoint, offer]) => ({
      endpoint,
      offer,
      rank: this.serverMatcher.rank(endpointName(endpoint), offer.introduction),
    }));
    for (const { endpoint, offer, rank } of ranked)
      if (rank === Rank.otherFiles) offer.decline(otherFiles(endpointName(endpoint)));
    const [best] = ranked.sort((a, b) => a.rank - b.rank || a.offer.tieBreaker - b.offer.tieBreaker);
    if (!best || best.rank === Rank.otherFiles) return;
    const hasHeardAll = this.offers.size + this.failures.size === this.endpoints.length;
    if (best.rank === Rank.own || hasHeardAll || this.hasWaited) {
      this.chosen = best.endpoint;
      return best.offer.accept();
    }
    this.waitForBetter ??= this.network.clock.setTimeout(() => {
      this.hasWaited = true;
      this.choose();
    }, WAIT_FOR_BETTER_MS);
  }

  private end(): void {
    this.waitForBetter?.close();
    this.over.abort();
  }

  private explain(): Error {
    const errors = this.endpoints.flatMap((endpoint) => this.failures.get(endpoint) ?? []);
    const [first = new DialError('stopped before the server answered', false)] = errors;
    if (errors.length < 2) return first;
    const isRefusal = (error: Error): boolean => error instanceof DialError && error.refused;
    return new DialError(errors.map(({ message }) => message).join('; '), errors.every(isRefusal));
  }
}
