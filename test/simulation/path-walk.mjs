// One system call's way through the kernel's names, asking the client wherever they have run out.
import { product } from './product.mjs';

const { FsError } = product('protocol/errors');

export const CALLER = { uid: process.getuid(), gid: process.getgid(), pid: 0, interrupted: false };

export const isSymlink = (inode) => (inode.attr.mode & 0o170000) === 0o120000;

/** Makes a call that answers through a `Reply`, and returns what `take` makes of the answer. */
export async function replied(call, take) {
  let result;
  await call((answer) => {
    result = take(answer);
    return true;
  });
  return result;
}

export class PathWalk {
  #used = [];

  /** With `distrusts`, every name is looked up again. `sees` is told each fact that the call goes by. */
  constructor(kernel, distrusts, sees) {
    this.kernel = kernel;
    this.distrusts = distrusts;
    this.sees = sees;
  }

  /** Keeps the inode in the kernel until the call ends. */
  use(inode) {
    if (!inode) return undefined;
    inode.users++;
    this.#used.push(inode);
    return inode;
  }

  end() {
    for (const inode of this.#used) inode.users--;
    this.kernel.forgetUnused();
  }

  /** The directory of the path's last name, and the directories above it. Every symlink here dangles. */
  async parentOf(path) {
    const names = path.split('/').filter((step) => step !== '.');
    const name = names.pop();
    const above = [this.kernel.root];
    for (const step of names) {
      const inode = await this.find({ dir: above.at(-1), name: step });
      if (!inode || isSymlink(inode)) throw new FsError('ENOENT');
      if (!inode.isDirectory) throw new FsError('ENOTDIR');
      above.push(inode);
    }
    const dir = above.at(-1);
    return { dir, name, above, asName: { directory: dir.id, name } };
  }

  async existing(path) {
    if (path === '.') return this.kernel.root;
    const inode = await this.find(await this.parentOf(path));
    if (!inode) throw new FsError('ENOENT');
    return inode;
  }

  async find(place) {
    return this.#seen(place, this.#cached(place) ?? (await place.dir.locked(() => this.#ask(place))));
  }

  /** For a caller that holds the directory's lock. The target of a create or a rename is always looked up. */
  async findLocked(place, isTarget = false) {
    return this.#seen(place, (isTarget ? undefined : this.#cached(place)) ?? (await this.#ask(place)));
  }

  #cached({ dir, name }) {
    const known = dir.names.get(name);
    if (this.distrusts || !known || known.until <= this.kernel.scheduler.now) return undefined;
    return { inode: this.use(known.inode) };
  }

  #ask({ dir, name }) {
    const { kernel } = this;
    const askedAt = kernel.version;
    return replied(
      (reply) => kernel.fs.names.lookup({ directory: dir.id, name }, reply),
      (shown) => ({ inode: this.use(kernel.setName(dir, name, shown, askedAt)) }),
    );
  }

  #seen({ dir, name }, { inode }) {
    this.sees(dir, `name ${name}`, inode?.attr.ino);
    return inode;
  }
}
