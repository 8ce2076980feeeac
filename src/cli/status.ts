import { spawnSync } from 'node:child_process';
import { quoteForShell } from '../config/shell-quote';
import { netfsMounts } from './netfs-mounts';
import { EXIT, print } from './run';
import { collectReports, type MountReport } from './status-report';
import { mountLines, serverLines } from './status-text';

/** Mounts whose client has died. The look is a child's, because a stuck mount would hold it. */
export function findDeadMounts(answering: MountReport[]): string[] {
  return netfsMounts()
    .map(({ mountPoint }) => mountPoint)
    .filter((path) => !answering.some(({ mountPoint }) => mountPoint === path))
    .filter((path) => {
      const limits = { timeout: 1000, killSignal: 'SIGKILL', env: { ...process.env, LC_ALL: 'C' } } as const;
      return /not connected/.test(String(spawnSync('stat', ['--file-system', path], limits).stderr));
    });
}

export async function showStatus(asJson: boolean): Promise<number> {
  const { servers, mounts, silentPids } = await collectReports();
  const deadMounts = findDeadMounts(mounts);
  if (asJson) {
    print(...JSON.stringify({ servers, mounts, deadMounts, silentPids }, null, 2).split('\n'));
    return EXIT.success;
  }
  const blocks = [
    ...servers.map(serverLines),
    ...mounts.map(mountLines),
    ...deadMounts.map((path) => [
      `Mount ${path} is dead. Mount again, or run: fusermount3 -u ${quoteForShell(path)}`,
    ]),
    ...silentPids.map((pid) => [`Process ${pid} does not answer. It is stopped, stuck or very busy`]),
  ];
  if (blocks.length === 0) print('No NetFS server or mount is running.');
  else print(...blocks.flatMap((lines) => ['', ...lines]).slice(1));
  return EXIT.success;
}
