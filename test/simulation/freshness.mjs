// The guarantees under "Freshness" in docs/semantics.md. An answer must have been true at some time, and
// no later change to the same fact may be one that is due to show by now.
import { pageValue } from './history.mjs';

const MAX_AGE_MS = 30_000;
const UNWATCHED_AGE_MS = 1000;
/** The server gathers changes for this long. */
const GATHERING_MS = 10;
/** An allowance for the jobs that a notice may wait behind. */
const DISK_STEPS = 6;

export class Freshness {
  /** Since when the link has worked, or undefined. */
  #upSince;
  /** Changes before this time were pushed while the link last worked. */
  #pushedBeforeFault = 0;
  /** The mount's own changes before this time have been acknowledged to their program. */
  #acknowledgedBefore = 0;

  constructor(world) {
    const { linkMs, diskMs } = world.setup;
    this.world = world;
    this.pushMs = GATHERING_MS + DISK_STEPS * diskMs + linkMs;
  }

  /** Call it just before any fault. */
  onFault() {
    this.#pushedBeforeFault = this.#pushedBefore(this.world.scheduler.now);
    this.#upSince = undefined;
  }

  onConnected() {
    this.#upSince =
      this.world.network.isUp && !this.world.server.isStopping ? this.world.scheduler.now : undefined;
  }

  onAcknowledged() {
    this.#acknowledgedBefore = this.world.scheduler.now;
  }

  /** Whether a name may have changed without the mount knowing. Such a race can end in ESTALE. */
  mayRace(call) {
    const last = this.world.history.lastNameChange;
    return last !== undefined && last.by !== 'setup' && last.at >= call.pushedBefore;
  }

  /** Returns the function that checks each fact which the call goes by. */
  startCall(file) {
    const { scheduler, kernel, setup } = this.world;
    const call = (inode, fact, value) => this.#check(call, inode, fact, value);
    call.startedAt = scheduler.now;
    call.pushedBefore = setup.watches
      ? this.#pushedBefore(kernel.caughtUpTo)
      : scheduler.now - UNWATCHED_AGE_MS;
    call.isKernelBehind = kernel.nameDrops.waitingSince.length > 0;
    call.acknowledgedBefore = this.#acknowledgedBefore;
    call.open = file?.openCall;
    call.currentAt = file ? file.currentAt : setup.strict ? scheduler.now : 0;
    return call;
  }

  #pushedBefore(time) {
    const hasCaughtUp = this.#upSince !== undefined && time - this.#upSince > this.pushMs;
    return hasCaughtUp ? time - this.pushMs : Math.min(this.#pushedBeforeFault, time - this.pushMs);
  }

  #check(call, inode, fact, value) {
    const { history } = this.world;
    const file = inode.attr && history.files.get(Number(inode.attr.ino));
    // Writes that are on their way show before the server has them.
    if (!file || inode.writers > 0 || inode.lastWrittenAt > call.startedAt) return;
    if (fact === 'listing') {
      const names = [...file.facts.keys()]
        .filter((key) => key !== 'mode')
        .map((key) => key.slice('name '.length));
      for (const name of new Set([...names, ...value.keys()]))
        this.#check(call, inode, `name ${name}`, value.get(name));
    } else if (fact.startsWith('name')) this.#checkValue(call, file, fact, history.labelOf(value));
    else this.#checkValue(call, file, fact, fact.startsWith('page') ? pageValue(value) : value);
  }

  #checkValue(call, file, fact, value) {
    const versions = file.facts.get(fact) ?? [{ value: undefined }];
    const seen = versions.findLastIndex((version) => version.value === value);
    const answer = `the mount gave ${value} for ${fact} of ${file.label}`;
    // A rename moves the file that the kernel had under the name. Only afterwards can it be told otherwise.
    if (seen < 0 && fact.startsWith('name') && call.isKernelBehind) return;
    if (this.#lostNameWhileOpening(call, file)) return;
    // A file that has just lost its only known name is taken to have no other.
    if (fact === 'nlink' && value === 0 && file.lostNameAt >= call.pushedBefore) return;
    if (seen < 0) throw new Error(`${answer}, which was never so`);
    const missed = versions.slice(seen + 1).find((version) => this.#isDue(call, file, version));
    if (!missed) return;
    const age = (call.startedAt - missed.at).toFixed(1);
    throw new Error(`${answer}, ${age} ms after it became ${missed.value} (changed by: ${missed.by})`);
  }

  /** Opened from the cache, it may never have got a handle. It then keeps the content that it had. */
  #lostNameWhileOpening({ open }, { lostNameAt }) {
    if (!open || lostNameAt < open.pushedBefore) return false;
    return lostNameAt < Math.max(open.startedAt, this.#upSince ?? Infinity) + 3 * this.pushMs;
  }

  #isDue(call, file, { at, by }) {
    if (by === 'setup') return true;
    // Nothing watches a file without a name, and the server may no longer find it.
    if (file.isRemoved) return false;
    if (at < call.currentAt || (at < call.startedAt - MAX_AGE_MS && !call.wasOvertaken)) return true;
    if (by === 'mapping' || file.hardLinked === 'later') return false;
    if (file.hardLinked) return at < Math.min(call.pushedBefore, call.startedAt - UNWATCHED_AGE_MS);
    return at < call.pushedBefore || (by === 'mount' && at < call.acknowledgedBefore);
  }
}
