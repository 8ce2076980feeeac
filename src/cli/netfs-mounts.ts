import { readMountTable } from '../platform/mount-table';

/** The NetFS mounts that the kernel knows of, live or dead. */
export function netfsMounts(): { mountPoint: string; device: number }[] {
  return readMountTable()
    .filter(({ type }) => type === 'fuse.netfs')
    .map(({ mountPoint, device }) => ({ mountPoint: Buffer.from(mountPoint, 'latin1').toString(), device }));
}
