// A client with pins, its own link and its own disk, through all its runs.
import assert from 'node:assert/strict';
import { cpSync, mkdirSync } from 'node:fs';
import { KernelCache } from '../kernel-cache.mjs';
import { Lifetime } from '../lifetime.mjs';
import { MountCalls } from '../mount-calls.mjs';
import { Network } from '../network.mjs';
import { CALLER, PathWalk } from '../path-walk.mjs';
import { product } from '../product.mjs';
import { CLIENT_OPTIONS } from '../world.mjs';
import { State } from '../write-back/world.mjs';

const { isSameRoot } = product('client/changes/changes');
const { Client } = product('client/client');
const { PinStores } = product('client/pin-store/stores');
const { Database } = product('platform/sqlite');

const HUNG_AFTER_MS = 3 * 60_000;

const nothing = () => {};

export class Killed extends Error {}

function textOf(parts) {
  let data = Buffer.alloc(0);
  for (const { offset, data: part } of parts) {
    data = Buffer.concat([data], part ? Math.max(data.length, offset + part.length) : offset);
    part?.copy(data, offset);
  }
  return data.toString('latin1');
}

/** Conflicts stay in memory, since the real calls would end outside the schedule. */
class PinsState extends State {
  #kept = [];

  async keepConflict({ path, reason, kind, files }) {
    const texts = {};
    for (const file of files) texts[file.path] = textOf(file.parts);
    await this.world.pause();
    this.#kept.push({ path, reason, kind, texts });
    return { keptAs: `${this.#kept.length - 1}`, discard: async () => {} };
  }

  async noteConflict({ keptAs }) {
    await this.world.pause();
    this.world.laptop.conflicts.push(this.#kept[keptAs]);
    await this.world.pause();
  }

  async isKept() {
    return true;
  }
}

class Stores extends PinStores {
  run;

  openDatabase(path) {
    const { run } = this;
    const sql = new Database(path);
    sql.execute('PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF');
    return {
      sql,
      freeBytes: 2 ** 40,
      checkpoint: undefined,
      isRemoved: false,
      onCommitted: () => run.onCommitted(),
      sync: () => run.pause(),
      shrink: () => false,
      reclaim: nothing,
      close: () => sql.close(),
    };
  }
}

/** One process. After a kill it may still finish what it was doing, but on files that nobody reads any more. */
class Run {
  isOver = false;
  isMounted = false;
  #rejections = new Set();

  constructor(laptop, directory) {
    const { world, options } = laptop;
    const { scheduler, random, setup } = world;
    Object.assign(this, { laptop, directory, scheduler, random, setup });
    const note = (message) => this.isOver || laptop.trace(`log: ${message}`);
    const check = (message) => this.isOver || world.onComplaint(laptop, message);
    const log = (this.log = { debug: nothing, info: note, warn: check, error: check });
    this.lifetime = new Lifetime({ scheduler, network: laptop.network });
    this.kernel = new KernelCache(this);
    this.state = new PinsState(this);
    const places = { stateDir: `${directory}/state`, cacheDir: `${directory}/cache`, diskCacheSize: 2 ** 30 };
    const pinStores = Object.assign(new Stores({ ...options, ...places }, isSameRoot, false, log), {
      run: this,
    });
    this.client = new Client(
      { ...options, ...places },
      {
        kernel: this.kernel,
        network: this.lifetime.network,
        state: this.state,
        log,
        account: { uid: process.getuid(), gid: process.getgid() },
        guardsEntrances: false,
        pinStores,
      },
    );
    this.kernel.fs = this.client.fileSystem;
    const onOffline = this.client.onOffline.bind(this.client);
    this.client.onOffline = () => {
      this.isTakingOver = true;
      onOffline();
      this.isTakingOver = false;
    };
  }

  /** As long as the client's disk takes. */
  pause() {
    return this.lifetime.sleep(this.random.fraction() * this.setup.localDiskMs);
  }

  onCommitted() {
    if (!this.isOver && --this.laptop.commitsToKill === 0) this.laptop.kill();
  }

  /** Rejects with `Killed` if the run ends first. */
  during(work) {
    if (this.isOver) return Promise.reject(new Killed());
    return new Promise((resolve, reject) => {
      this.#rejections.add(reject);
      const timer = this.lifetime.network.clock.setTimeout(
        () => reject(new Error('a call hangs')),
        HUNG_AFTER_MS,
      );
      (async () => work())()
        .then(resolve, reject)
        .finally(() => {
          timer.close();
          this.#rejections.delete(reject);
        });
    });
  }

