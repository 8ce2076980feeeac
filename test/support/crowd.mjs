// Many clients of one server in this process. Each is the product's own session with no mount and no cache
// above it, so every call reaches the server.
import assert from 'node:assert/strict';
import { setMaxListeners } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Session } from '../../dist/client/session/session.js';
import { readKey } from '../../dist/config/key-file.js';
import { LIMITS } from '../../dist/protocol/limits.js';
import { OpenFlag } from '../../dist/protocol/structs.js';
import { systemNetwork } from '../../dist/transport/dial.js';
import { defer } from './cleanup.mjs';
import { makeKey } from './commands.mjs';
import { pollUntil, within } from './poll.mjs';
import { seededRandom } from './random.mjs';
import { at } from './raw-client.mjs';
import { startServer } from './server.mjs';
import { tempDir } from './temp-dir.mjs';

const PATIENCE_MS = 180_000;
const [DIRECTORIES, FILES_IN_EACH, LARGE_FILES] = [20, 25, 4];
const KEPT_FILES = 4;
/** The directory of the shared tree that every client has listed, and so hears of. */
export const COMMON = 'shared/common';

const SILENT = { error() {}, warn() {}, info() {}, debug() {} };

function openSession({ port, key }, listener, network) {
  const endpoint = { server: '127.0.0.1', port, key, compression: 'auto', watchEvents: true };
  return new Session(endpoint, { timeoutMs: PATIENCE_MS, goesOffline: false }, listener, network, SILENT);
}

/** Node has raised its own limit as far as it may, and the server's processes get the same. */
export function hasDescriptorsFor(clients) {
  const limit = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1];
  return Number(limit ?? Infinity) >= 4 * clients;
}

/** Small files are text, which compresses, and large ones are random, which does not. */
function makeSharedTree(root) {
  const random = seededRandom(1);
  const words = Array.from({ length: 500 }, () => random.bytes(random.int(1, 5)).toString('hex'));
  const text = (bytes) =>
    Buffer.from(Array.from({ length: bytes / 7 }, () => random.pick(words)).join(' '), 'latin1');
  function file(dir, name, data) {
    mkdirSync(join(root, dir), { recursive: true });
    writeFileSync(join(root, dir, name), data);
    return { dir, name, path: `${dir}/${name}`, data };
  }
  mkdirSync(join(root, COMMON), { recursive: true });
  return {
    small: Array.from({ length: DIRECTORIES * FILES_IN_EACH }, (_, n) =>
      file(`shared/${n % DIRECTORIES}`, `${n}.txt`, text(512 << random.int(0, 5))),
    ),
    large: Array.from({ length: LARGE_FILES }, (_, n) =>
      file('shared/large', `${n}.bin`, random.bytes(4 * LIMITS.readBytes)),
    ),
  };
}

/** What a client does next, by weight. Each makes its calls one after another, and checks the answers. */
const TASKS = [
  [25, 'lookUp'],
  [5, 'lookUpAbsent'],
  [20, 'getAttributes'],
  [5, 'listShared'],
  [3, 'listOwn'],
  [20, 'readShared'],
  [5, 'readOwn'],
  [3, 'readLarge'],
  [10, 'save'],
  [4, 'rename'],
].flatMap(([weight, task]) => Array(weight).fill(task));

class Client {
  dials = 0;
  resets = 0;
  onChanges = () => {};
  /** Its own files, oldest first. */
  #files = [];
  #lastNumber = 0;
  #run;

  constructor(index, server, tree) {
    this.home = `home/${index}`;
    this.tree = tree;
    this.random = seededRandom(index);
    const listener = {
      onConnected() {},
      onOffline() {},
      onNewSession() {},
      onChanges: (changes) => this.onChanges(changes),
      onEvents() {},
      onReset: () => this.resets++,
      onMode() {},
      onLocksLost() {},
    };
    const connect = (endpoint) => {
      this.dials++;
      return systemNetwork.connect(endpoint);
    };
    this.session = openSession(server, listener, { ...systemNetwork, connect });
  }

