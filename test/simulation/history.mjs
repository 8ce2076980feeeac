// All that has ever been true in the shared directory, fact by fact: what each name led to, and each
// file's attributes and pages. Files are held open, so that their inode numbers are never reused.
import * as fs from 'node:fs';
import { describe, readWhole } from './plain-calls.mjs';
import { product } from './product.mjs';

const { AttrFlag } = product('protocol/structs');

const TIMES_RELIABLE_AFTER_MS = 60_000;
/** A page that a mapping has dirtied stays so for about this long, and further stores move no time. */
const DIRTY_MS = 30_000;
const START_SECONDS = 1_000_000;
const O_PATH = 0o10000000;

/** A page is known by its first and last bytes. */
export const pageValue = (page) =>
  page.length === 0 ? undefined : `${page.toString('hex', 0, 2)}..${page.toString('hex', page.length - 2)}`;

const asTime = (ms) => ({
  seconds: BigInt(START_SECONDS + Math.floor(ms / 1000)),
  nanoseconds: Math.floor(((ms % 1000) + 1000) % 1000) * 1e6,
});

class File {
  /** By fact: its versions `{ value, at, by }`, oldest first. Before the first, it had no value. */
  facts = new Map();
  /** It has lost its last name. */
  isRemoved = false;
  lostNameAt = -Infinity;
  /** `from the start` or `later`, if it has ever had several names. */
  hardLinked;

  constructor(path, stats, label, now) {
    this.kind = stats.isDirectory() ? 'directory' : stats.isFile() ? 'file' : 'symlink';
    this.fd = fs.openSync(path, this.kind === 'symlink' ? O_PATH | fs.constants.O_NOFOLLOW : 'r');
    this.label = label;
    this.mtime = this.ctime = now;
  }
}

export class History {
  /** By inode number. */
  files = new Map();
  lastNameChange;

  constructor(world, top) {
    this.world = world;
    this.top = top;
  }

  /** Notes what has changed. `by` is `setup`, `mount`, `elsewhere`, or `mapping` for what inotify cannot see. */
  record(by) {
    if (by !== 'setup' && this.files.size === 0) return;
    const reached = new Set();
    this.#visit(this.top, by, reached);
    for (const file of this.files.values()) {
      if (reached.has(file)) continue;
      file.isRemoved = true;
      if (file.kind === 'file') this.#recordFile(file, fs.fstatSync(file.fd), by);
      if (file.kind === 'directory') this.#recordNames(file, new Map(), by);
    }
  }

  /** Files outside the shared directory get times that never move, as within one tick of a coarse clock. */
  timesOf(ino) {
    const file = this.files.get(Number(ino));
    const { tickMs } = this.world.setup;
    const [mtime, ctime] = [file?.mtime ?? 0, file?.ctime ?? 0].map((ms) => asTime(ms - (ms % tickMs)));
    const isReliable = file && this.world.scheduler.now - file.ctime > TIMES_RELIABLE_AFTER_MS;
    return { mtime, ctime, isReliable };
  }

  withSimulatedTimes(attr, { mtime, ctime, isReliable }) {
    const flags = (attr.flags & ~AttrFlag.timesReliable) | (isReliable ? AttrFlag.timesReliable : 0);
    return { ...attr, flags, mtime, ctime, atime: asTime(0), btime: undefined };
  }

  /** What stands for the file in `facts`, and is the same in every replay. */
  labelOf(ino) {
    return ino === undefined ? undefined : (this.files.get(Number(ino))?.label ?? 'an unknown file');
  }

  close() {
    for (const { fd } of this.files.values()) fs.closeSync(fd);
  }

  #visit(path, by, reached) {
    const { scheduler, setup } = this.world;
    const stats = fs.lstatSync(path);
    if (!this.files.has(stats.ino)) {
      const madeAt = scheduler.now - (by === 'setup' ? setup.ageMs : 0);
      this.files.set(stats.ino, new File(path, stats, `#${this.files.size}`, madeAt));
    }
    const file = this.files.get(stats.ino);
    if (reached.has(file)) return file;
    reached.add(file);
    if (file.kind === 'file') this.#recordFile(file, stats, by);
    if (file.kind !== 'directory') return file;
    this.#set(file, 'mode', stats.mode, by);
    const children = fs
      .readdirSync(path)
      .map((name) => [`name ${name}`, this.#visit(`${path}/${name}`, by, reached).label]);
    this.#recordNames(file, new Map(children), by);
    return file;
  }

  #recordNames(dir, labels, by) {
    for (const fact of new Set([...labels.keys(), ...dir.facts.keys()])) {
      if (fact === 'mode' || !this.#set(dir, fact, labels.get(fact), by)) continue;
      const [before, after] = dir.facts.get(fact).slice(-2);
      this.lastNameChange = after;
      for (const file of this.files.values()) if (file.label === before.value) file.lostNameAt = after.at;
    }
  }

  #recordFile(file, stats, by) {
    const { pageBytes } = this.world.setup;
    if (stats.nlink > 1) file.hardLinked ??= by === 'setup' ? 'from the start' : 'later';
    for (const [field, value] of Object.entries(describe(stats))) this.#set(file, field, value, by);
    const data = readWhole(file.fd, stats.size);
    for (let index = 0; index * pageBytes < data.length || file.facts.has(`page ${index}`); index++) {
      const page = data.subarray(index * pageBytes, (index + 1) * pageBytes);
      this.#set(file, `page ${index}`, pageValue(page), by);
    }
  }

  /** Returns whether that was a change. */
  #set(file, fact, value, by) {
    const { now } = this.world.scheduler;
    const versions = file.facts.get(fact) ?? [{ value: undefined, at: 0, by: 'setup' }];
    file.facts.set(fact, versions);
    if (versions.at(-1).value === value) return false;
    versions.push({ value, at: now, by });
    if (by === 'setup' || (by === 'mapping' && now - file.mtime < DIRTY_MS)) return true;
    file.ctime = now;
    if (fact !== 'mode' && fact !== 'nlink') file.mtime = now;
    return true;
  }
}
