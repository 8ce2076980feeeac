// What goes wrong in a schedule, and which errors that may cause, as "Faults" in docs/semantics.md says.
import { pickWeighted, someMoment, somePause } from './choices.mjs';
import { Server } from './server.mjs';

/** The longest that a client takes to notice that the link is back. */
const REDIAL_MS = 2500;

export class Faults {
  /** Calls may have timed out, or the outcome of a change is unknown. */
  #mayLoseCalls = false;
  /** Locks are lost, and open files that have lost their name are out of reach. */
  hasLostSession = false;
  #boots = 0;
  #hasRebooted = false;
  #lastRestart = Promise.resolve();
  #downSince;

  constructor(world) {
    this.world = world;
  }

  /** Whether a call may fail so, whatever it is. */
  explain(code) {
    return code === 'EIO' && this.#mayLoseCalls;
  }

  /** The same for an open file that has lost its name. Nothing shows whether an append to it was made. */
  explainOnNamelessFile(code, mayAppend) {
    return this.hasLostSession && (code === 'ESTALE' || (code === 'EIO' && mayAppend));
  }

  /** The ledger tells what became of a change, unless it was lost or somebody else has replaced the result. */
  get #canSettle() {
    return !this.#hasRebooted && this.world.setup.program === 'sole user';
  }

  onConnected() {
    this.#downSince = undefined;
  }

  async run(count) {
    const { world } = this;
    const { random, setup } = world;
    for (let left = count; left > 0; left--) {
      await someMoment(world, 8);
      const downMs = random.chance(0.8) ? somePause(world) : random.fraction() * setup.longestOutageMs;
      await pickWeighted(world, {
        reset: [5, () => this.#cut(downMs, true)],
        silence: [1, () => this.#cut(downMs, false)],
        restart: [setup.restarts ? 3 : 0, () => this.restart(downMs, 'stopped')],
        kill: [setup.restarts ? 3 : 0, () => this.restart(downMs, 'killed')],
        reboot: [setup.restarts ? 1 : 0, () => this.restart(downMs, 'rebooted')],
        memory: [2, () => this.#shortenMemory()],
      });
    }
  }

  #shortenMemory() {
    this.world.trace('fault: the kernel is short of memory');
    this.world.kernel.dropAllNames();
  }

  #cut(downMs, noticed) {
    const { world } = this;
    this.#begin(`the link is cut for ${Math.round(downMs)} ms${noticed ? '' : ', in silence'}`, downMs);
    // It can swallow the notice of a clean stop.
    this.#mayLoseCalls ||= this.hasLostSession && !this.#canSettle;
    world.network.cut(downMs, noticed);
    return world.scheduler.sleep(downMs);
  }

  /** One at a time. */
  restart(downMs, how) {
    return (this.#lastRestart = this.#lastRestart.then(() => this.#restartNow(downMs, how)));
  }

  async #restartNow(downMs, how) {
    const { world } = this;
    // The notice of a clean stop reaches only a client that is connected.
    this.#hasRebooted ||= how === 'rebooted';
    this.#mayLoseCalls ||= (how !== 'stopped' || this.#downSince !== undefined) && !this.#canSettle;
    this.#begin(`the server is ${how} for ${Math.round(downMs)} ms`, downMs);
    this.hasLostSession = true;
    if (how === 'stopped') await world.server.stop();
    else world.server.kill();
    await world.scheduler.sleep(downMs);
    if (how === 'rebooted') this.#boots++;
    world.server = new Server(world, `boot ${this.#boots}`);
  }

  #begin(what, downMs) {
    const { scheduler, setup, freshness } = this.world;
    this.world.trace(`fault: ${what}`);
    freshness.onFault();
    this.#downSince ??= scheduler.now;
    const outageMs = scheduler.now + downMs - this.#downSince;
    // The client's wait counts from the last heartbeat, and it may take a third of it to notice silence.
    if (outageMs + 2 * REDIAL_MS > (setup.timeout * 1000 * 2) / 3)
      this.#mayLoseCalls = this.hasLostSession = true;
  }
}
