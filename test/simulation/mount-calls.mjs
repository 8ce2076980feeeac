// System calls by path, as Linux turns them into calls of the client's file system.
// plain-calls.mjs has the same ones on a plain directory.
import { MountFile } from './mount-file.mjs';
import { CALLER, PathWalk, isSymlink, replied } from './path-walk.mjs';
import { describe } from './plain-calls.mjs';
import { product } from './product.mjs';

const { NO_CHANGES } = product('client/changes/changes');
const { FsError } = product('protocol/errors');
const { OpenFlag } = product('protocol/structs');

const FILE_MODE = { mode: 0o644, umask: 0 };
const ENTRIES_PER_PAGE = 4;
const OPEN_FLAGS = {
  r: OpenFlag.read,
  'r+': OpenFlag.read | OpenFlag.write,
  w: OpenFlag.write | OpenFlag.truncate,
  'wx+': OpenFlag.read | OpenFlag.write | OpenFlag.exclusive,
  a: OpenFlag.write | OpenFlag.append,
  'a+': OpenFlag.read | OpenFlag.write | OpenFlag.append,
};

function refuseIf(condition, code) {
  if (condition) throw new FsError(code);
}

export class MountCalls {
  /** `startCall` returns the function that is told each fact which the call goes by. */
  constructor(kernel, top, pageBytes, startCall) {
    Object.assign(this, { kernel, fs: kernel.fs, top, pageBytes, startCall });
  }

  stat(path) {
    return this.#call(async (walk) => this.attributesOf(await walk.existing(this.top + path), walk.sees));
  }

