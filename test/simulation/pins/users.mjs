// The programs of one side: a laptop, or the server itself.
import assert from 'node:assert/strict';
import { closeSync, mkdirSync, openSync, rmSync } from 'node:fs';
import { contentsOf, plainCalls } from '../plain-calls.mjs';
import { Killed } from './laptop.mjs';
import { Steps } from './steps.mjs';
import { differences, fillTree, readTree, shorten } from './trees.mjs';

const PATH_CALLS = [
  'stat',
  'list',
  'open',
  'chmod',
  'truncate',
  'mkdir',
  'symlink',
  'link',
  'unlink',
  'rmdir',
  'rename',
];
const FILE_CALLS = ['read', 'write', 'sync', 'lock', 'close'];
const ORDINARY_ERRORS = ['ENOENT', 'EEXIST', 'ENOTDIR', 'EISDIR', 'ENOTEMPTY', 'EINVAL', 'ELOOP', 'EPERM'];

const show = (value) =>
  shorten(JSON.stringify(Buffer.isBuffer(value) ? value.toString('latin1') : value) ?? '');

/** Passes each call to `make`, with the open file that it is about. */
function callsThrough(make) {
  const bind = (names, file) =>
    Object.fromEntries(names.map((name) => [name, (...given) => make({ name, given, file })]));
  const calls = bind(PATH_CALLS);
  const open = async (...given) => {
    const file = { path: given[0] };
    await make({ name: 'open', given, opened: file });
    return bind(FILE_CALLS, file);
  };
  return { ...calls, open };
}

/** `where` is the field of an open file that has its descriptor on those `calls`. */
async function perform(calls, where, { name, given, file, opened }) {
  const result = await (file ? file[where] : calls)[name](...given);
  if (opened) opened[where] = result;
  return ['stat', 'list', 'read'].includes(name) ? result : undefined;
}

/** It shares its files with others, so any ordinary error may come. */
export class User {
  /** Without a `laptop`, it runs on the server. */
  constructor(world, laptop, prefix = '') {
    Object.assign(this, { world, laptop, prefix, side: laptop?.name ?? 'S' });
    this.steps = new Steps(world, this.side, prefix);
    this.calls = callsThrough((call) => this.make(call));
    if (!laptop) this.homeFd = openSync(world.home, 'r');
    if (!laptop) this.real = plainCalls(`/proc/self/fd/${this.homeFd}/.`);
  }

  /** Returns whether all its calls have succeeded. */
  async takeStep(step = (calls) => this.steps.take(calls)) {
    try {
      await this.enter();
      await step(this.calls);
    } catch (error) {
      // A working directory that was moved while the mount heard nothing is out of reach.
      this.isLost ||= error.code === 'ESTALE';
      if (error instanceof Killed || this.isExplained(error)) this.onDoubt();
      else if (!ORDINARY_ERRORS.includes(error.code)) throw error;
      return false;
    }
    return true;
  }

  /** Starts afresh after a kill of the client. */
  async enter() {
    const { laptop, world } = this;
    if (!laptop || (this.run === laptop.run && laptop.isRunning && !this.isLost)) return;
    if (this.run) this.onDoubt();
    await this.steps.closeHeld();
    await world.until('the client runs', () => laptop.isRunning);
    const { run } = laptop;
    const names = await run.during(async () => (await run.enter('work')).list(''));
    this.real = await run.enter(`work/${names[0]}`);
    this.run = run;
    this.isLost = false;
  }

  isExplained({ code }) {
    // A rival's new file may be known, and not yet fetched, when the link is cut.
    return ['ESTALE', 'EIO', 'EHOSTUNREACH'].includes(code);
  }

  onDoubt() {}

  async make(call) {
    const { name, given, file } = call;
    const text = `${this.side}: ${name} ${file?.path ?? ''} ${given.map(show).join(' ')}`;
    try {
      const result = await this.makeReally(call);
      this.world.trace(`${text} ${show(result)}`);
      return result;
    } catch (error) {
      this.world.trace(`${text}: ${error.code ?? 'killed'}`);
      throw error;
    }
  }

  async makeReally(call) {
    const { world, run, real } = this;
    if (!run) {
      await world.scheduler.sleep(world.random.fraction());
      return world.elsewhere(() => perform(real, 'real', call));
    }
    return run.during(() => {
      real.fs.onWork(real.inode.id);
      return perform(real, 'real', call);
    });
  }

  async finish() {
    await this.steps.closeHeld();
  }

  close() {
    if (this.homeFd) closeSync(this.homeFd);
  }
}

