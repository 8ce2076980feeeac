// The sole user, with write-back. The server's tree must pass through states of the plain directory, in their
// order, and end in the last. After a kill of the client it must have every call that had returned.
import assert from 'node:assert/strict';
import { mkdirSync } from 'node:fs';
import { seededRandom } from '../../support/random.mjs';
import { fillDirectory } from '../choices.mjs';
import { contentsOf, plainCalls } from '../plain-calls.mjs';
import { SoleUser } from '../sole-user.mjs';

const stateOf = (top) => JSON.stringify(contentsOf(top));

export class SoleWriter {
  #plainStates = [];
  #serverStates = [];
  /** A write past the journal may have been lost, so the two directories may differ for good. */
  #hasDiverged = false;
  #allowedAfterKill = [];

  constructor(world) {
    this.world = world;
    this.plainTop = `${world.directory}/plain`;
    mkdirSync(this.plainTop);
    for (const top of [world.top, this.plainTop])
      fillDirectory({ ...world, random: seededRandom(0) }, plainCalls(top));
    this.#notePlain();
  }

  async run() {
    if (this.#hasDiverged) return;
    const { world } = this;
    this.user = new SoleUser(world, world.mountCalls(), world.top, this.plainTop, () => this.#notePlain());
    await this.user.makeCalls(14);
    this.#hasDiverged ||= this.user.hasFailed;
  }

  onServerChanged() {
    const state = stateOf(this.world.top);
    if (state !== this.#serverStates.at(-1)) this.#serverStates.push(state);
  }

  onErrorLogged(message) {
    this.#hasDiverged ||= message.includes('after it was accepted');
    return false;
  }

  onClientKilled() {
    this.#hasDiverged ||= this.world.client.hasUnsentWrites || this.user.hasFailed;
    this.#allowedAfterKill = [this.#plainStates.at(-1)];
    this.user.abandon();
    this.#allowedAfterKill.push(this.#plainStates.at(-1));
  }

  async onRecovered() {
    if (this.#hasDiverged) return;
    // A call that never returned may still be on its way.
    await this.world.scheduler.sleep(4 * (this.world.setup.linkMs + this.world.setup.diskMs));
    const state = stateOf(this.world.top);
    assert.ok(
      this.#allowedAfterKill.includes(state),
      `after the kill the server has ${state}, not ${this.#allowedAfterKill}`,
    );
    this.#hasDiverged = state !== this.#plainStates.at(-1);
    if (this.#hasDiverged) this.#checkOrder();
  }

  check() {
    if (this.#hasDiverged) return;
    assert.deepEqual(contentsOf(this.world.top), contentsOf(this.plainTop));
    this.#checkOrder();
  }

  #checkOrder() {
    let at = 0;
    for (const state of this.#serverStates) {
      at = this.#plainStates.indexOf(state, at);
      assert.ok(at >= 0, `the server had a state that never was, or not in that order: ${state}`);
    }
  }

  #notePlain() {
    this.#plainStates.push(stateOf(this.plainTop));
  }
}