  list(path) {
    return this.#call(async (walk) => {
      const dir = await walk.existing(this.top + path);
      refuseIf(isSymlink(dir), 'ENOENT');
      refuseIf(!dir.isDirectory, 'ENOTDIR');
      const { handle, pages } = await replied(
        (reply) => this.fs.directories.open(dir.id, reply),
        (opened) => opened,
      );
      try {
        if (pages !== 'keep') dir.pages.clear();
        // Linux would also discard a kept listing for a new mtime, which the client must not count on.
        const found = dir.pages.get('listing') ?? (await this.#readDirectory(dir, handle));
        if (pages !== 'bypass') dir.pages.set('listing', found);
        walk.sees(dir, 'listing', found);
        return [...found.keys()].sort();
      } finally {
        this.fs.directories.release(handle);
      }
    });
  }

  open(path, how) {
    return this.#call(async (walk) => {
      const place = await walk.parentOf(this.top + path);
      const flags = OPEN_FLAGS[how];
      const file = new MountFile(this, flags, walk.sees);
      const mayCreate = !how.startsWith('r');
      const inode = mayCreate
        ? await place.dir.locked(() => this.#findOrCreate(walk, place, file))
        : await walk.find(place);
      if (file.isOpen) return file;
      refuseIf(!inode, 'ENOENT');
      refuseIf(flags & OpenFlag.exclusive, 'EEXIST');
      refuseIf(isSymlink(inode), 'ELOOP');
      refuseIf(inode.isDirectory, 'EISDIR');
      await file.open(inode);
      return file;
    });
  }

  chmod(path, mode) {
    return this.#change(path, { mode });
  }

  truncate(path, size) {
    return this.#change(path, { size });
  }

  mkdir(path) {
    return this.#make(path, (name, reply) =>
      this.fs.names.mkdir(CALLER, name, { mode: 0o755, umask: 0 }, reply),
    );
  }

  symlink(path, link) {
    return this.#make(path, (name, reply) => this.fs.names.symlink(CALLER, name, link, reply));
  }

  link(from, to) {
    return this.#call(async (walk) => {
      const inode = await walk.existing(this.top + from);
      await this.#makeIn(walk, to, (name, reply) => {
        refuseIf(inode.isDirectory, 'EPERM');
        return this.fs.names.link(name, inode.id, reply);
      });
    });
  }

  unlink(path) {
    return this.#remove(path, 'unlink');
  }

  rmdir(path) {
    return this.#remove(path, 'rmdir');
  }

  rename(fromPath, toPath) {
    return this.#call(async (walk) => {
      const from = await walk.parentOf(this.top + fromPath);
      const to = await walk.parentOf(this.top + toPath);
      const [first, second] = [...new Set([from.dir, to.dir])].sort((a, b) => a.id - b.id);
      const rename = () => this.#renameLocked(walk, from, to);
      await first.locked(() => (second ? second.locked(rename) : rename()));
    });
  }

  async attributesOf(inode, sees, asker = 'program') {
    const { kernel } = this;
    const askedAt = kernel.version;
    const attr =
      inode.attrUntil > kernel.scheduler.now
        ? inode.attr
        : await replied(
            (reply) => this.fs.attributes.get(inode.id, asker, reply),
            (shown) => {
              kernel.setAttributes(inode, shown, askedAt);
              return shown;
            },
          );
    const described = describe(attr, () => this.fs.attributes.readLink(inode.id));
    for (const field of ['mode', 'size', 'nlink'])
      if (field in described) sees(inode, field, described[field]);
    return described;
  }

  setAttributes(inode, handle, wanted) {
    return replied(
      (reply) => this.fs.attributes.set(CALLER, inode.id, handle, { ...NO_CHANGES, ...wanted }, reply),
      (shown) => {
        // Here the kernel drops its pages for a new size, but not for a new mtime.
        inode.attr = shown;
        this.kernel.setAttributes(inode, shown);
      },
    );
  }

  /** After ESTALE, Linux tries once more and trusts no name. */
  async #call(work) {
    const sees = this.startCall();
    for (let isRetry = false; ; isRetry = true) {
      const walk = new PathWalk(this.kernel, isRetry, sees);
      try {
        return await work(walk);
      } catch (error) {
        if (isRetry || error.code !== 'ESTALE') throw error;
      } finally {
        walk.end();
      }
    }
  }

  async #readDirectory(dir, handle) {
    const { kernel } = this;
    const found = new Map();
    for (let offset = 0; ;) {
      const entries = await dir.locked(() => {
        const askedAt = kernel.version;
        let room = ENTRIES_PER_PAGE;
        return replied(
          (reply) => this.fs.directories.read(handle, offset, { reserve: () => room-- > 0, reply }),
          (page) => {
            for (const { name, shown } of page) if (shown.file) kernel.setName(dir, name, shown, askedAt);
            return page;
          },
        );
      });
      if (entries.length === 0) return found;
      for (const { name, ino } of entries) if (!name.startsWith('.')) found.set(name, ino);
      offset = entries.at(-1).nextOffset;
    }
  }

  async #findOrCreate(walk, place, file) {
    const found = await walk.findLocked(place, (file.flags & OpenFlag.exclusive) !== 0);
    if (found) return found;
    return replied(
      (reply) => this.fs.files.create(CALLER, place.asName, file.flags, FILE_MODE, reply),
      (created) => {
        this.kernel.expireAttributes(place.dir);
        file.onOpened(this.kernel.setName(place.dir, place.name, created.shown), created);
      },
    );
  }

  #change(path, wanted) {
    return this.#call(async (walk) => {
      const inode = await walk.existing(this.top + path);
      refuseIf(isSymlink(inode), 'ENOENT');
      refuseIf(inode.isDirectory && 'size' in wanted, 'EISDIR');
      await this.setAttributes(inode, undefined, wanted);
    });
  }

  #make(path, make) {
    return this.#call((walk) => this.#makeIn(walk, path, make));
  }

  async #makeIn(walk, path, make) {
    const place = await walk.parentOf(this.top + path);
    await place.dir.locked(async () => {
      refuseIf(await walk.findLocked(place, true), 'EEXIST');
      await replied(
        (reply) => make(place.asName, reply),
        (shown) => this.kernel.setName(place.dir, place.name, shown),
      );
      this.kernel.expireAttributes(place.dir);
    });
  }

  #remove(path, operation) {
    return this.#call(async (walk) => {
      const place = await walk.parentOf(this.top + path);
      await place.dir.locked(async () => {
        const inode = await walk.findLocked(place);
        refuseIf(!inode, 'ENOENT');
        refuseIf(operation === 'unlink' && inode.isDirectory, 'EISDIR');
        refuseIf(operation === 'rmdir' && !inode.isDirectory, 'ENOTDIR');
        await this.fs.names[operation](place.asName);
        this.kernel.detach(place.dir, place.name);
        for (const changed of [inode, place.dir]) this.kernel.expireAttributes(changed);
      });
    });
  }

  async #renameLocked(walk, from, to) {
    const moved = await walk.findLocked(from);
    refuseIf(!moved, 'ENOENT');
    const displaced = await walk.findLocked(to, true);
    refuseIf(to.above.includes(moved), 'EINVAL');
    refuseIf(from.above.includes(displaced), 'ENOTEMPTY');
    if (moved === displaced) return;
    refuseIf(displaced && moved.isDirectory && !displaced.isDirectory, 'ENOTDIR');
    refuseIf(displaced?.isDirectory && !moved.isDirectory, 'EISDIR');
    const until = from.dir.names.get(from.name)?.until ?? 0;
    await this.fs.names.rename(from.asName, to.asName, 0);
    this.kernel.detach(to.dir, to.name);
    from.dir.names.delete(from.name);
    moved.parent = to.dir;
    to.dir.names.set(to.name, { inode: moved, until });
    for (const changed of [moved, displaced, from.dir, to.dir]) this.kernel.expireAttributes(changed);
  }
}