  /** Lists the directory that all have in common, as a mount does to keep it cached. */
  followCommon() {
    const request = { dir: at(COMMON), cursor: ++this.#lastNumber, resume: false, limit: LIMITS.listEntries };
    return this.session.call('list', request, () => {});
  }

  async work(run) {
    this.#run = run;
    this.dueAt = performance.now();
    while (!run.isOver) {
      try {
        await this[this.random.pick(TASKS)]();
      } catch (error) {
        if (run.failures.push(error) > 1000) return;
      }
    }
  }

  async lookUp() {
    const { dir, name, data } = this.random.pick(this.tree.small);
    const { attr } = await this.#call('lookup', { dir: at(dir), name, hold: false });
    assert.equal(attr.size, data.length);
  }

  async lookUpAbsent() {
    const { attr } = await this.#call('lookup', { dir: at(this.home), name: 'absent', hold: false });
    assert.equal(attr, undefined);
  }

  async getAttributes() {
    const { path, data } = this.random.pick(this.tree.small);
    assert.equal((await this.#call('getattr', { target: at(path) })).attr.size, data.length);
  }

  async listShared() {
    assert.equal((await this.#list(this.random.pick(this.tree.small).dir)).length, FILES_IN_EACH);
  }

  async listOwn() {
    assert.deepEqual((await this.#list(this.home)).sort(), this.#files.map(({ name }) => name).sort());
  }

  readShared() {
    return this.#readWhole(this.random.pick(this.tree.small));
  }

  readOwn() {
    if (this.#files.length === 0) return this.save();
    const { name, data } = this.random.pick(this.#files);
    return this.#readWhole({ path: `${this.home}/${name}`, data });
  }

  async readLarge() {
    const { path, data } = this.random.pick(this.tree.large);
    const [handle, length] = [++this.#lastNumber, LIMITS.readBytes];
    const offset = length * this.random.int(0, data.length / length - 1);
    await this.#call('open', { target: at(path), handle, flags: OpenFlag.read, readLength: 0 });
    const reply = await this.#call('read', { handle, offset, length });
    assert.ok(reply.data.equals(data.subarray(offset, offset + length)), `wrong data from ${path}`);
    await this.#call('close', { handle });
  }

  async save() {
    const handle = ++this.#lastNumber;
    const [dir, name, { data }] = [at(this.home), `${handle}.txt`, this.random.pick(this.tree.small)];
    await this.#call('create', {
      dir,
      name,
      handle,
      flags: OpenFlag.write | OpenFlag.exclusive,
      mode: 0o644,
    });
    this.#files.push({ name, data });
    assert.equal((await this.#call('write', { handle, offset: 0, flags: 0, data })).attr.size, data.length);
    await this.#call('close', { handle });
    if (this.#files.length > KEPT_FILES) await this.#call('unlink', { dir, name: this.#files.shift().name });
  }

  async rename() {
    if (this.#files.length === 0) return this.save();
    const [dir, file, newName] = [at(this.home), this.random.pick(this.#files), `${++this.#lastNumber}.txt`];
    const { attr } = await this.#call('rename', { dir, name: file.name, newDir: dir, newName, flags: 0 });
    file.name = newName;
    assert.equal(attr.size, file.data.length);
  }

  async #readWhole({ path, data }) {
    const handle = ++this.#lastNumber;
    const request = { target: at(path), handle, flags: OpenFlag.read, readLength: LIMITS.readBytes };
    assert.ok((await this.#call('open', request)).data.equals(data), `wrong data from ${path}`);
    await this.#call('close', { handle });
  }

  async #list(path) {
    const request = { dir: at(path), cursor: ++this.#lastNumber, limit: LIMITS.listEntries };
    const names = [];
    for (let page = 0; page < 100; page++) {
      const { entries, done } = await this.#call('list', { ...request, resume: page > 0 });
      names.push(...entries.map(({ name }) => name));
      if (done) break;
    }
    return names;
  }

  async #call(name, request) {
    const run = this.#run;
    let startedAt = performance.now();
    if (run.callsPerSecond && !run.isOver) {
      this.dueAt -= (1000 * Math.log(1 - this.random.fraction())) / run.callsPerSecond;
      // A call that is late because of the one before counts from when it was due, or a stall would hide itself.
      const isLate = this.dueAt <= startedAt;
      if (!isLate) await run.pause(this.dueAt - startedAt);
      startedAt = isLate ? this.dueAt : performance.now();
    }
    const reply = await this.session.call(name, request, (value) => value, { independent: true });
    if (!run.isOver) run.onCall(performance.now() - startedAt);
    return reply;
  }
}

class Crowd {
  #ending = new AbortController();

  constructor(server, clients) {
    Object.assign(this, { server, clients });
    setMaxListeners(0, this.#ending.signal);
  }

  /** The sum of `measure(client)`. */
  total(measure) {
    return this.clients.reduce((sum, client) => sum + measure(client), 0);
  }

  /** A few at a time by default: on a busy machine, a thousand handshakes in one process all time out. */
  connect(atOnce = 32) {
    const waiting = [...this.clients];
    const dialInTurn = async () => {
      while (waiting.length > 0)
        await waiting.pop().session.link.connectPatiently(this.#ending.signal, ({ refused }) => refused);
    };
    const dialling = Array.from({ length: atOnce }, dialInTurn);
    return within(PATIENCE_MS, 'every client to connect', Promise.all(dialling));
  }

  followCommon() {
    const listings = this.clients.map((client) => client.followCommon());
    return within(PATIENCE_MS, 'every listing', Promise.all(listings));
  }

  /** Settles once each client has had that many sessions, and is connected. */
  reachSession(serial) {
    const isThere = ({ session }) => session.serial >= serial && session.link.connected;
    return pollUntil('every client to be back', () => this.clients.every(isThere), {
      timeoutMs: PATIENCE_MS,
    });
  }

  /**
   * Keeps all clients busy while `meanwhile` runs, and gives the failures. Without `callsPerSecond`, each always
   * has one call in flight. `onCall` gets each call's milliseconds.
   */
  async work({ callsPerSecond, onCall }, meanwhile) {
    const wakers = new Set();
    const pause = (ms) =>
      new Promise((resolve) => {
        const timer = setTimeout(wake, ms);
        wakers.add(wake);
        function wake() {
          clearTimeout(timer);
          wakers.delete(wake);
          resolve();
        }
      });
    const run = { callsPerSecond, onCall, pause, failures: [], isOver: false };
    const working = Promise.all(this.clients.map((client) => client.work(run)));
    try {
      await meanwhile();
    } finally {
      run.isOver = true;
      for (const wake of wakers) wake();
    }
    await within(PATIENCE_MS, 'the last calls', working);
    return run.failures;
  }

  leave() {
    this.#ending.abort();
    return Promise.all(this.clients.map(({ session }) => session.link.end()));
  }
}

/** A writable server with a key, and `count` clients that have not dialled yet. Options go to startServer(). */
export async function startCrowd(scope, count, options) {
  const [root, keyFile] = [tempDir(scope), await makeKey(scope)];
  const tree = makeSharedTree(root);
  const server = await startServer(scope, { root, keyFile, readWrite: true, ...options });
  const endpoint = { port: server.port, key: readKey(keyFile) };
  const clients = Array.from({ length: count }, (_, index) => new Client(index, endpoint, tree));
  for (const { home } of clients) mkdirSync(join(root, home), { recursive: true });
  const crowd = new Crowd(server, clients);
  defer(scope, () => crowd.leave());
  return crowd;
}
