// Gives a new file the inode number of the last one to go, as ext4 often does. tmpfs never uses a number twice.
import { fstatSync, lstatSync, readdirSync } from 'node:fs';

function inodesBelow(path) {
  const stats = lstatSync(path, { bigint: true });
  const below = stats.isDirectory()
    ? readdirSync(path).flatMap((name) => inodesBelow(`${path}/${name}`))
    : [];
  return [stats.ino, ...below];
}

function openInodes() {
  return readdirSync('/proc/self/fd').flatMap((fd) => {
    try {
      return fstatSync(Number(fd), { bigint: true }).ino;
    } catch {
      // That of the listing itself.
      return [];
    }
  });
}

export class InodeNumbers {
  /** By the real number. */
  #numbers = new Map();

  constructor(world) {
    this.world = world;
  }

  renumber(stat) {
    stat.ino = this.#numbers.get(stat.ino) ?? this.#assign(stat);
  }

  #assign({ ino, nlink }) {
    const named = new Set(inodesBelow(this.world.exportPath));
    if (nlink > 0 && !named.has(ino)) return ino;
    const nameless = [...this.#numbers.keys()].filter((other) => !named.has(other));
    const open = new Set(nameless.length > 0 ? openInodes() : []);
    const gone = nameless.findLast((other) => !open.has(other));
    const number = this.#numbers.get(gone) ?? ino;
    if (this.#numbers.delete(gone)) this.world.trace('an inode number is used again');
    this.#numbers.set(ino, number);
    return number;
  }
}
