// A schedule with two laptops that pin one directory, and programs on both and on the server.
import assert from 'node:assert/strict';
import { mkdirSync, openSync, readdirSync, renameSync } from 'node:fs';
import { pickWeighted, someMoment, somePause } from '../choices.mjs';
import { contentsOf } from '../plain-calls.mjs';
import { Server } from '../server.mjs';
import { World } from '../world.mjs';
import { probes } from '../write-back/probes.mjs';
import { Laptop } from './laptop.mjs';
import { Times, TimesReader } from './times.mjs';
import { assertSameTree, fillTree, readTree } from './trees.mjs';
import { Owner, User } from './users.mjs';
import { Witness } from './witness.mjs';

const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;
/** What a client may log whatever its programs do. */
const ABOUT_FAULTS = /connection|lost|reconnect|cannot reach|locks of this mount|offline|has the database/;
const ABOUT_RIVALS = /^conflict at|after it was accepted|the server did not|refused/;

function someSetup(random) {
  const isLarge = random.chance(0.08);
  const someSettings = () => ({ writeBack: random.chance(0.5), offlineReads: random.chance(0.5) });
  return {
    /** A `sole writer`, `neighbours` with files of their own in one directory, or `rivals` for the same files. */
    program: random.pick(['sole writer', 'neighbours', 'rivals', 'rivals']),
    laptops: [someSettings(), someSettings()],
    rounds: random.int(1, 3),
    steps: random.pick([2, 5, 12]),
    isLarge,
    pageBytes: isLarge ? 64 * 1024 : 4096,
    deepShare: random.pick([0.1, 0.5]),
    links: random.chance(0.4),
    git: random.chance(0.25),
    sqlite: random.chance(0.25) && random.pick(['journal', 'wal']),
    localDiskMs: random.pick([0.1, 5]),
    /** At most this many in each round. */
    cuts: random.pick([0, 0, 1, 3]),
    clientKills: random.pick([0, 0, 1, 3]),
    serverKills: random.pick([0, 0, 0, 2]),
    watches: true,
  };
}

export class PinsWorld extends World {
  static flag = '--pins';
  hungAfterMs = 48 * HOUR_MS;
  Reader = TimesReader;
  times = new Times(this);
  witness = new Witness(this);
  users = [];
  #pointsToKill = Infinity;
  #onServerDied;
  #boots = 0;

  constructor(seed, { biases, ...fixed }) {
    super(seed, { biases });
    const { random, setup } = this;
    Object.assign(setup, someSetup(random), fixed);
    this.serverAheadMs = random.pick([0, HOUR_MS, -HOUR_MS]);
    this.home = `${this.top}/home`;
    for (const path of [this.home, `${this.directory}/journal-ledgers`]) mkdirSync(path, 0o755);
    this.journalLedgersFd = openSync(`${this.directory}/journal-ledgers`, 'r');
    const laptops = (this.laptops = ['A', 'B'].map((name, at) => new Laptop(this, name, setup.laptops[at])));
    this.network = {
      set listener(listener) {
        for (const { network } of laptops) network.listener = listener;
      },
    };
    probes.world = this;
  }

  trace(line) {
    super.trace(line.replaceAll(this.directory, '').replace(/[0-9a-f]{12,}(?=-|\b)/g, 'ID'));
  }

  fail(message, cause = undefined) {
    this.scheduler.fail(new Error(message, { cause }));
  }

  async run() {
    this.trace(JSON.stringify(this.setup));
    this.prepare();
    this.witness.look();
    this.server = new Server(this, 'boot 0');
    for (const laptop of this.laptops) {
      await laptop.start();
      await laptop.pin();
    }
    await this.play();
    for (const user of this.users) await user.finish();
    await this.check();
  }

  prepare() {
    const { program } = this.setup;
    const sides = program === 'sole writer' ? [this.laptops[0]] : [...this.laptops, undefined];
    if (program === 'rivals') fillTree(this.home, '', this.setup);
    this.users = sides.map((laptop) =>
      program === 'rivals' ? new User(this, laptop) : new Owner(this, laptop, `${laptop?.name ?? 'S'}_`),
    );
    if (program === 'neighbours') this.mover = this.random.pick(this.users);
  }

