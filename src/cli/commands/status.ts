import { quoteForShell } from '../../config/shell-quote';
import { findConflicts } from '../status/conflicts';
import { findDeadMounts } from '../status/mounts';
import { findLeftovers, leftoversOf } from '../status/leftovers';
import { EXIT, print } from '../run';
import { collectReports } from '../status/reports';
import { conflictFields, leftoverFields, mountLines, serverLines } from '../status/text';
import { causeOf, findTroubles } from '../units/troubles';

export async function showStatus(asJson: boolean, stateDir: string | undefined): Promise<number> {
  const { servers, mounts, silentPids } = await collectReports();
  const leftovers = findLeftovers(mounts, { stateDir });
  const unattended = findConflicts(mounts, { stateDir }).conflicts.filter(({ client }) => !client);
  const deadMounts = await findDeadMounts(mounts);
  const troubledUnits = await findTroubles({ servers, mounts, silentPids });
  if (asJson) {
    const all = {
      servers,
      mounts,
      deadMounts,
      silentPids,
      troubledUnits,
      ...(leftovers.length > 0 && { leftovers }),
      ...(unattended.length > 0 && { conflicts: unattended.length }),
    };
    print(...JSON.stringify(all, null, 2).split('\n'));
    return EXIT.success;
  }
  const ofMounts = mounts.map((mount) => leftoversOf(mount.mountPoint, mount, leftovers));
  const others = leftovers.filter((each) => !ofMounts.flat().includes(each));
  const blocks = [
    ...servers.map(serverLines),
    ...mounts.map((mount, index) => mountLines(mount, ofMounts[index] ?? [])),
    ...troubledUnits.map((trouble) => [
      `Unit ${trouble.unit}: ${trouble.state}`,
      `  cause    ${causeOf(trouble)}`,
      `  settings ${trouble.configFile}`,
    ]),
    ...deadMounts.map((path) => [
      `Mount ${path} is dead. Mount again, or run: fusermount3 -u ${quoteForShell(path)}`,
    ]),
    ...silentPids.map((pid) => [`Process ${pid} does not answer. It is stopped, stuck or very busy`]),
  ];
  if (blocks.length === 0) blocks.push(['No NetFS server or mount is running.']);
  for (const directory of new Set([...others, ...unattended].map((each) => each.stateDir)))
    blocks.push([
      `Left in ${directory}`,
      ...leftoverFields(others.filter((each) => each.stateDir === directory)),
      ...conflictFields(unattended.filter((each) => each.stateDir === directory).length),
    ]);
  print(...blocks.flatMap((lines) => ['', ...lines]).slice(1));
  return EXIT.success;
}
