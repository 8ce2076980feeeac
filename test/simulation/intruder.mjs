// Times another writer's change so that it falls between two system calls of one of the server's jobs.

const MOST_CALLS_AHEAD = 30;
const LONGEST_WAIT_MS = 400;

export class Intruder {
  #waiting;

  constructor(world) {
    this.world = world;
  }

  /** Runs `change`, which must not wait: now, or in that share of cases during a job that comes soon. */
  async run(change) {
    const { random, scheduler, setup } = this.world;
    if (!random.chance(setup.intrusionShare) || this.#waiting) return change();
    const waiting = (this.#waiting = { callsLeft: random.int(1, MOST_CALLS_AHEAD), change });
    await Promise.race([
      new Promise((resolve) => (waiting.onDone = resolve)),
      scheduler.sleep(LONGEST_WAIT_MS),
    ]);
    if (waiting.failure) throw waiting.failure;
    if (this.#waiting !== waiting) return waiting.result;
    this.#waiting = undefined;
    return change();
  }

  beforeSystemCall(name) {
    const waiting = this.#waiting;
    if (!waiting || --waiting.callsLeft > 0) return;
    const { world } = this;
    this.#waiting = undefined;
    world.trace(`another writer comes before ${name}`);
    try {
      world.onIntrusion();
      waiting.result = waiting.change();
    } catch (error) {
      // The job would take it for an error of its system call.
      waiting.failure = error;
    }
    waiting.onDone();
  }
}
