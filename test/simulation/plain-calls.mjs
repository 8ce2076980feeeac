// The system calls of mount-calls.mjs, on a plain directory.
import * as fs from 'node:fs';

const { O_APPEND, O_CREAT, O_EXCL, O_NOFOLLOW, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = fs.constants;
const OPEN_FLAGS = {
  r: O_RDONLY,
  'r+': O_RDWR,
  w: O_WRONLY | O_CREAT | O_TRUNC,
  'wx+': O_RDWR | O_CREAT | O_EXCL,
  a: O_WRONLY | O_CREAT | O_APPEND,
  'a+': O_RDWR | O_CREAT | O_APPEND,
};

/** What is compared of a file's attributes. */
export function describe({ mode, size, nlink }, readLink) {
  const type = mode & fs.constants.S_IFMT;
  if (type === fs.constants.S_IFDIR) return { mode };
  return type === fs.constants.S_IFLNK ? { link: readLink() } : { mode, size, nlink };
}

export function readWhole(fd, size = fs.fstatSync(fd).size) {
  const data = Buffer.allocUnsafe(size);
  fs.readSync(fd, data, 0, size, 0);
  return data;
}

function plainFile(fd) {
  return {
    ino: fs.fstatSync(fd).ino,
    stat: () => describe(fs.fstatSync(fd)),
    read: () => readWhole(fd),
    write(data, offset) {
      fs.writeSync(fd, data, 0, data.length, offset);
    },
    truncate: (size) => fs.ftruncateSync(fd, size),
    sync() {},
    lock() {},
    close: () => fs.closeSync(fd),
  };
}

export function plainCalls(top) {
  return {
    stat: (path) => describe(fs.lstatSync(top + path), () => fs.readlinkSync(top + path)),
    list: (path) => fs.readdirSync(top + path).sort(),
    open(path, how) {
      const fd = fs.openSync(top + path, OPEN_FLAGS[how] | O_NOFOLLOW, 0o644);
      if (fs.fstatSync(fd).isFile()) return plainFile(fd);
      fs.closeSync(fd);
      throw Object.assign(new Error('EISDIR'), { code: 'EISDIR' });
    },
    chmod: (path, mode) => fs.chmodSync(top + path, mode),
    truncate: (path, size) => fs.truncateSync(top + path, size),
    mkdir: (path) => fs.mkdirSync(top + path, 0o755),
    symlink: (path, link) => fs.symlinkSync(link, top + path),
    link: (from, to) => fs.linkSync(top + from, top + to),
    unlink: (path) => fs.unlinkSync(top + path),
    rmdir: (path) => fs.rmdirSync(top + path),
    rename: (from, to) => fs.renameSync(top + from, top + to),
  };
}

/** Everything below `top`, by path. */
export function contentsOf(top, path = '', found = {}) {
  for (const name of fs.readdirSync(top + path).sort()) {
    const child = `${path}/${name}`;
    const stats = fs.lstatSync(top + child);
    found[child] = describe(stats, () => fs.readlinkSync(top + child));
    if (stats.isFile()) found[child].data = fs.readFileSync(top + child, 'latin1');
    if (stats.isDirectory()) contentsOf(top, child, found);
  }
  return found;
}