  /** The system calls of a program whose working directory is `path`, wherever that is moved. */
  async enter(path) {
    const { kernel, setup } = this;
    const inode = await this.during(() => new PathWalk(kernel, true, nothing).existing(path));
    const view = new Proxy(kernel, {
      get: (_, key) => (key === 'root' ? inode : (kernel[key]?.bind?.(kernel) ?? kernel[key])),
    });
    const calls = new MountCalls(view, '.', setup.pageBytes, () => nothing);
    return Object.assign(calls, { inode });
  }

  end() {
    this.isOver = true;
    this.lifetime.end();
    for (const reject of this.#rejections) reject(new Killed());
  }

  close() {
    for (const files of [...this.state.files]) files.close();
    this.client.pins.active?.held.close();
  }
}

export class Laptop {
  runs = [];
  /** Each is `{ path, reason, kind, texts }`. */
  conflicts = [];
  commitsToKill = Infinity;
  onKilled = nothing;
  /** When its link works again. */
  backAt = 0;

  constructor(world, name, settings) {
    const { scheduler, random, setup } = world;
    Object.assign(this, { world, name });
    this.network = new Network(scheduler, random, setup.linkMs);
    this.options = {
      ...CLIENT_OPTIONS,
      cacheSize: setup.cacheSize,
      ...settings,
    };
    mkdirSync(this.#nextDirectory, { mode: 0o700 });
  }

  get run() {
    return this.runs.at(-1);
  }

  get isRunning() {
    return this.run.isMounted && !this.run.isOver;
  }

  get pinning() {
    return this.run.client.status().pinning;
  }

  /** The server is in charge, and the store has all its changes. */
  get isSettled() {
    if (!this.isRunning || !this.network.isUp || this.run.client.backlog > 0) return false;
    const { isLocal, pins } = this.pinning;
    return !isLocal && pins.every(({ complete, current }) => complete && current);
  }

  get hasUnconfirmed() {
    const { files, names } = this.run.client.pins.active.held.store;
    return [...files.listed('unconfirmed')].some(({ id }) => names.isNamed(id));
  }

  /** The data of conflicts and of refused changes. */
  get keptTexts() {
    const rescued = this.runs.flatMap(({ state }) => state.rescuedTexts);
    return [...rescued, ...this.conflicts.flatMap(({ texts }) => Object.values(texts))];
  }

  get #nextDirectory() {
    return `${this.world.directory}/${this.name}${this.runs.length}`;
  }

  trace(line) {
    this.world.trace(`${this.name}: ${line}`);
  }

  /** Starts again at once if it is killed meanwhile. */
  async start() {
    do {
      this.trace('the client starts');
      const run = new Run(this, this.#nextDirectory);
      this.runs.push(run);
      await run.during(() => run.client.connect()).catch((error) => assert.ok(run.isOver, error));
      run.isMounted = true;
    } while (this.run.isOver);
  }

  async pin() {
    const { fs, inode } = await this.run.enter('work');
    assert.equal(JSON.parse(await fs.xattrs.get(CALLER, inode.id, 'system.netfs.pin')).problem, null);
    await this.world.until('the pin is complete', () => this.isSettled);
  }

  /** The next run gets a copy of the files as they are now, which has no locks and no open transactions. */
  kill() {
    if (this.run.isOver) return;
    this.trace('fault: the client is killed');
    this.commitsToKill = Infinity;
    this.run.wasLocal = !this.run.isTakingOver && (this.run.client.pins.active?.standIn.isInCharge ?? true);
    this.run.end();
    cpSync(this.run.directory, this.#nextDirectory, { recursive: true, preserveTimestamps: true });
    this.onKilled();
  }

  cut(forMs, isNoticed = true) {
    this.trace(`fault: the link is cut for ${Math.round(forMs)} ms${isNoticed ? '' : ', in silence'}`);
    this.backAt = Math.max(this.backAt, this.world.scheduler.now + forMs);
    this.network.cut(forMs, isNoticed);
  }

  /** The store's names in its three trees, and the files that are not at rest. */
  traceStore() {
    const { files, transactions } = this.run.client.pins.active.held.store;
    const names = transactions.state
      .all('SELECT * FROM names')
      .map(([dir, name, ...ids]) => `${dir}/${name}=${[...new Set(ids)].length > 1 ? ids : ids[0]}`);
    const states = transactions.state
      .all('SELECT id FROM files WHERE state AND state != 32')
      .map(([id]) => `${id}:${files.get(id).state}`);
    this.trace(`names ${names.join(' ')} states ${states.join(' ')}`);
  }

  close() {
    for (const run of this.runs) {
      run.end();
      run.close();
    }
  }
}
