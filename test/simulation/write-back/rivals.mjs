// A program on the mount and one on the server write marks, each unique, into the same few files.
//
// - No journalled change destroys a mark of the server's that was written after the change was accepted.
// - Each mark that the journal took reaches the server or a rescued file, unless its program has removed or
//   replaced that file. No file has one twice.
// - In the end the mount shows what the server has.
import assert from 'node:assert/strict';
import { lutimesSync } from 'node:fs';
import { pickWeighted, somePath, somePause, someRename } from '../choices.mjs';
import { contentsOf, plainCalls } from '../plain-calls.mjs';

const marksIn = (text) => text.match(/[ms]\d{3};/g) ?? [];

async function attempt(work) {
  try {
    await work();
    return 'ok';
  } catch (error) {
    if (!/^E[A-Z]+$/.test(error.code)) throw error;
    return error.code;
  }
}

export class Rivals {
  #marks = 0;
  /** By journalled change: when it was accepted. */
  #acceptedAt = new Map();
  /** The server's marks that are there now, with when each was written. */
  #theirs = new Map();
  /** By a file's history in the journal: the marks that its rescue would have to hold. */
  #owed = new Map();
  #histories = new Map();
  #arrived = new Set();
  #isIntruding = false;
  /** By journalled change: the marks that it writes. */
  #written = new Map();
  /** Another writer has come in the middle of a job since the last journalled change ended. */
  #wasIntruded = false;

  constructor(world) {
    this.world = world;
    this.onServer = plainCalls(world.top);
    this.onServer.mkdir('/d');
  }

  async run() {
    const { world } = this;
    const [calls, { lifetime }] = [world.mountCalls(), world];
    const work = async (side, steps, isOnServer) => {
      for (let left = steps; left > 0; left--) {
        if (world.random.chance(isOnServer ? 1 : 0.3)) await lifetime.sleep(somePause(world));
        await this.#step(side, isOnServer);
      }
    };
    await attempt(() => calls.list(''));
    await Promise.all([work(calls, 10, false), work(this.onServer, 4, true)]);
  }

