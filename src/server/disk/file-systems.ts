// What kinds of file system the export spans.
import { type Mount, readMountTable } from '../../platform/mount-table';

export interface FileSystem {
  /**
   * `memory`: stores through a mapping may never move a file's times. `remote`: can change without
   * inotify knowing. `barred`: never exported.
   */
  kind: 'local' | 'memory' | 'remote' | 'barred';
  /** `by directory`: as `chattr +F` says. */
  ignoresCase: 'never' | 'by directory' | 'perhaps';
}

const REMOTE = /^(nfs4?|ceph|cifs|smb3|9p|afs|lustre|gfs2|ocfs2|virtiofs|fuse(blk)?(\..*)?|sysfs|cgroup2?)$/;
const IGNORING_CASE = /^(vfat|msdos|exfat|ntfs3?|hfs(plus)?|apfs|iso9660)$/;
const FOLDING_BY_DIRECTORY = /^(ext4|f2fs|bcachefs|tmpfs|overlay)$/;
const REREAD_AFTER_MS = 1000;
/** A btrfs subvolume has a device number but no mount. */
const SUBVOLUME: FileSystem = { kind: 'local', ignoresCase: 'never' };

export const isRemoteType = (type: string): boolean => REMOTE.test(type);

/** FAT and its like make their inode numbers up at each mount. */
export const hasLastingNumbers = (type: string): boolean => !isRemoteType(type) && !IGNORING_CASE.test(type);

function caseRuleOf({ type, options }: Mount): FileSystem['ignoresCase'] {
  // Behind FUSE or a network there may be any disk.
  if (IGNORING_CASE.test(type) || isRemoteType(type) || options.includes('caseinsensitive')) return 'perhaps';
  return FOLDING_BY_DIRECTORY.test(type) ? 'by directory' : 'never';
}

export class FileSystems {
  private byDevice = new Map<number, FileSystem>();
  private readAt = 0;
  private readonly root: FileSystem;

  constructor(private readonly rootDevice: number) {
    this.reread();
    this.root = this.byDevice.get(rootDevice) ?? SUBVOLUME;
  }

  of(device: number): FileSystem {
    if (device === this.rootDevice) return this.root;
    if (!this.byDevice.has(device) || performance.now() - this.readAt > REREAD_AFTER_MS) this.reread();
    if (!this.byDevice.has(device)) this.byDevice.set(device, SUBVOLUME);
    return this.byDevice.get(device) ?? SUBVOLUME;
  }

  private reread(): void {
    this.readAt = performance.now();
    this.byDevice = new Map(
      readMountTable().map((mount) => [
        mount.device,
        { kind: this.kindOf(mount), ignoresCase: caseRuleOf(mount) },
      ]),
    );
  }

  private kindOf({ device, type }: Mount): FileSystem['kind'] {
    // proc would show this process's memory, and a NetFS mount may be waiting for this very worker.
    if (type === 'proc' || (type === 'fuse.netfs' && device !== this.rootDevice)) return 'barred';
    if (type === 'tmpfs' || type === 'ramfs') return 'memory';
    return isRemoteType(type) ? 'remote' : 'local';
  }
}
