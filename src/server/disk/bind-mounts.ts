// A disk may be mounted more than once in the export. A client sees one disk, but a rename or link between those
// mounts fails, and any of them may be read-only. So only files on the first mount are marked as predictable.
import { readlinkSync } from 'node:fs';
import { close, pathOf } from '../../platform/files';
import { type Mount, MountChanges, isWithin, readMountTable } from '../../platform/mount-table';
import { statAt } from '../../platform/stat';
import type { Root } from './root';

/** A client tells btrfs subvolumes apart by their inode numbers. */
const diskOf = ({ device, options }: Mount): string =>
  `${device} ${options.find((option) => option.startsWith('subvolid='))}`;

export class BindMounts {
  private changes: MountChanges | undefined;
  private isCurrent = false;
  private rootMount: number | undefined;
  private readonly ids = new Set<number>();

  constructor(private readonly root: Root) {}

  /** Whether the export has an earlier mount of the same disk. */
  has(mount: number | undefined): boolean {
    if (mount === undefined || mount === (this.rootMount ??= this.findRoot().mount)) return false;
    this.changes ??= new MountChanges();
    if (this.changes.haveHappened()) this.isCurrent = false;
    if (!this.isCurrent) this.readMounts();
    return this.ids.has(mount);
  }

  private findRoot(): { mount: number | undefined; path: string } {
    const fd = this.root.open();
    try {
      return { mount: statAt(fd, '', false).mount, path: readlinkSync(pathOf(fd), 'latin1') };
    } finally {
      close(fd);
    }
  }

  private readMounts(): void {
    const { mount: rootMount, path } = this.findRoot();
    this.rootMount = rootMount;
    const table = readMountTable();
    const disks = new Set(table.filter(({ id }) => id === this.rootMount).map(diskOf));
    this.ids.clear();
    for (const mount of table) {
      if (mount.mountPoint === path || !isWithin(mount.mountPoint, path)) continue;
      if (disks.has(diskOf(mount))) this.ids.add(mount.id);
      disks.add(diskOf(mount));
    }
    this.isCurrent = true;
  }
}
