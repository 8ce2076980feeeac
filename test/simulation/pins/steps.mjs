// What programs do. Each step is a few system calls, and all that it writes is made of marks that occur only once.
import { pickWeighted, someMode } from '../choices.mjs';
import { product } from '../product.mjs';

const { BLOCK_BYTES } = product('client/cache/file-blocks');

export const SQLITE_HEADER = 'SQLite format 3\0';
const MARK_BYTES = 8;

export const marksIn = (text) => text.match(/<[A-Z]\d{5}>/g) ?? [];
const bytes = (text) => Buffer.from(text, 'latin1');

export class Steps {
  /** The files that stay open from one step to the next. */
  held = [];
  #marks = 0;

  /** Each name in the working directory starts with `prefix`. */
  constructor(world, side, prefix) {
    Object.assign(this, { world, side, prefix, random: world.random, setup: world.setup });
  }

  take(calls) {
    const { random, setup, held } = this;
    const [file, dir] = [() => this.#path('file'), () => this.#path('directory')];
    this.calls = calls;
    return pickWeighted(this.world, {
      create: [3, () => this.#write(file(), 'w')],
      overwrite: [2, () => this.#write(file(), 'r+', this.#offset())],
      append: [2, () => this.#write(file(), 'a')],
      truncate: [1, () => calls.truncate(file(), this.#offset())],
      save: [3, () => this.#save(file())],
      unlink: [2, () => calls.unlink(file())],
      mkdir: [2, () => calls.mkdir(dir())],
      rmdir: [1, () => calls.rmdir(dir())],
      'remove a tree': [0.5, () => this.#removeTree(dir())],
      rename: [2, () => calls.rename(file(), file())],
      'rename a directory': [2, () => calls.rename(dir(), dir())],
      swap: [1, () => (random.chance(0.5) ? this.#swap(file(), file()) : this.#swap(dir(), dir()))],
      'turn inside out': [0.5, () => this.#turnInsideOut()],
      link: [setup.links ? 1.5 : 0, () => calls.link(file(), file())],
      symlink: [0.5, () => calls.symlink(file(), `nowhere${++this.#marks}`)],
      chmod: [1, () => calls.chmod(random.pick([file, dir])(), someMode(random))],
      hold: [held.length < 2 ? 1 : 0, () => this.#hold(file())],
      'write to a held file': [held.length * 2, () => this.#fill(random.pick(held), this.#offset())],
      'read a held file': [held.length, () => random.pick(held).read()],
      'close a held file': [held.length / 2, () => held.shift().close()],
      commit: [setup.git ? 4 : 0, () => this.#commit()],
      pack: [setup.git ? 1 : 0, () => this.#pack()],
      transaction: [setup.sqlite ? 4 : 0, () => this.#transaction()],
    });
  }

  async closeHeld() {
    for (const file of this.held.splice(0)) await file.close().catch(() => {});
  }

  #path(kind) {
    const { random, setup } = this;
    const names = [];
    while (names.length < 2 && random.chance(setup.deepShare)) names.push(random.pick(['d', 'd', 'e']));
    const isFile = (kind === 'file') !== random.chance(0.07);
    names.push(random.pick(isFile ? ['a', 'b', 'c'].slice(0, setup.names) : ['d', 'e']));
    return `/${this.prefix}${names.join('/')}`;
  }

  #mark() {
    return `<${this.side}${`${++this.#marks}`.padStart(5, '0')}>`;
  }

  #offset() {
    const { random, setup } = this;
    return random.int(0, 3) * MARK_BYTES + (setup.isLarge ? random.int(0, 2) * BLOCK_BYTES : 0);
  }

  async #with(path, how, use) {
    const file = await this.calls.open(path, how);
    try {
      return await use(file);
    } finally {
      await file.close();
    }
  }

  async #fill(file, offset, texts = this.#someTexts()) {
    let at = offset;
    for (const text of texts) {
      await file.write(bytes(text), at);
      at += text.length;
    }
    if (!this.held.includes(file) && this.random.chance(0.3)) return;
    await file.sync();
    this.world.witness.onSynced(texts.flatMap(marksIn));
  }

  #someTexts() {
    const { random, setup } = this;
    const length = setup.isLarge && random.chance(0.4) ? BLOCK_BYTES : MARK_BYTES;
    return Array.from({ length: random.int(1, 3) }, () => this.#mark().padEnd(length, '.'));
  }

  #write(path, how, offset = 0, texts = undefined) {
    return this.#with(path, how, (file) => this.#fill(file, offset, texts));
  }

  async #save(path, texts = undefined, temporary = `${path}.${this.side}~`) {
    await this.#write(temporary, 'w', 0, texts);
    await this.calls.rename(temporary, path);
  }

  async #removeTree(path) {
    const { calls } = this;
    const { size, link } = await calls.stat(path);
    if (size !== undefined || link !== undefined) return calls.unlink(path);
    for (const name of await calls.list(path)) await this.#removeTree(`${path}/${name}`);
    await calls.rmdir(path);
  }

  async #swap(one, other) {
    const aside = `/${this.prefix}aside${this.side}`;
    await this.calls.rename(one, aside);
    await this.calls.rename(other, one);
    await this.calls.rename(aside, other);
  }

  async #turnInsideOut() {
    const [outer, aside] = [`/${this.prefix}d`, `/${this.prefix}e`];
    await this.calls.rename(`${outer}/${this.random.pick(['d', 'e'])}`, aside);
    await this.calls.rename(outer, `${aside}/d`);
    await this.calls.rename(aside, outer);
  }

  async #hold(path) {
    const file = await this.calls.open(path, this.random.pick(['r+', 'r+', 'a+']));
    this.held.push(file);
    this.hasHeld = true;
    if (this.random.chance(0.5)) await file.lock();
  }

  async #ensure(path) {
    await this.calls.mkdir(path).catch((error) => error.code === 'EEXIST' || Promise.reject(error));
  }

  /** The ref names its object. */
  async #commit() {
    const repository = `/${this.prefix}repo`;
    const id = `${this.side}${++this.#marks}`;
    const fan = `${repository}/objects/${this.random.pick(['aa', 'bb'])}`;
    await this.#ensure(fan);
    await this.#save(`${fan}/${id}`, [`object ${id};${this.#mark()}`], `${fan}/tmp_${id}`);
    const ref = `${repository}/refs/${this.random.pick(['main', this.side])}`;
    await this.#save(ref, [`ref ${id};${this.#mark()}`], `${ref}.${this.side}.lock`);
  }

  async #pack() {
    const { calls } = this;
    const objects = `/${this.prefix}repo/objects`;
    const fan = `${objects}/${this.random.pick(['aa', 'bb'])}`;
    const loose = (await calls.list(fan)).filter((name) => !name.startsWith('tmp_'));
    const id = `${this.side}${++this.#marks}`;
    const text = loose.map((name) => `object ${name};`).join('') + this.#mark();
    await this.#save(`${objects}/pack/pack-${id}`, [text], `${objects}/pack/tmp_${id}`);
    for (const name of loose) await calls.unlink(`${fan}/${name}`);
    await calls.rmdir(fan);
  }

  #transaction() {
    const { random, calls } = this;
    const path = `/${this.prefix}db`;
    return this.#with(path, 'r+', async (file) => {
      const log = path + (this.setup.sqlite === 'wal' ? '-wal' : '-journal');
      await this.#write(log, 'a');
      if (log.endsWith('-wal') && random.chance(0.6)) return;
      await this.#fill(file, SQLITE_HEADER.length + this.#offset());
      await calls.unlink(log);
    });
  }
}
