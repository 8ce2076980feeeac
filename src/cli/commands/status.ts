import { quoteForShell } from '../../config/shell-quote';
import { findDeadMounts } from '../status/mounts';
import { EXIT, print } from '../run';
import { collectReports } from '../status/reports';
import { mountLines, serverLines } from '../status/text';
import { findTroubles } from '../units/troubles';

export async function showStatus(asJson: boolean): Promise<number> {
  const { servers, mounts, silentPids } = await collectReports();
  const deadMounts = await findDeadMounts(mounts);
  const troubledUnits = await findTroubles({ servers, mounts, silentPids });
  if (asJson) {
    print(...JSON.stringify({ servers, mounts, deadMounts, silentPids, troubledUnits }, null, 2).split('\n'));
    return EXIT.success;
  }
  const blocks = [
    ...servers.map(serverLines),
    ...mounts.map(mountLines),
    ...troubledUnits.map(({ unit, configFile, state, problem }) => [
      `Unit ${unit}: ${state}`,
      `  cause    ${problem}`,
      `  settings ${configFile}`,
    ]),
    ...deadMounts.map((path) => [
      `Mount ${path} is dead. Mount again, or run: fusermount3 -u ${quoteForShell(path)}`,
    ]),
    ...silentPids.map((pid) => [`Process ${pid} does not answer. It is stopped, stuck or very busy`]),
  ];
  if (blocks.length === 0) print('No NetFS server or mount is running.');
  else print(...blocks.flatMap((lines) => ['', ...lines]).slice(1));
  return EXIT.success;
}
