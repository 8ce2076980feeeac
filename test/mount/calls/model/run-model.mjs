// Applies the same random operations to an export and to a local directory, which is the model.
// Actors (mounts, or a program on the server) take turns. Within a turn every result must match at once;
// between turns, each actor gets a short while to see what the last one did.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { chmodSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  eventually,
  formatCall,
  mountClient,
  seededRandom,
  startServer,
  startSyscalls,
  tempDir,
  writesBack,
} from '../../../support/index.mjs';
import { ALICE, BOB } from '../posix/fixtures.mjs';
import { asServed, withNamedInodes } from '../trees.mjs';
import { LATEST_EXPLICIT_TIME, namesWithin, OpenFile, randomOperation } from './operations.mjs';

// Above the second for which files with several links are cached, far below the usual maximum age.
const VISIBLE_WITHIN = { timeoutMs: 4000 };
// A file opened from the cache is opened on the server a moment later: with write-back, up to 0.2 s.
const OPEN_SETTLES_MS = writesBack ? 300 : 20;
const HISTORY_SHOWN = 40;
const ROOT = { uid: 0, gid: 0 };
const isRoot = process.getuid() === 0;

/** The attributes that two directories with the same history share. */
function comparable({ type, mode, uid, gid, nlink, size, mtime, target, xattrs, digest }) {
  const explicitMtime = mtime < LATEST_EXPLICIT_TIME ? mtime : 'from the clock';
  const fileSize = type === 'directory' ? undefined : size;
  return { type, mode: mode.toString(8), uid, gid, nlink, fileSize, explicitMtime, target, xattrs, digest };
}

export function comparableTree(tree) {
  const entries = Object.entries(withNamedInodes(tree));
  return Object.fromEntries(entries.map(([path, entry]) => [path, { ...comparable(entry), ino: entry.ino }]));
}

function comparableResult(result) {
  if (result?.ino !== undefined) return comparable(result);
  if (typeof result !== 'string' || result.length <= 40) return result;
  return `${result.length} bytes, SHA-1 ${createHash('sha1').update(result).digest('hex')}`;
}

/** A process at work in one directory, and its descriptors. */
export class Side {
  #descriptors = new Map();

  constructor(sys) {
    this.sys = sys;
  }

  /** Gives `{ result }` or `{ error }`. A successful open is remembered as `opened`. */
  async apply([call, ...args], user, opened) {
    const actual = args.map((arg) => (arg instanceof OpenFile ? this.#descriptors.get(arg) : arg));
    try {
      const result = await this.sys.as(user)[call](...actual);
      if (call !== 'open') return { result: comparableResult(result) };
      this.#descriptors.set(opened, result);
      return { result: 'opened' };
    } catch (error) {
      if (!error.code) throw error;
      return { error: error.code };
    }
  }
}

export class Actor {
  openFiles = [];

  constructor(name, real, model) {
    Object.assign(this, { name, real, model });
  }

  async applyToBoth(operation, user, opened) {
    const [actual, expected] = await Promise.all(
      [this.real, this.model].map((side) => side.apply(operation, user, opened)),
    );
    const call = formatCall(operation);
    assert.deepEqual({ call, ...actual }, { call, ...expected });
    return actual;
  }

  async step(operation, user, id) {
    const opened = new OpenFile(id, operation[2]);
    const outcome = await this.applyToBoth(operation, user, opened);
    const [call, file] = operation;
    if (call === 'close') this.openFiles = this.openFiles.filter((other) => other !== file);
    if (outcome.result !== 'opened') return outcome;
    // Offsets in a directory mean something different on every file system.
    const { result } = await this.model.apply(['stat', opened]);
    if (result.type === 'directory') await this.applyToBoth(['close', opened]);
    else this.openFiles.push(opened);
    return outcome;
  }

  /** Checks all that this actor could have cached: the tree, missing names and open files. */
  async assertCurrent(diskTree, modelState) {
    assert.deepEqual(asServed(await this.real.sys.snapshot('.')), asServed(diskTree));
    await Promise.all(namesWithin(modelState.directories).map((path) => this.applyToBoth(['lstat', path])));
    for (const file of this.openFiles) {
      await this.applyToBoth(['stat', file]);
      await this.applyToBoth(['digest', file]);
    }
  }
}

export async function stateOf(sys) {
  const entries = await sys.walk('.');
  return {
    paths: entries.map(([path]) => path),
    directories: ['.', ...entries.filter(([, isDirectory]) => isDirectory).map(([path]) => path)],
  };
}

async function startActors(scope, { mounts, serverWriter, clientFlags, throughLink }) {
  const [root, modelRoot] = [tempDir(scope), tempDir(scope)];
  for (const directory of [root, modelRoot]) chmodSync(directory, 0o777);
  const server = await startServer(scope, { root, readWrite: true, workers: mounts });
  const flags = [...(isRoot ? ['--id-map=identity', '--allow-other'] : []), ...clientFlags];
  const places = serverWriter ? { server: root } : {};
  for (let number = 1; number <= mounts; number++) {
    places[`mount ${number}`] = (await mountClient(scope, await throughLink(server), { flags })).path;
  }
  const model = await startSyscalls(scope, modelRoot);
  const actors = [];
  for (const [name, path] of Object.entries(places)) {
    actors.push(new Actor(name, new Side(await startSyscalls(scope, path)), new Side(model)));
  }
  return { actors, model, disk: await startSyscalls(scope, root) };
}

/** `throughLink(server)` may put a relay between a mount and the server. */
export async function runModel(scope, options) {
  const { seed, turns, stepsPerTurn, hardLinks = true } = options;
  const defaults = { mounts: 1, serverWriter: false, clientFlags: [], throughLink: (server) => server };
  const { actors, model, disk } = await startActors(scope, { ...defaults, ...options });
  const random = seededRandom(seed);
  const owners = isRoot ? [ROOT, ALICE, BOB] : undefined;
  const history = [];

  async function takeTurn(actor) {
    for (let step = 0; step < stepsPerTurn; step++) {
      const state = { ...(await stateOf(model)), openFiles: actor.openFiles };
      const operation = randomOperation(random, state, { owners, hardLinks, shared: actors.length > 1 });
      const user = owners && random.chance(0.3) ? random.pick([ALICE, BOB]) : undefined;
      const id = history.length;
      history.push(`${id} ${actor.name}${user ? ` as ${user.uid}` : ''}: ${formatCall(operation)}`);
      const { error } = await actor.step(operation, user, id);
      if (error) history[id] += ` ${error}`;
    }
  }

  async function assertAllAgree() {
    const [expected, state] = [comparableTree(await model.snapshot('.')), await stateOf(model)];
    await eventually(
      async () => assert.deepEqual(comparableTree(await disk.snapshot('.')), expected),
      VISIBLE_WITHIN,
    );
    for (const actor of actors) {
      const isCurrent = async () => actor.assertCurrent(await disk.snapshot('.'), state);
      await eventually(isCurrent, VISIBLE_WITHIN).catch((cause) => {
        throw new Error(`${actor.name} is stale: ${cause.message}`);
      });
    }
  }

  try {
    for (let turn = 0; turn < turns; turn++) {
      const actor = random.pick(actors);
      await takeTurn(actor);
      if (actors.length > 1 && actor.openFiles.length > 0) await sleep(OPEN_SETTLES_MS);
      await assertAllAgree();
    }
  } catch (cause) {
    const steps = history.slice(-HISTORY_SHOWN).join('\n');
    throw new Error(`NETFS_SEED=${seed} replays this. The last steps:\n${steps}\n${cause.message}`);
  }
}
