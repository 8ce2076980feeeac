// What kinds of file system the export spans, and which disk each device number stands for now.
import { O_PATH, close, openAt } from '../../platform/files';
import { type Mount, MountChanges, isWithin, readMountTable } from '../../platform/mount-table';
import { fileSystemIdOf, statAt } from '../../platform/stat';
import { FsError } from '../../protocol/errors';
import type { DiskNumbers } from './disk-numbers';

export interface FileSystem {
  /** `remote`: can change without inotify knowing. `barred`: never exported. */
  kind: 'local' | 'remote' | 'barred';
  /** Every change to a file's data moves its ctime, and no program can set that back. */
  hasReliableTimes: boolean;
  /** `by directory`: as `chattr +F` says. */
  ignoresCase: 'never' | 'by directory' | 'perhaps';
  /** The disk's part of its files' inode numbers. Undefined for the root's disk. */
  number: number | undefined;
}

const REMOTE = /^(nfs4?|ceph|cifs|smb3|9p|afs|lustre|gfs2|ocfs2|virtiofs|fuse(blk)?(\..*)?|sysfs|cgroup2?)$/;
const IGNORING_CASE = /^(vfat|msdos|exfat|ntfs3?|hfs(plus)?|apfs|iso9660)$/;
const FOLDING_BY_DIRECTORY = /^(ext4|f2fs|bcachefs|tmpfs|overlay)$/;
/**
 * Only these have reliable times. FAT, exFAT, HFS and squashfs give the mtime as ctime, Windows programs can set
 * that of NTFS, a store through a mapping may move no time on tmpfs, and an overlay shows those of any layer.
 */
const NATIVE = /^(ext[234]|xfs|btrfs|f2fs|zfs|bcachefs|jfs|reiserfs|nilfs2|ubifs)$/;
const BTRFS_MAGIC = 0x9123683e;
/** ext4, btrfs, ZFS and bcachefs store their id on the disk. Others, XFS for one, make it of the device number. */
const MAGICS_WITH_LASTING_ID = new Set([0xef53, BTRFS_MAGIC, 0x2fc12fc1, 0xca451a4e]);

export const isRemoteType = (type: string): boolean => REMOTE.test(type);

/** FAT and its like make their inode numbers up at each mount. */
export const hasLastingNumbers = (type: string): boolean => !isRemoteType(type) && !IGNORING_CASE.test(type);

/** The paths, from `root`, of the mounts below it whose files keep their identity through a reboot. */
export const lastingDisksBelow = (root: string): string[] =>
  readMountTable()
    .filter(({ type, mountPoint }) => NATIVE.test(type) && mountPoint !== root && isWithin(mountPoint, root))
    .map(({ mountPoint }) => mountPoint.slice(root.length).replace(/^\//, ''));

function caseRuleOf(type: string, options: string[]): FileSystem['ignoresCase'] {
  // Behind FUSE or a network there may be any disk.
  if (IGNORING_CASE.test(type) || isRemoteType(type) || options.includes('caseinsensitive')) return 'perhaps';
  return FOLDING_BY_DIRECTORY.test(type) ? 'by directory' : 'never';
}

function kindOf(type: string, isRoot: boolean): FileSystem['kind'] {
  // proc would show this process's memory, and a NetFS mount may be waiting for this very worker.
  if (type === 'proc' || (type === 'fuse.netfs' && !isRoot)) return 'barred';
  return isRemoteType(type) ? 'remote' : 'local';
}

/** By device: where each was first mounted. Mounts that cover each other are told apart by a count. */
function placesOf(mounts: readonly Mount[]): Map<number, string> {
  const places = new Map<number, string>();
  const counts = new Map<string, number>();
  for (const { device, mountPoint, type } of mounts) {
    if (!NATIVE.test(type)) continue;
    const count = (counts.get(mountPoint) ?? 0) + 1;
    counts.set(mountPoint, count);
    if (!places.has(device)) places.set(device, `${count}:${mountPoint}`);
  }
  return places;
}

/** ESTALE if the name has passed to another disk since `device` was read. */
function idAt(dir: number, name: string, device: number): ReturnType<typeof fileSystemIdOf> {
  if (name === '') return fileSystemIdOf(dir);
  const fd = openAt(dir, name, O_PATH);
  try {
    if (statAt(fd, '', false).device !== device) throw new FsError('ESTALE');
    return fileSystemIdOf(fd);
  } finally {
    close(fd);
  }
}

interface Known {
  fileSystem: FileSystem;
  id: string | undefined;
  /** The device has been found in the mount table since the table last changed. */
  isMounted: boolean;
}

export class FileSystems {
  private readonly byDevice = new Map<number, Known>();
  private root: FileSystem | undefined;
  private changes: MountChanges | undefined;
  private mounts = new Map<number, Mount>();
  private places = new Map<number, string>();

  constructor(
    private readonly rootDevice: number,
    private readonly numbers: DiskNumbers | undefined,
  ) {}

  /** The file system of the file `name` in `dir`, which is on `device`. */
  of(dir: number, name: string, device: number): FileSystem {
    if (device === this.rootDevice) {
      if (!this.root) this.readMounts();
      return (this.root ??= this.examine(dir, name, device).fileSystem);
    }
    // A device number passes to another disk as soon as it is free.
    if (this.changes?.haveHappened() ?? true) {
      this.changes ??= new MountChanges();
      this.readMounts();
    }
    const known = this.byDevice.get(device);
    if (known?.isMounted) return known.fileSystem;
    // The mount table lacks btrfs subvolumes, and disks kept only by open files, so check their id each time.
    if (known && !this.mounts.has(device) && known.id === idAt(dir, name, device).id) return known.fileSystem;
    const found = this.examine(dir, name, device);
    this.byDevice.set(device, found);
    return found.fileSystem;
  }

  private readMounts(): void {
    const table = readMountTable();
    this.mounts = new Map(table.map((mount) => [mount.device, mount]));
    this.places = placesOf(table);
    for (const known of this.byDevice.values()) known.isMounted = false;
  }

  private examine(dir: number, name: string, device: number): Known {
    const isRoot = device === this.rootDevice;
    const mount = this.mounts.get(device);
    const kind = kindOf(mount?.type ?? '', isRoot);
    // Only a local file system is asked for its id: a network one would ask its server.
    const { magic = 0, id } = kind === 'local' ? idAt(dir, name, device) : {};
    const type = mount?.type ?? (magic === BTRFS_MAGIC ? 'btrfs' : '');
    const lastingId = MAGICS_WITH_LASTING_ID.has(magic) ? id : undefined;
    const disk = { device, id: lastingId ?? '', place: this.places.get(device) ?? '' };
    const fileSystem = {
      kind,
      hasReliableTimes: NATIVE.test(type),
      ignoresCase: caseRuleOf(type, mount?.options ?? []),
      number: isRoot || kind === 'barred' ? undefined : (this.numbers?.of(disk, this.places) ?? device),
    };
    return { fileSystem, id, isMounted: mount !== undefined };
  }
}
