// When the pins' next download may leave. A full window would queue up in front of each of a program's requests. So while
// programs use the link, downloads go one request at a time, and leave it to them for most of the time.
import { type Clock, sleep } from '../../platform/clock';
import type { LinkState } from '../remote/remote';
import { Window } from '../remote/window';

/** Beyond the round trip: the longest that a program at work is taken to think between two requests. */
const THINKING_MS = 100;
/** After each request, programs have the link for this many times as long as it took. */
const PROGRAMS_SHARE = 4;

export class Pace {
  readonly linkWindow: Window;
  private readonly sketchWindow: Window;
  private readonly underWay = new Set<Promise<void>>();
  private nextAt = 0;

  /** `isAwaited` says that the user waits for the downloads themselves, which then give way to nothing. */
  constructor(
    private readonly link: LinkState,
    private readonly clock: Clock,
    private readonly isAwaited: () => boolean,
  ) {
    this.linkWindow = new Window(link, clock);
    this.sketchWindow = new Window(link, clock, 'sketches');
  }

  get requestBytes(): number {
    return this.linkWindow.requestBytes;
  }

  /** Undefined if a request may leave now. Otherwise, ask again once it has resolved. */
  hold(isSketch = false): Promise<void> | undefined {
    const { link, clock } = this;
    const busyForMs = link.foregroundAt + 2 * link.baseRoundTripMs + THINKING_MS - clock.now();
    if (busyForMs <= 0 || this.isAwaited()) return this.windowFor(isSketch).room();
    if (this.underWay.size > 0) return Promise.race(this.underWay);
    const restMs = this.nextAt - clock.now();
    return restMs > 0 ? sleep(clock, Math.ceil(Math.min(restMs, busyForMs))) : undefined;
  }

  track<T>(bytes: number, transfer: Promise<T>, isSketch = false): Promise<T> {
    const startedAt = this.clock.now();
    const finish = (): void => {
      this.underWay.delete(ended);
      this.nextAt = this.clock.now() + PROGRAMS_SHARE * (this.clock.now() - startedAt);
    };
    const ended = this.windowFor(isSketch).track(bytes, transfer).then(finish, finish);
    this.underWay.add(ended);
    return transfer;
  }

  private windowFor(isSketch: boolean): Window {
    return isSketch ? this.sketchWindow : this.linkWindow;
  }
}
