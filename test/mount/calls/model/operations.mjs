// Random file operations. Few names and shallow paths make them collide often.

const NAMES = ['a', 'b', 'c', 'd', 'caf\xe9 \n'];
const SIZES = [0, 1, 100, 4095, 4096, 4097, 20_000, 140_000, 300_000];
const ACCESS_MODES = ['O_RDONLY', 'O_WRONLY', 'O_RDWR', 'O_RDWR'];
const OPEN_FLAGS = { O_CREAT: 0.5, O_EXCL: 0.1, O_TRUNC: 0.15, O_APPEND: 0.2, O_NOFOLLOW: 0.1, O_SYNC: 0.03 };
const FALLOCATE_MODES = ['', 'FALLOC_FL_KEEP_SIZE', 'FALLOC_FL_PUNCH_HOLE|FALLOC_FL_KEEP_SIZE'];
const MODES = [0o777, 0o777, 0o777, 0o755, 0o666, 0o644, 0o700, 0o444, 0o1777, 0o2777, 0o6777, 0];
const MOST_OPEN_FILES = 6;

/** Explicit times lie before this, which tells them from the times that a clock sets. */
export const LATEST_EXPLICIT_TIME = 10n ** 18n;

/** Stands for an open file, whose descriptor may differ between the two sides. */
export class OpenFile {
  constructor(step, flags) {
    this.step = step;
    this.flags = flags;
  }
}

/** The paths at which something could appear next. */
export function namesWithin(directories) {
  return directories.flatMap((directory) => NAMES.map((name) => `${directory}/${name}`));
}

/**
 * Gives `[call, ...args]`, mostly aimed at things that exist.
 * `state` is `{ paths, directories, openFiles }`; `owners` are the ids to chown to, if that is allowed.
 */
export function randomOperation(random, { paths, directories, openFiles }, { owners, hardLinks, shared }) {
  const { pick, int, chance } = random;
  const anyName = () =>
    pick(
      namesWithin(chance(0.95) ? directories.filter((path) => path.split('/').length < 4) : ['.', ...paths]),
    );
  const existing = () => (paths.length > 0 && chance(0.9) ? pick(paths) : anyName());
  const file = () => pick(openFiles);
  const pathOrFile = () => (openFiles.length > 0 && chance(0.3) ? file() : existing());
  const size = () => (chance(0.5) ? pick(SIZES) : int(0, 9000));
  const data = () => random.bytes(size()).toString('latin1');
  // Without root, a tree that its owner cannot read could not be compared.
  const mode = () => pick(MODES) | (owners ? 0 : 0o700);
  const time = () => (chance(0.2) ? 'now' : BigInt(int(-2e9, 9e8)) * 10n ** 9n + BigInt(int(0, 1e9 - 1)));
  // inotify takes a change of the access time alone for a read, so others would not be told of it.
  const times = () => (shared || chance(0.8) ? [chance(0.3) ? 'omit' : time(), time()] : [time(), 'omit']);
  const attribute = () => pick(['user.a', 'user.b']);
  const openFlags = () =>
    [pick(ACCESS_MODES), ...Object.keys(OPEN_FLAGS).filter((flag) => chance(OPEN_FLAGS[flag]))].join('|');

  const byPath = [
    [
      openFiles.length < MOST_OPEN_FILES ? 10 : 0,
      () => ['open', chance(0.6) ? existing() : anyName(), openFlags(), mode()],
    ],
    [5, () => ['writeFile', anyName(), data(), mode()]],
    [4, () => ['readFile', existing()]],
    [4, () => ['mkdir', anyName(), mode()]],
    [3, () => ['rmdir', existing()]],
    [5, () => ['unlink', existing()]],
    [5, () => ['rename', existing(), anyName()]],
    [2, () => ['renameat2', existing(), anyName(), pick(['RENAME_NOREPLACE', 'RENAME_EXCHANGE'])]],
    [hardLinks ? 3 : 0, () => ['link', existing(), anyName()]],
    [1, () => ['symlink', chance(0.7) ? pick(NAMES) : `${pick(NAMES)}/${pick(NAMES)}`, anyName()]],
    [1, () => ['mknod', anyName(), pick(['socket', 'file']), mode()]],
    [1, () => ['readlink', existing()]],
    [3, () => ['listdir', pick(directories)]],
    [4, () => ['lstat', anyName()]],
    [4, () => ['stat', pathOrFile()]],
    [1, () => ['access', existing(), pick(['R_OK', 'W_OK', 'X_OK'])]],
    [3, () => ['truncate', pathOrFile(), size()]],
    [2, () => ['chmod', pathOrFile(), mode()]],
    [owners ? 2 : 0, () => ['lchown', existing(), pick(owners).uid, pick(owners).gid]],
    [2, () => ['utimens', pathOrFile(), ...times(), false]],
    [
      2,
      () => [
        'setxattr',
        pathOrFile(),
        attribute(),
        String(int(0, 999)),
        pick(['', 'XATTR_CREATE', 'XATTR_REPLACE']),
      ],
    ],
    [1, () => ['getxattr', pathOrFile(), attribute()]],
    [1, () => ['removexattr', pathOrFile(), attribute()]],
  ];
  const byDescriptor = [
    [4, () => ['close', file()]],
    [6, () => ['write', file(), data()]],
    [6, () => ['pwrite', file(), data(), size()]],
    [3, () => ['read', file(), size()]],
    [5, () => ['pread', file(), size(), size()]],
    [2, () => ['lseek', file(), size(), pick(['SEEK_SET', 'SEEK_END'])]],
    [2, () => ['fallocate', file(), pick(FALLOCATE_MODES), size(), size()]],
    [2, () => ['copy_file_range', file(), file(), size(), size(), size()]],
    [2, () => ['dropPages', file()]],
    [1, () => ['fsync', file()]],
  ];
  const weighted = openFiles.length > 0 ? [...byPath, ...byDescriptor] : byPath;
  return pick(weighted.flatMap(([weight, make]) => Array(weight).fill(make)))();
}
