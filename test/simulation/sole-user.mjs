// A program in a directory that nobody else touches. Each of its calls is also made on a plain directory,
// and must have the same result there, whatever the link does meanwhile.
import assert from 'node:assert/strict';
import { existsSync, lstatSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { pickWeighted, someDirectory, someMode, somePath, somePause, someRename } from './choices.mjs';
import { contentsOf, plainCalls } from './plain-calls.mjs';

const MAX_OPEN = 3;

async function outcomeOf(call) {
  try {
    return { value: await call() };
  } catch (error) {
    if (!/^E[A-Z]+$/.test(error.code)) throw error;
    return { error: error.code };
  }
}

export class SoleUser {
  /** Each is `{ name, how, mount, plain, hasLostName }`. */
  #open = [];
  #opens = 0;
  /** After an error that a fault explains, the directories may differ, and the program ends. */
  hasFailed = false;

  /** Makes the call that is under way on the plain directory. */
  #onPlain;

  constructor(world, mount, exportTop, plainTop, onPlainChanged) {
    Object.assign(this, { world, exportTop, plainTop, onPlainChanged });
    this.calls = { name: '', mount, plain: plainCalls(plainTop) };
  }

  async run(steps) {
    await this.makeCalls(steps);
    // Whatever has been closed is on the server.
    if (!this.hasFailed) assert.deepEqual(contentsOf(this.exportTop), contentsOf(this.plainTop));
  }

  async makeCalls(steps) {
    const { lifetime, random } = this.world;
    for (let step = 0; step < steps && !this.hasFailed; step++) {
      await (this.#open.length > 0 && random.chance(0.6) ? this.#useFile() : this.#usePath());
      if (random.chance(0.15)) await lifetime.sleep(somePause(this.world));
    }
    while (this.#open.length > 0) await this.#close(this.#open[0]);
  }

  /** Its client has been killed. The call that was under way is made on the plain directory. */
  abandon() {
    this.isAbandoned = true;
    void this.#onPlain?.();
    this.onPlainChanged();
    for (const { plain } of this.#open.splice(0)) plain.close();
  }

  #usePath() {
    const { random } = this.world;
    const both = (...call) => this.#both(this.calls, ...call);
    return pickWeighted(this.world, {
      open: [this.#open.length < MAX_OPEN ? 9 : 0, () => this.#openFile()],
      stat: [3, () => both('stat', somePath(this.world))],
      list: [2, () => both('list', someDirectory(this.world))],
      rename: [3, () => both('rename', ...someRename(this.world))],
      unlink: [2, () => both('unlink', somePath(this.world))],
      mkdir: [1, () => both('mkdir', somePath(this.world, 'directory'))],
      rmdir: [1, () => both('rmdir', somePath(this.world, 'directory'))],
      link: [1, () => both('link', somePath(this.world), somePath(this.world))],
      symlink: [0.5, () => both('symlink', somePath(this.world), 'nowhere/at/all')],
      chmod: [1, () => both('chmod', somePath(this.world), someMode(random))],
      truncate: [1, () => both('truncate', somePath(this.world), this.#someOffset())],
    });
  }

  #useFile() {
    const { random } = this.world;
    const file = random.pick(this.#open);
    const reads = file.how === 'r' || file.how.endsWith('+');
    const writes = file.how !== 'r';
    const someData = () => random.bytes(1 + Math.floor(this.#someOffset() / 2));
    return pickWeighted(this.world, {
      read: [reads ? 4 : 0, () => this.#both(file, 'read')],
      write: [writes ? 6 : 0, () => this.#both(file, 'write', someData(), this.#someOffset())],
      truncate: [writes ? 1 : 0, () => this.#both(file, 'truncate', this.#someOffset())],
      stat: [1, () => this.#both(file, 'stat')],
      sync: [0.5, () => this.#both(file, 'sync')],
      close: [3, () => this.#close(file)],
    });
  }

  #someOffset() {
    const { random, setup } = this.world;
    return random.int(0, setup.maxPages * setup.pageBytes);
  }

  async #openFile() {
    const { random } = this.world;
    const [path, how] = [somePath(this.world), random.pick(['r', 'r', 'r+', 'w', 'wx+', 'a', 'a'])];
    const file = { name: `file${++this.#opens}.`, how };
    const opener = (side) => ({
      async open() {
        file[side] = await this.calls.open(path, how);
        return file.name;
      },
      calls: this.calls[side],
    });
    await this.#both({ name: '', mount: opener('mount'), plain: opener('plain') }, 'open', path, how);
    if (file.mount && file.plain) this.#open.push(file);
    else file.plain?.close();
  }

  #close(file) {
    this.#open = this.#open.filter((other) => other !== file);
    return this.#both(file, 'close');
  }

  /** Before a call that may take `path` from the file that has it. */
  #noteLossOfName(path) {
    if (!existsSync(this.plainTop + path)) return;
    const { ino } = lstatSync(this.plainTop + path);
    for (const file of this.#open) file.hasLostName ||= file.plain.ino === ino;
  }

  async #both(subject, call, ...given) {
    const { world } = this;
    const { name, mount, plain } = subject;
    const text = `${name}${call}(${given.map((each) => (Buffer.isBuffer(each) ? `${each.length} bytes` : each))})`;
    if (call === 'unlink' || call === 'rename') this.#noteLossOfName(given.at(-1));
    this.#onPlain = () => outcomeOf(() => plain[call](...given));
    const actual = await outcomeOf(() => mount[call](...given));
    if (this.isAbandoned) await new Promise(() => {});
    world.trace(`sole user: ${text} ${actual.error ?? 'ok'}`);
    const isExplained = this.#isExplained(actual.error, subject);
    const before = isExplained && contentsOf(this.plainTop);
    const expected = await this.#onPlain();
    this.#onPlain = undefined;
    this.onPlainChanged?.();
    if (this.hasFailed || isDeepStrictEqual(actual, expected)) return;
    this.hasFailed = true;
    const lostWrites = (await this.#closeAll()) || (isExplained && name !== '');
    // A write that was accepted and then lost shows before its error does. It must not go unreported.
    if (!isExplained && !lostWrites)
      assert.deepEqual(actual, expected, `${text} differs from a plain directory`);
    if (!lostWrites) await this.#checkAllOrNothing(text, before);
  }

  #isExplained(code, { how, hasLostName }) {
    const { faults } = this.world;
    return faults.explain(code) || (hasLostName === true && faults.explainOnNamelessFile(code, how === 'a'));
  }

  /** Returns whether a close reported an error that a fault explains. */
  async #closeAll() {
    let reported = false;
    for (const file of this.#open.splice(0)) {
      file.plain.close();
      const { error } = await outcomeOf(() => file.mount.close());
      reported ||= this.#isExplained(error, file);
    }
    return reported;
  }

  /** A change that failed with the server was made or not, and all earlier ones stand. */
  async #checkAllOrNothing(text, before) {
    await this.world.untilQuiet();
    if (this.isAbandoned) return;
    const onServer = contentsOf(this.exportTop);
    if (!isDeepStrictEqual(onServer, before))
      assert.deepEqual(
        onServer,
        contentsOf(this.plainTop),
        `${text} failed, and left a state that never was`,
      );
  }
}
