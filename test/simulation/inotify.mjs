// The kernel's real inotify, with the schedule deciding when its events are noticed or lost.
import { product } from './product.mjs';

const { Inotify, InotifyMask } = product('platform/inotify');

/** One for all schedules, since closing one takes milliseconds. */
const real = new Inotify(() => {});
const discardEvents = () => real.drain(() => {});

export class ScheduledInotify {
  fd = real.fd;
  /** Whoever adds a watch notes it here. */
  watches = new Set();
  #events = [];
  #listening = true;
  #closed = false;

  /** `later` runs a function after a short delay. */
  constructor(later, onEvents) {
    // A job that was killed midway may have left a watch, which ended with the last schedule's directory.
    discardEvents();
    this.later = later;
    this.onEvents = onEvents;
  }

  /** Call it after each change to the export. */
  collect() {
    real.drain((...event) => this.#events.push(event));
    this.#wake();
  }

  /** In place of `collect`, for a change that raises no event, such as a store through a mapping. */
  missLatest() {
    discardEvents();
  }

  overflow() {
    discardEvents();
    this.#events.push([-1, InotifyMask.overflow, '']);
    this.#wake();
  }

  close() {
    for (const watch of this.watches) this.remove(watch);
    discardEvents();
    this.#closed = true;
    this.#events = [];
  }

  listenAgain() {
    this.#listening = true;
    this.#wake();
  }

  drain(onEvent) {
    for (const event of this.#events.splice(0)) onEvent(...event);
  }

  remove(watch) {
    if (this.#closed) return;
    real.remove(watch);
    this.collect();
  }

  #wake() {
    if (!this.#listening || this.#events.length === 0) return;
    this.#listening = false;
    this.later(this.onEvents);
  }
}
