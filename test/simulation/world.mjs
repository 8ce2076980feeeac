// One schedule: a real client and a real server on a simulated kernel, link and clock, all from one seed.
import assert from 'node:assert/strict';
import { closeSync, existsSync, mkdirSync, mkdtempSync, openSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { seededRandom } from '../support/random.mjs';
import { DiskCache } from './disk-cache.mjs';
import { fillDirectory } from './choices.mjs';
import { Faults } from './faults.mjs';
import { Freshness } from './freshness.mjs';
import { History } from './history.mjs';
import { InodeNumbers } from './inode-numbers.mjs';
import { Intruder } from './intruder.mjs';
import { KernelCache } from './kernel-cache.mjs';
import { Lifetime } from './lifetime.mjs';
import { MountCalls } from './mount-calls.mjs';
import { Network } from './network.mjs';
import { plainCalls } from './plain-calls.mjs';
import { product } from './product.mjs';
import { Scheduler } from './scheduler.mjs';
import { Server } from './server.mjs';
import { Sharer, changeElsewhere } from './sharing.mjs';
import { SoleUser } from './sole-user.mjs';

const { Client } = product('client/client');

const SCRATCH = existsSync('/dev/shm') ? '/dev/shm' : tmpdir();
const HUNG_AFTER_MS = 60 * 60_000;

// As in a worker: the modes that a client sends are final.
process.umask(0);

function someSetup(random) {
  const isLarge = random.chance(0.06);
  return {
    program: random.pick(['sole user', 'sharers']),
    /** How many names files have, and the share of them in subdirectories. */
    names: random.int(1, 3),
    deepShare: random.pick([0, 0.5]),
    /** The longest delays: of the link in one direction, of a job on the disk, and of a drop in the kernel. */
    linkMs: random.pick([0.2, 5, 5, 40]),
    diskMs: random.pick([0.1, 0.1, 4]),
    dropMs: random.pick([0.1, 0.1, 8]),
    longestPauseMs: random.pick([300, 300, 300, 2000, 2000, 20_000]),
    longestOutageMs: random.pick([2000, 2000, 15_000, 100_000]),
    faults: random.pick([0, 1, 2, 4]),
    restarts: random.chance(0.4),
    timeout: random.pick([30, 30, 30, 3]),
    strict: random.chance(0.1),
    cacheSize: random.pick([4000, 12_000, 2 ** 26, 2 ** 26, 2 ** 26, 2 ** 26]),
    diskCache: random.chance(0.4),
    watches: random.chance(0.9),
    shortPages: random.chance(0.3),
    /** Of the changes on the server: those through a mapping, and those at which inotify overflows. */
    storeShare: random.pick([0, 0, 0.3]),
    overflowShare: random.pick([0, 0, 0.3]),
    /** The step of the file system's clock, and the age of the first files. */
    tickMs: random.pick([1, 2000]),
    ageMs: random.pick([0, 100_000]),
    pageBytes: isLarge ? 64 * 1024 : 8,
    maxPages: isLarge ? 6 : 3,
    /** Of the changes on the server: those that come in the middle of a disk job. */
    intrusionShare: random.pick([0, 0.8]),
    reusesInodes: random.chance(0.5),
  };
}

export const CLIENT_OPTIONS = {
  server: '127.0.0.1',
  port: 1,
  mountPoint: '/simulated',
  readWrite: true,
  idMap: 'identity',
  uidMap: [],
  gidMap: [],
  allowOther: false,
  consistency: 'cached',
  timeout: 30,
  compression: 'auto',
  path: '',
};

export class World {
  scheduler = new Scheduler();
  lines = [];

  constructor(seed, { biases, ...fixed }) {
    this.random = seededRandom(seed);
    this.setup = { ...someSetup(this.random), ...fixed };
    /** See `pickWeighted`. */
    this.biases = { ...biases };
    this.directory = mkdtempSync(`${SCRATCH}/netfs-simulation-`);
    this.exportPath = `${this.directory}/export`;
    this.top = `${this.exportPath}/work`;
    mkdirSync(this.top, { recursive: true });
    mkdirSync(`${this.directory}/ledgers`);
    this.ledgersFd = openSync(`${this.directory}/ledgers`, 'r');
    this.network = new Network(this.scheduler, this.random, this.setup.linkMs);
    this.history = new History(this, this.top);
    this.freshness = new Freshness(this);
    this.faults = new Faults(this);
    this.intruder = new Intruder(this);
    /** Without write-back, a client looks there only for earlier journals. */
    const none = () => [];
    this.state = {
      claimJournals: none,
      isInUseFor: () => false,
      recallRefusals: none,
      register: () => undefined,
      findDeadClients: none,
      recallShown: () => undefined,
    };
    const note = (message) => this.trace(`log: ${message}`);
    this.log = { debug: note, info: note, warn: note, error: (message) => this.onErrorLogged(message) };
  }

  trace(line) {
    this.lines.push(`${this.scheduler.now.toFixed(2).padStart(10)} ${line}`);
  }

  async run() {
    this.trace(JSON.stringify(this.setup));
    const program = this.prepareProgram();
    // The history tells files apart by their numbers.
    if (this.setup.reusesInodes && this.history.files.size === 0) this.inodeNumbers = new InodeNumbers(this);
    this.server = new Server(this, 'boot 0');
    await this.mount();
    this.faultsEnded = this.faults.run(this.setup.faults);
    await Promise.all([this.faultsEnded, program()]);
    await this.untilQuiet();
    // Renewing opens listings for a moment.
    for (let tries = 0; tries < 20 && this.server.openFiles > 0; tries++) await this.scheduler.sleep(300);
    assert.equal(this.client.status().openFiles, 0, 'the client has files open that no program has');
    // A killed client's session keeps its files.
    if (!this.hasKilledClient)
      assert.equal(this.server.openFiles, 0, 'the server has files open that no program has');
  }

  /** Until the faults are over and all that was under way has arrived. */
  async untilQuiet() {
    await this.faultsEnded;
    while (!this.network.isUp || !this.client.fileSystem.link.connected) await this.scheduler.sleep(200);
    await this.scheduler.sleep(20 * this.freshness.pushMs);
  }

  async end() {
    this.isOver = true;
    this.server?.kill();
    // The server closes its files in events of the schedule.
    await this.scheduler.runUntil(this.scheduler.sleep(100), HUNG_AFTER_MS).catch(() => {});
    this.history.close();
    closeSync(this.ledgersFd);
    if (this.journalLedgersFd) closeSync(this.journalLedgersFd);
    rmSync(this.directory, { recursive: true });
  }

  /** Another writer is about to come in the middle of a job. */
  onIntrusion() {
    this.history.record('mount');
    this.server.inotify?.collect();
  }

  prepareProgram() {
    return this.setup.program === 'sharers' ? this.#prepareSharers() : this.#prepareSoleUser();
  }

  async mount() {
    this.kernel = new KernelCache(this);
    this.lifetime = new Lifetime(this);
    const { strict, timeout, cacheSize, writeBack = false, offlineReads = false } = this.setup;
    const options = {
      ...CLIENT_OPTIONS,
      consistency: strict ? 'strict' : 'cached',
      timeout,
      cacheSize,
      offlineReads,
      writeBack,
    };
    const account = { uid: process.getuid(), gid: process.getgid() };
    const log = { ...this.log, info: (message) => this.#onClientNews(message) };
    const surroundings = {
      kernel: this.kernel,
      network: this.lifetime.network,
      state: this.state,
      log,
      account,
      guardsEntrances: false,
      diskCache: this.setup.diskCache ? new DiskCache(this) : undefined,
    };
    this.client = new Client(options, surroundings);
    this.kernel.fs = this.client.fileSystem;
    await this.client.connect();
    this.freshness.onConnected();
  }

  mountCalls() {
    return new MountCalls(this.kernel, 'work', this.setup.pageBytes, (file) =>
      this.setup.writeBack ? () => {} : this.freshness.startCall(file),
    );
  }

  #prepareSoleUser() {
    const plainTop = `${this.directory}/plain`;
    mkdirSync(plainTop);
    for (const top of [this.top, plainTop])
      fillDirectory({ ...this, random: seededRandom(0) }, plainCalls(top));
    return () => new SoleUser(this, this.mountCalls(), this.top, plainTop).run(16);
  }

  #prepareSharers() {
    const onServer = plainCalls(this.top);
    fillDirectory(this, onServer);
    if (this.random.chance(0.2)) onServer.link('/a', '/d/c');
    this.history.record('setup');
    return async () => {
      const writer = new Sharer(this, this.mountCalls(), 'writer', true);
      const reader = new Sharer(this, this.mountCalls(), 'reader', false);
      if (this.random.chance(0.5)) await reader.walk();
      await Promise.all([writer.run(4), reader.run(5), changeElsewhere(this, onServer, 5)]);
      await this.untilQuiet();
      if (this.setup.storeShare > 0 && this.random.chance(0.5)) await this.scheduler.sleep(30_000);
      for (const sharer of [writer, reader]) await sharer.end();
      await reader.revisit(this.kernel.knownPaths(this.kernel.root.names.get('work')?.inode));
      await reader.walk();
    };
  }

  #onClientNews(message) {
    this.trace(`log: ${message}`);
    if (!message.startsWith('reconnected')) return;
    this.freshness.onConnected();
    this.faults.onConnected();
  }

  onErrorLogged(message) {
    this.trace(`log: ${message}`);
    const code = /failed \((\w+)\) after it was accepted/.exec(message)?.[1];
    const { faults } = this;
    // The log does not say whether it was an append. The sole user checks that when it meets the error.
    const isExplained =
      faults.explain(code) || faults.explainOnNamelessFile(code, message.includes('a removed file'));
    if (!isExplained && !this.isOver) this.scheduler.fail(new Error(`logged: ${message}`));
  }
}

/** Returns what happened, line by line, and the `failure` if a check failed. `fixed` overrides the setup. */
export async function runSchedule(seed, fixed = {}, Kind = World) {
  const world = new Kind(seed, fixed);
  let failure;
  try {
    await world.scheduler.runUntil(world.run(), world.hungAfterMs ?? HUNG_AFTER_MS);
  } catch (error) {
    failure = error;
    world.traceEnd?.();
  }
  const lines = [...world.lines];
  await world.end();
  return { lines, failure };
}

/** The client's timers then fall due while its requests are still unanswered. */
export const SLOW_DISK = { diskMs: 300 };

export async function assertSchedulesPass(firstSeed, lastSeed, Kind = World, { slowDisk = false } = {}) {
  const flags = `${Kind === World ? '' : ` ${Kind.flag}`}${slowDisk ? ' --slow-disk' : ''}`;
  for (let seed = firstSeed; seed <= lastSeed; seed++) {
    const { failure } = await runSchedule(seed, slowDisk ? SLOW_DISK : {}, Kind);
    if (failure)
      assert.fail(`${failure.message}\nReplay it with: node test/simulation/replay.mjs${flags} ${seed}`);
  }
}