/** Nobody else changes its files, so each call must have the result that it has on a plain directory. */
export class Owner extends User {
  /** Each call that was made on the plain directory. */
  #history = [];
  #plainFiles = new Set();
  /** How many of those calls are certain, if a fault has left the others in doubt. */
  #certain;
  #stepStart = 0;

  constructor(world, laptop, prefix) {
    super(world, laptop, prefix);
    this.plainTop = `${world.directory}/plain-${this.side}`;
    this.plain = plainCalls(this.plainTop);
    fillTree(world.home, prefix, world.setup);
    this.#resetPlain();
  }

  get expected() {
    return contentsOf(this.plainTop);
  }

  isExplained({ code }) {
    const { hasRestarted, hasMoved, hasLostSession } = this.world;
    return (
      (code === 'EIO' && hasRestarted) || (code === 'ESTALE' && (hasMoved || hasRestarted || hasLostSession))
    );
  }

  onDoubt() {
    this.#certain ??= this.#stepStart;
  }

  async takeStep(step) {
    await this.#recover();
    const isDone = await super.takeStep(step);
    if (this.#certain === undefined) this.#stepStart = this.#history.length;
    return isDone;
  }

  async finish() {
    await this.#recover();
    await super.finish();
  }

  async make(call) {
    if ((this.#certain !== undefined || this.world.hasDiverged) && call.name !== 'close') throw new Killed();
    const outcomeOf = (work) =>
      work.then(
        (result) => ({ result }),
        (error) => ({ error }),
      );
    const expected = await outcomeOf(this.#makePlainly(call));
    this.#history.push(call);
    const { result, error } = await outcomeOf(super.make(call));
    if (error && (error instanceof Killed || !error.code || this.isExplained(error))) throw error;
    const [one, other] = [error?.code ?? show(result), expected.error?.code ?? show(expected.result)];
    if (one !== other && !this.world.hasDiverged)
      this.world.fail(
        `${this.side}: ${call.name} gives ${one || 'success'}, not ${other || 'success'}`,
        error,
      );
    if (error) throw error;
    return result;
  }

  close() {
    super.close();
    this.#closePlain();
  }

  async #makePlainly(call) {
    if (call.name === 'close' && !this.#plainFiles.delete(call.file)) return;
    const result = await perform(this.plain, 'plain', call);
    if (call.opened) this.#plainFiles.add(call.opened);
    return result;
  }

  #closePlain() {
    for (const { plain } of this.#plainFiles) plain.close();
    this.#plainFiles.clear();
  }

  #resetPlain() {
    this.#closePlain();
    rmSync(this.plainTop, { recursive: true, force: true });
    mkdirSync(this.plainTop);
    fillTree(this.plainTop, this.prefix, this.world.setup);
  }

  /** The mount must show all earlier steps, and the first calls of the one that a fault has ended. */
  async #recover() {
    const { laptop, world } = this;
    for (
      let tries = 0;
      laptop && (this.#certain !== undefined || this.run !== laptop.run || !laptop.isRunning);
      tries++
    ) {
      if (world.hasDiverged) return;
      assert.ok(tries < 50, `${this.side} cannot read its files any more`);
      // Only the server knows what became of the last calls that it was sent.
      const needsServer =
        this.run &&
        laptop.runs
          .slice(laptop.runs.indexOf(this.run))
          .some((run) => !run.wasLocal && (run.isOver || run === this.run));
      await super.takeStep(async () => {
        if (this.#certain === undefined) return;
        await this.steps.closeHeld();
        this.mustWait ||= needsServer;
        if (this.mustWait) await world.until('the client is back', () => laptop.isSettled);
        if (this.mustWait) await world.scheduler.sleep(1500);
        const { run, real } = this;
        await this.#rewindTo(await run.during(() => readTree(real, this.prefix)));
        this.#certain = undefined;
        this.mustWait = false;
      });
      this.mustWait ||= needsServer && this.#certain !== undefined;
      await world.scheduler.sleep(10 * tries);
    }
  }

  async #rewindTo(tree) {
    const calls = this.#history.splice(0);
    this.#resetPlain();
    let nearest;
    for (const call of [...calls, undefined]) {
      const found = this.#history.length < this.#certain ? undefined : differences(tree, this.expected);
      if (found?.length === 0) break;
      nearest ??= found;
      if (!call) assert.fail(`${this.side}: after the fault, ${nearest.join('\n')}`);
      await this.#makePlainly(call).catch(() => {});
      this.#history.push(call);
    }
    this.#stepStart = this.#history.length;
  }
}
