import { execFile } from 'node:child_process';
import { readMountTable } from '../../platform/mount-table';

/** The NetFS mounts that the kernel knows of, live or dead. */
export function netfsMounts(): { mountPoint: string; device: number }[] {
  return readMountTable()
    .filter(({ type }) => type === 'fuse.netfs')
    .map(({ mountPoint, device }) => ({ mountPoint: Buffer.from(mountPoint, 'latin1').toString(), device }));
}

const STAT_TIMEOUT_MS = 1000;

/** A dead mount fails `stat` at once. A child process runs it, because a stuck mount would block the caller. */
function isDead(path: string): Promise<boolean> {
  const options = { env: { ...process.env, LC_ALL: 'C' }, timeout: STAT_TIMEOUT_MS };
  return new Promise((resolve) => {
    setTimeout(resolve, STAT_TIMEOUT_MS, false);
    execFile('stat', ['--file-system', path], options, (_error, _output, complaint) =>
      resolve(complaint.includes('not connected')),
    );
  });
}

/** The mount points whose client has died. */
export async function findDeadMounts(answering: { mountPoint: string }[]): Promise<string[]> {
  const suspects = netfsMounts()
    .map(({ mountPoint }) => mountPoint)
    .filter((path) => !answering.some(({ mountPoint }) => mountPoint === path));
  const verdicts = await Promise.all(suspects.map(isDead));
  return suspects.filter((_, index) => verdicts[index]);
}
