// Programs in a directory that is also changed on the server. freshness.mjs checks all that they see.
import {
  pickWeighted,
  someDirectory,
  someMode,
  someMoment,
  somePages,
  somePath,
  somePause,
  someRename,
} from './choices.mjs';

/** What a call may meet when the tree is not as its maker thought. */
const ORDINARY_ERRORS = new Set([
  'ENOENT',
  'EEXIST',
  'ENOTDIR',
  'EISDIR',
  'ENOTEMPTY',
  'EINVAL',
  'ELOOP',
  'EPERM',
]);

/** A change as a list of steps `[call, ...arguments]`, which work on a mount and on a plain directory. */
function someChange(world) {
  const { random, setup } = world;
  const path = somePath(world);
  const someOffset = () => random.int(0, setup.maxPages - 1) * setup.pageBytes;
  return pickWeighted(world, {
    edit: [5, () => [['write', path, 'r+', somePages(world, 1), someOffset()]]],
    rewrite: [3, () => [['write', path, 'w', somePages(world), 0]]],
    append: [1, () => [['write', path, 'a', somePages(world, 1), 0]]],
    save: [
      3,
      () => [
        ['write', '/new', 'w', somePages(world), 0],
        ['rename', '/new', path],
      ],
    ],
    truncate: [1, () => [['truncate', path, someOffset()]]],
    chmod: [2, () => [['chmod', path, someMode(random)]]],
    rename: [3, () => [['rename', ...someRename(world)]]],
    unlink: [2, () => [['unlink', path]]],
    mkdir: [1, () => [['mkdir', somePath(world, 'directory')]]],
    rmdir: [1, () => [['rmdir', somePath(world, 'directory')]]],
    link: [0.3, () => [['link', path, somePath(world)]]],
    symlink: [0.3, () => [['symlink', path, 'nowhere/at/all']]],
  });
}

const textOf = ([call, ...given]) =>
  `${call}(${given.map((each) => (Buffer.isBuffer(each) ? 'data' : each))})`;

function changeOnServer(world, calls, each, isStore) {
  const { random, history, setup } = world;
  const [call, path, how, data, offset] = each;
  try {
    // A store cannot make a file longer.
    if (isStore && !calls.stat(path).size) return;
    if (call === 'write') {
      const file = calls.open(path, how);
      file.write(data, offset);
      file.close();
    } else calls[call](...each.slice(1));
  } catch (error) {
    if (ORDINARY_ERRORS.has(error.code)) return;
    throw error;
  }
  world.trace(`elsewhere: ${isStore ? 'through a mapping, ' : ''}${textOf(each)}`);
  history.record(isStore ? 'mapping' : 'elsewhere');
  const { inotify } = world.server;
  if (isStore) inotify?.missLatest();
  else if (random.chance(setup.overflowShare)) inotify?.overflow();
  else inotify?.collect();
}

/** Changes made on the server itself. */
export async function changeElsewhere(world, calls, steps) {
  for (let step = 0; step < steps; step++) {
    await someMoment(world, 3);
    const isStore = world.random.chance(world.setup.storeShare);
    const change = isStore ? [['write', somePath(world), 'r+', somePages(world, 1), 0]] : someChange(world);
    await world.intruder.run(() => change.forEach((each) => changeOnServer(world, calls, each, isStore)));
  }
}

export class Sharer {
  /** A file that stays open from step to step. */
  #kept;

  /** Only one sharer of a schedule `changes` anything, so that the history can tell whose a change is. */
  constructor(world, calls, name, changes) {
    Object.assign(this, { world, calls, name, changes });
  }

  async run(steps) {
    for (let step = 0; step < steps; step++) {
      await this.#step();
      await this.world.scheduler.sleep(somePause(this.world));
    }
  }

  async end() {
    if (this.#kept) await this.#readKept();
    await this.#closeKept();
  }

  /** Before a walk, whose listings would put the kernel's names right. */
  async revisit(paths) {
    for (const path of paths) await this.#try(`stat(${path})`, () => this.calls.stat(path));
  }

  /** Looks at all that there is, as `grep -r` does. */
  async walk(dir = '') {
    for (const name of (await this.#try(`list(${dir})`, () => this.calls.list(dir))) ?? []) {
      const path = `${dir}/${name}`;
      const attributes = await this.#try(`stat(${path})`, () => this.calls.stat(path));
      if (attributes?.nlink !== undefined) await this.#read(path);
      else if (attributes?.mode) await this.walk(path);
    }
  }

  #step() {
    const { calls } = this;
    const path = somePath(this.world);
    const dir = someDirectory(this.world);
    return pickWeighted(this.world, {
      stat: [4, () => this.#try(`stat(${path})`, () => calls.stat(path))],
      list: [2, () => this.#try(`list(${dir})`, () => calls.list(dir))],
      read: [5, () => this.#read(path)],
      readLocked: [1, () => this.#read(path, true)],
      walk: [0.7, () => this.walk()],
      keep: [this.#kept ? 0.3 : 2, () => this.#keep(path)],
      readKept: [this.#kept ? 4 : 0, () => this.#readKept()],
      statKept: [this.#kept ? 1 : 0, () => this.#try('stat the open file', () => this.#kept.stat(), true)],
      change: [this.changes ? 3 : 0, () => this.#change()],
    });
  }

  #read(path, locks = false) {
    return this.#try(`read(${path})${locks ? ' under a lock' : ''}`, async () => {
      const file = await this.calls.open(path, 'r');
      try {
        await (locks ? file.lock().then(() => file.read()) : file.read()).finally(() => file.close());
      } catch (error) {
        const hasLostLock = locks && error.code === 'EIO' && this.world.faults.hasLostSession;
        if (!hasLostLock) throw error;
      }
    });
  }

  #readKept() {
    return this.#try('read the open file', () => this.#kept.read(), true);
  }

  async #keep(path) {
    await this.#closeKept();
    this.#kept = await this.#try(`open(${path})`, () => this.calls.open(path, 'r'));
  }

  async #closeKept() {
    if (this.#kept) await this.#try('close the open file', () => this.#kept.close(), true);
    this.#kept = undefined;
  }

  async #change() {
    for (const each of someChange(this.world)) {
      const [call, path, how, data, offset] = each;
      await this.#try(textOf(each), async () => {
        if (call === 'write') {
          const file = await this.calls.open(path, how);
          await file.write(data, offset).finally(() => file.close());
        } else await this.calls[call](...each.slice(1));
        if (!this.world.faults.explain('EIO')) this.world.freshness.onAcknowledged();
      });
    }
  }

  /** Undefined after an error that is in order. */
  async #try(text, work, isOnKeptFile = false) {
    const { world } = this;
    const call = world.freshness.startCall();
    try {
      world.trace(`${this.name}: ${text} ...`);
      const result = await work();
      world.trace(`${this.name}: ${text} ok`);
      return result;
    } catch (error) {
      world.trace(`${this.name}: ${text} ${error.code}`);
      const isRace = error.code === 'ESTALE' && (isOnKeptFile || world.freshness.mayRace(call));
      if (ORDINARY_ERRORS.has(error.code) || isRace || world.faults.explain(error.code)) return undefined;
      throw error;
    }
  }
}