  async play() {
    for (let round = 0; round < this.setup.rounds; round++) {
      const absences = this.laptops.map((laptop) => this.#leave(laptop));
      const work = Promise.all([...absences, ...this.users.map((user) => this.#work(user))]);
      const faults = [
        this.#killServer(),
        ...this.laptops.flatMap((each) => [this.#cut(each), this.#kill(each)]),
      ];
      await Promise.all([work, ...faults]);
      if (this.random.chance(0.5)) await this.settle();
    }
  }

  async until(what, isReached) {
    const { scheduler } = this;
    for (const since = scheduler.now; !isReached(); await scheduler.sleep(20 + (scheduler.now - since) / 10))
      if (scheduler.now - Math.max(since, ...this.laptops.map(({ backAt }) => backAt)) > 7 * MINUTE_MS)
        assert.fail(
          `it never happens that ${what}\n${JSON.stringify(this.laptops.map(({ pinning: { isLocal, problem, pins } }) => [isLocal, problem, pins[0].complete, pins[0].current]))}`,
        );
  }

  async settle() {
    const isSettled = () => this.laptops.every((laptop) => laptop.isSettled);
    do {
      await this.until('both clients hand back to the server', isSettled);
      await this.scheduler.sleep(2000);
    } while (!isSettled());
  }

  async check() {
    const { laptops, witness, setup } = this;
    await this.settle();
    this.trace('all is settled');
    const tree = contentsOf(this.top);
    const conflicts = laptops.flatMap((laptop) => laptop.conflicts);
    assert.deepEqual(
      Object.keys(tree).filter((path) => path.includes('.netfs-')),
      [],
      'a temporary name is left',
    );
    if (setup.program !== 'rivals' && !this.hasDiverged) {
      assert.deepEqual(conflicts, []);
      const expected = Object.assign({}, ...this.users.map((user) => user.expected));
      assertSameTree(contentsOf(`${this.top}/${readdirSync(this.top)[0]}`), expected, 'on the server');
    }
    witness.checkNothingIsLost(laptops.flatMap(({ keptTexts }) => keptTexts));
    for (const laptop of laptops) {
      assertSameTree(await readTree(await laptop.run.enter('work')), tree, `on the mount of ${laptop.name}`);
      // inotify misses a write through a name that has gone, so only the next session finds it under the other names.
      if (witness.hasSeenLinks && this.users.some(({ steps }) => steps.hasHeld)) {
        laptop.kill();
        await laptop.start();
        await this.until('the client is back', () => laptop.isSettled);
      }
      // A rival may have written between the mount's own writes, which the store checks only after a minute or two.
      if (setup.program === 'rivals' && !setup.isScenario)
        await this.until('the writes are confirmed', () => !laptop.hasUnconfirmed && laptop.isSettled);
      laptop.cut(HOUR_MS);
      laptop.kill();
      await laptop.start();
      assertSameTree(await readTree(await laptop.run.enter('work')), tree, `in the store of ${laptop.name}`);
    }
  }

  traceEnd() {
    for (const laptop of this.laptops) if (laptop.run?.client.pins.active) laptop.traceStore();
  }

  async end() {
    probes.world = undefined;
    for (const { run } of this.laptops) run?.end();
    await super.end();
    for (const each of [...this.laptops, ...this.users]) each.close();
  }

  /** Runs a change on the server's own directory, all of which must be made before it returns. */
  elsewhere(change) {
    try {
      return change();
    } finally {
      this.witness.look();
      if (!this.server.isStopping) this.server.inotify?.collect();
    }
  }

  onComplaint(laptop, message) {
    laptop.trace(`log: ${message}`);
    // With write-back, a change by path fails if another side moves its directory meanwhile. That is so without pins too.
    this.hasDiverged ||=
      this.hasMoved && laptop.options.writeBack && /^the server did not .* moved or removed/.test(message);
    const isExpected =
      (ABOUT_FAULTS.test(message) && !/^conflict at|unexpectedly/.test(message)) ||
      (this.hasRestarted && /\(EIO\) after it was accepted/.test(message)) ||
      ((this.setup.program === 'rivals' || this.hasDiverged) &&
        ABOUT_RIVALS.test(message) &&
        !/could not be delivered|unexpectedly/.test(message));
    if (!isExpected) this.fail(`${laptop.name} has logged: ${message}`);
  }

  onAccepted() {}

  onChangeEnding(journal, { status }) {
    const { sent } = this.witness;
    if (sent.has(journal)) this.trace(`delivery: ${sent.get(journal).shift()}: ${status}`);
    this.witness.checkRefs(contentsOf(this.top));
  }

  onJobDone() {
    this.witness.look();
  }

  /** From the point of the kill, nothing more of that job reaches the disk. */
  mayKillServer() {
    if (--this.#pointsToKill > 0) return;
    if (this.#pointsToKill === 0) {
      this.trace('fault: the server is killed');
      this.hasRestarted = true;
      this.server.kill();
      this.#onServerDied();
    }
    throw Object.assign(new Error('killed'), { code: 'EIO' });
  }

  /** Kills the server at that point of its changes, unless `deadline` comes first, and starts it again. */
  async killServerAfter(points, deadline, { downMs, reboots }) {
    this.#pointsToKill = points;
    await Promise.race([new Promise((resolve) => (this.#onServerDied = resolve)), deadline]);
    const hasDied = this.#pointsToKill <= 0;
    this.#pointsToKill = Infinity;
    if (!hasDied) return;
    await this.scheduler.sleep(downMs);
    this.trace(`the server starts${reboots ? ' after a reboot' : ''}`);
    this.server = new Server(this, `boot ${reboots ? ++this.#boots : this.#boots}`);
  }

  /** The laptop leaves for a while, or stays. Its faults cluster around its return. */
  async #leave(laptop) {
    const { random, scheduler } = this;
    const awayMs = pickWeighted(this, {
      stay: [1, () => 0],
      gap: [1, () => random.fraction() * 4000],
      trip: [6, () => 4000 + random.fraction() * 6000],
      'long trip': [1, () => 10_000 + random.fraction() * 2 * MINUTE_MS],
      journey: [0.02, () => (1 + random.fraction() * 3) * HOUR_MS],
    });
    laptop.backAt = Math.max(laptop.backAt, scheduler.now + awayMs);
    if (awayMs === 0) return;
    if (random.chance(0.6)) await someMoment({ ...this, network: laptop.network }, 10);
    this.hasLostSession ||= awayMs > 10_000;
    laptop.cut(awayMs, random.chance(0.7));
    await scheduler.sleep(awayMs);
  }

  async #work(user) {
    const { random, scheduler, setup } = this;
    if (!user.laptop) await scheduler.sleep(random.fraction() * 4000);
    for (let left = random.int(1, setup.steps); left > 0; left--) {
      if (user === this.mover && random.chance(0.3)) await this.#move(user);
      for (let tries = 0; tries < 4 && !(await user.takeStep());) tries++;
      if (random.chance(0.1)) await this.#aroundReturn(user.laptop ?? random.pick(this.laptops));
      else await scheduler.sleep(somePause(this) / 4);
    }
  }

  /** Renames the directory in which all work. */
  async #move({ laptop }) {
    const name = `/home${Math.floor(this.scheduler.now)}`;
    this.hasMoved = true;
    this.trace(`${laptop?.name ?? 'S'}: rename the common directory to ${name}`);
    const rename = async (calls) => calls.rename(`/${(await calls.list(''))[0]}`, name);
    if (!laptop)
      return this.elsewhere(() => renameSync(`${this.top}/${readdirSync(this.top)[0]}`, this.top + name));
    const { run, isRunning } = laptop;
    if (isRunning) await run.during(async () => rename(await run.enter('work'))).catch(() => {});
  }

  /** Waits for some moment of the next merge or delivery. */
  async #aroundReturn(laptop) {
    await this.scheduler.sleep(Math.max(laptop.backAt - this.scheduler.now, 0));
    await Promise.race([laptop.network.afterRequests(this.random.int(1, 30)), this.scheduler.sleep(4000)]);
    await this.scheduler.sleep(this.random.fraction() * 2 * this.setup.linkMs);
  }

  async #cut(laptop) {
    const { random, setup } = this;
    for (let left = random.int(0, setup.cuts); left > 0; left--) {
      await this.#aroundReturn(laptop);
      const forMs = random.fraction() * random.pick([100, 6000]);
      laptop.cut(forMs, random.chance(0.8));
    }
  }

  async #kill(laptop) {
    const { random, scheduler, setup } = this;
    for (let left = random.int(0, setup.clientKills); left > 0; left--) {
      await (random.chance(0.6) ? this.#aroundReturn(laptop) : scheduler.sleep(random.fraction() * 4000));
      if (random.chance(0.6)) {
        laptop.commitsToKill = random.int(1, 6);
        await Promise.race([new Promise((resolve) => (laptop.onKilled = resolve)), scheduler.sleep(3000)]);
      }
      laptop.kill();
      if (random.chance(0.3)) laptop.cut(random.fraction() * 4000);
      await scheduler.sleep(somePause(this));
      if (random.chance(0.2)) laptop.commitsToKill = random.int(1, 4);
      await laptop.start();
      laptop.commitsToKill = Infinity;
    }
  }

  async #killServer() {
    const { random, scheduler, setup } = this;
    for (let left = random.int(0, setup.serverKills); left > 0; left--) {
      if (random.chance(0.8)) await this.#aroundReturn(random.pick(this.laptops));
      const restart = { downMs: random.fraction() * random.pick([300, 5000]), reboots: random.chance(0.4) };
      await this.killServerAfter(random.int(1, 30), scheduler.sleep(4000), restart);
    }
  }
}
