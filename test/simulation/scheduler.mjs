// Simulated time. One event runs at a time, with all the promises that it settles, and then the next
// that is due. Nothing depends on the real clock, so a seed always gives the same order.

/** Node settles all promises between two immediates, and many of those share one turn of its loop. */
const STEPS_PER_TURN = 32;

const isBefore = (a, b) => a.at < b.at || (a.at === b.at && a.order < b.order);

export class Scheduler {
  /** Not 0, which to the cache means "never". */
  now = 1000;
  /** The next one last. */
  #events = [];
  #order = 0;
  /** Ends `runUntil` with an error, from wherever that was noticed. */
  fail;

  /** The `Clock` of platform/clock.ts. */
  clock = {
    now: () => this.now,
    wallMs: () => 1e9 + this.now,
    idleMs: () => this.now,
    setTimeout: (run, ms) => this.#timer(run, ms, false),
    setInterval: (run, ms) => this.#timer(run, ms, true),
    setImmediate: (run) => this.after(0, run),
  };

  at(time, run) {
    const event = { at: time, order: this.#order++, run };
    const later = this.#events.findLastIndex((other) => isBefore(event, other));
    this.#events.splice(later + 1, 0, event);
    return event;
  }

  after(ms, run) {
    return this.at(this.now + ms, run);
  }

  sleep(ms) {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  /** Runs events until `work` is done. */
  runUntil(work, limitMs) {
    const limit = this.now + limitMs;
    let hasEnded = false;
    return new Promise((resolve, reject) => {
      this.fail = (error) => {
        hasEnded = true;
        reject(error);
      };
      work.then(() => {
        hasEnded = true;
        resolve();
      }, this.fail);
      const step = () => {
        if (hasEnded) return;
        this.#runNextEvent(limit);
        setImmediate(step);
      };
      for (let queued = 0; queued < STEPS_PER_TURN; queued++) setImmediate(step);
    });
  }

  #runNextEvent(limit) {
    let event = this.#events.pop();
    while (event && !event.run) event = this.#events.pop();
    if (!event || event.at > limit)
      return this.fail(new Error('still waiting, long after all should have ended'));
    this.now = event.at;
    try {
      event.run();
    } catch (error) {
      this.fail(error);
    }
  }

  #timer(run, ms, repeats) {
    let event;
    const timer = {
      close() {
        if (event) event.run = undefined;
      },
      refresh: () => {
        timer.close();
        event = this.after(ms, () => {
          if (repeats) timer.refresh();
          run();
        });
        return timer;
      },
      unref: () => timer,
    };
    return timer.refresh();
  }
}

/** Runs steps in the order given, each after a delay of its own, as a cable or a disk does. */
export class Lane {
  #lastAt = 0;

  constructor(scheduler) {
    this.scheduler = scheduler;
  }

  add(delayMs, run) {
    this.#lastAt = Math.max(this.#lastAt, this.scheduler.now + delayMs);
    this.scheduler.at(this.#lastAt, run);
  }
}