  onAccepted(journal, { number, history, change }, data) {
    const key = `${journal} ${history.number}`;
    this.#acceptedAt.set(`${journal} ${number}`, this.world.scheduler.now);
    const marks = marksIn(data.toString('latin1'));
    this.#written.set(`${journal} ${number}`, marks);
    const earlier = change.size === 0 ? [] : (this.#owed.get(key) ?? []);
    // A write in place covers the first mark.
    const isInPlace = change.kind === 'write' && !change.isAppend;
    this.#histories.set(key, history);
    this.#owed.set(key, [...(isInPlace ? [] : earlier), ...marks]);
  }

  /** `change` is the journalled one that did it, if any. */
  onServerChanged(change) {
    const files = Object.values(contentsOf(this.world.top)).map(({ data = '' }) => marksIn(data));
    for (const marks of files)
      assert.equal(new Set(marks).size, marks.length, `a mark is there twice: ${marks}`);
    const present = new Set(files.flat());
    for (const mark of present) this.#arrived.add(mark);
    if (change) this.#onChangeEnding(change);
    for (const [mark, writtenAt] of this.#theirs) {
      if (present.has(mark)) continue;
      this.#theirs.delete(mark);
      const acceptedAt = change && this.#acceptedAt.get(`${change.journal} ${change.number}`);
      assert.ok(!(acceptedAt < writtenAt), `change ${change?.number} has overwritten ${mark} unseen`);
    }
  }

  /** No system call both checks a file and writes it, so the change under way may overwrite what comes now. */
  onIntrusion() {
    this.onServerChanged();
    this.#isIntruding = this.#wasIntruded = true;
  }

  onErrorLogged(message) {
    return /^the server did not|after it was accepted/.test(message);
  }

  onClientKilled() {}

  onRecovered() {}

  async check() {
    const { world } = this;
    const rescued = new Set(world.state.rescuedTexts.flatMap(marksIn));
    const owed = [...this.#owed].filter(([key]) => !this.#histories.get(key).isDiscarded);
    for (const mark of owed.flatMap(([, marks]) => marks))
      assert.ok(this.#arrived.has(mark) || rescued.has(mark), `${mark} was accepted and is lost`);
    // Where nothing is watched, and for hard links, that takes a second.
    await world.scheduler.sleep(1000);
    assert.deepEqual(
      await this.#contentsOnMount(world.mountCalls()),
      contentsOf(world.top),
      'the mount is stale',
    );
  }

  /** A file that is replaced between the check and the write ends as if it had been replaced just after both. */
  #onChangeEnding({ journal, number, status }) {
    if (this.#wasIntruded && status === 'done')
      for (const mark of this.#written.get(`${journal} ${number}`) ?? []) this.#arrived.add(mark);
    this.#wasIntruded = false;
  }

  async #contentsOnMount(calls, path = '', found = {}) {
    for (const name of await calls.list(path)) {
      const child = `${path}/${name}`;
      found[child] = await calls.stat(child);
      if ('size' in found[child]) {
        const file = await calls.open(child, 'r');
        found[child].data = (await file.read()).toString('latin1');
        await file.close();
      } else {
        await this.#contentsOnMount(calls, child, found);
      }
    }
    return found;
  }

  async #step(calls, isOnServer) {
    const { world } = this;
    const path = somePath(world);
    const mark = `${isOnServer ? 's' : 'm'}${`${this.#marks++}`.padStart(3, '0')};`;
    const write = (to, how) =>
      isOnServer ? this.#writeOnServer(to, how, mark) : this.#write(calls, to, how, mark);
    const draft = `${path}.${mark[0]}`;
    const save = () => {
      const written = write(draft, 'w');
      return isOnServer ? calls.rename(draft, path) : written.then(() => calls.rename(draft, path));
    };
    const [name, work] = pickWeighted(world, {
      overwrite: [3, () => [`overwrite ${path}`, () => write(path, 'w')]],
      edit: [1, () => [`edit ${path}`, () => write(path, 'r+')]],
      append: [3, () => [`append ${path}`, () => write(path, 'a')]],
      save: [3, () => [`save ${path}`, save]],
      unlink: [1, () => [`unlink ${path}`, () => calls.unlink(path)]],
      rename: [2, (paths = someRename(world)) => [`rename ${paths}`, () => calls.rename(...paths)]],
      chmod: [1, () => [`chmod ${path}`, () => calls.chmod(path, 0o700)]],
      mkdir: [1, (dir = somePath(world, 'directory')) => [`mkdir ${dir}`, () => calls.mkdir(dir)]],
      rmdir: [0.5, (dir = somePath(world, 'directory')) => [`rmdir ${dir}`, () => calls.rmdir(dir)]],
    });
    const workThere = () => {
      const result = attempt(work);
      this.#onChangedThere();
      return result;
    };
    const outcome = isOnServer ? world.intruder.run(workThere) : attempt(work);
    world.trace(`${isOnServer ? 'server' : 'mount'}: ${name} ${mark} ${await outcome}`);
  }

  async #write(calls, path, how, mark) {
    const file = await calls.open(path, how);
    try {
      await file.write(Buffer.from(mark), 0);
    } finally {
      await file.close();
    }
  }

  #writeOnServer(path, how, mark) {
    const { world } = this;
    const file = this.onServer.open(path, how);
    file.write(Buffer.from(mark), 0);
    file.close();
    // The real clock's time would differ from one replay to the next.
    lutimesSync(world.top + path, 0, 1000 + this.#marks);
    if (!this.#isIntruding) this.#theirs.set(mark, world.scheduler.now);
  }

  #onChangedThere() {
    this.#isIntruding = false;
    this.onServerChanged();
    this.world.server.inotify?.collect();
  }
}
