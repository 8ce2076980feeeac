// What kinds of file system the export spans, and inode numbers that are unique across them.
import { readMountTable } from '../../platform/mount-table';

/**
 * `memory`: stores through a mapping may never move a file's times. `remote`: can change without
 * inotify knowing. `barred`: never exported.
 */
export type FileSystemKind = 'local' | 'memory' | 'remote' | 'barred';

const REMOTE = /^(nfs4?|ceph|cifs|smb3|9p|afs|lustre|gfs2|ocfs2|virtiofs|fuse(blk)?(\..*)?|sysfs|cgroup2?)$/;
const REREAD_AFTER_MS = 1000;

export class FileSystems {
  private kinds = new Map<number, FileSystemKind>();
  private readAt = 0;
  private readonly rootKind: FileSystemKind;

  constructor(private readonly rootDevice: number) {
    this.reread();
    this.rootKind = this.kinds.get(rootDevice) ?? 'local';
  }

  kindOf(device: number): FileSystemKind {
    if (device === this.rootDevice) return this.rootKind;
    if (!this.kinds.has(device) || performance.now() - this.readAt > REREAD_AFTER_MS) this.reread();
    // A btrfs subvolume has a device number but no mount.
    if (!this.kinds.has(device)) this.kinds.set(device, 'local');
    return this.kinds.get(device) ?? 'local';
  }

  /** The root's file system keeps its numbers, so that git's index is valid on both machines. */
  exportedIno(device: number, ino: bigint): bigint {
    if (device === this.rootDevice) return ino;
    if (device < 2 ** 20 && ino < 2n ** 32n) return (1n << 52n) | (BigInt(device) << 32n) | ino;
    return BigInt.asUintN(64, ino ^ (BigInt(device) * 0x9e3779b97f4a7c15n)) | (1n << 63n);
  }

  private reread(): void {
    this.readAt = performance.now();
    this.kinds = new Map(readMountTable().map(({ device, type }) => [device, this.classify(device, type)]));
  }

  private classify(device: number, type: string): FileSystemKind {
    // proc would show this process's memory, and a NetFS mount may be waiting for this very worker.
    if (type === 'proc' || (type === 'fuse.netfs' && device !== this.rootDevice)) return 'barred';
    if (type === 'tmpfs' || type === 'ramfs') return 'memory';
    return REMOTE.test(type) ? 'remote' : 'local';
  }
}
