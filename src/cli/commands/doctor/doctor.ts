// `netfs doctor`. This folder owns its checks, each of which names a cause and a cure.
//
// The trade-off: it really connects and really looks at the files, so it is slower than `netfs check`.
import { loadSettings, roleOfFile } from '../../../config/load';
import { absolutePath, allConfigFiles, configDirectories } from '../../../config/locations';
import type { Settings } from '../../../config/settings';
import { quoteForShell } from '../../../config/shell-quote';
import { Failure } from '../../../platform/failure';
import { RELEASE } from '../../../platform/release';
import { EXIT, print } from '../../run';
import { findDeadMounts } from '../../status/mounts';
import { collectReports, type Reports } from '../../status/reports';
import { isInUse, listUnits } from '../../units/systemctl';
import { causeOf, findTroubles } from '../../units/troubles';
import { checkFuse, examineClient, examineConnection } from './client-checks';
import { examineDevices } from './device-checks';
import { Examination } from './examination';
import { examineServer } from './server-checks';
import { examineState } from './state-checks';

export type DoctorFlags = Partial<Record<'server' | 'port' | 'keyFile', string>>;

async function examineMachine(examination: Examination, reports: Reports, mayMount: boolean): Promise<void> {
  print('This machine');
  await examination.passes('version', () => {
    if (parseInt(process.versions.node) < 20)
      throw new Failure(`Node ${process.versions.node} is too old. Install 20 or later`);
    return `NetFS ${RELEASE}, Node ${process.versions.node}, ${process.arch}`;
  });
  examination.isInUse = mayMount;
  await examination.passes('FUSE', () => checkFuse(false));
  examination.isInUse = true;
  for (const trouble of await findTroubles(reports))
    examination.fail('unit', `${trouble.unit}: ${trouble.state}: ${causeOf(trouble)}`);
  for (const { pid, needsRestart } of [...reports.servers, ...reports.mounts])
    if (needsRestart.length > 0)
      examination.note('reload', `process ${pid} needs a restart to apply: ${needsRestart.join(', ')}`);
  for (const path of await findDeadMounts(reports.mounts)) {
    examination.fail('mount', `${path} is dead. Mount again, or run: fusermount3 -u ${quoteForShell(path)}`);
  }
  for (const pid of reports.silentPids) {
    examination.fail('process', `${pid} does not answer. If that lasts, restart it`);
  }
}

async function examineFile(examination: Examination, file: string, reports: Reports): Promise<void> {
  let settings: Settings<'server'> | Settings<'client'> | undefined;
  await examination.passes('settings', () => {
    const role = roleOfFile(file);
    settings = loadSettings(role, { file, flags: {} });
    return `valid, for a ${role}`;
  });
  if (!settings) return;
  await ('root' in settings
    ? examineServer(examination, settings, reports.servers)
    : examineClient(examination, settings));
  if ('root' in settings) examineDevices(examination, file, settings.keyFile !== undefined);
}

export async function runDoctor(
  names: string[],
  flags: DoctorFlags,
  stateDir: string | undefined,
): Promise<number> {
  // The connection checks never look at the mount point.
  const connection =
    Object.keys(flags).length > 0 &&
    loadSettings('client', { file: undefined, flags: { ...flags, mountPoint: '/' } });
  const files = names.length > 0 || connection ? names.map((name) => absolutePath(name)) : allConfigFiles();
  const reports = await collectReports();
  const examination = new Examination();

  const units = names.length > 0 ? [] : listUnits();
  const isUnused = (file: string): boolean => {
    const own = units.filter((unit) => unit.file === file);
    return (
      own.length > 0 &&
      !own.some(isInUse) &&
      ![...reports.servers, ...reports.mounts].some(({ configFile }) => configFile === file)
    );
  };
  const rolesInUse = units.filter(isInUse).map(({ name }) => name);
  const onlyServes =
    !connection && rolesInUse.length > 0 && rolesInUse.every((name) => name.startsWith('netfs-server'));

  await examineMachine(examination, reports, !onlyServes);
  examineState(examination, reports.mounts, { stateDir, files });
  for (const file of files) {
    examination.isInUse = !isUnused(file);
    print(examination.isInUse ? file : `${file} (not in use, since its unit is disabled)`);
    await examineFile(examination, file, reports);
  }
  examination.isInUse = true;
  if (connection) {
    print(`Server ${connection.server}`);
    await examineConnection(examination, connection);
  } else if (files.length === 0) {
    examination.note(
      'settings',
      `none in ${configDirectories().join(' or ')}. To try a server: netfs doctor --server=HOST`,
    );
  }

  const { problems } = examination;
  print(problems === 0 ? 'No problems found.' : `${problems} problem${problems === 1 ? '' : 's'} found.`);
  return problems === 0 ? EXIT.success : EXIT.runtime;
}
