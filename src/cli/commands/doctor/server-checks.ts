import { constants, realpathSync } from 'node:fs';
import type { Settings } from '../../../config/settings';
import { Failure } from '../../../platform/failure';
import { toBytes } from '../../../platform/libc';
import { RELEASE } from '../../../platform/release';
import { listenProblem } from '../../../server/listeners';
import { describeMissingDisk } from '../../../server/location/location';
import { survey } from '../../../server/location/survey';
import type { ServerReport } from '../../status/reports';
import { checkWriteRule } from '../write-rule';
import type { Examination } from './examination';
import { checkDirectory, examineKey, examineUser } from './shared-checks';
import { checkVolume } from './volume-check';

const PORT_PROBLEMS: Record<string, string> = {
  EADDRINUSE: 'is taken by another program. Stop it (ss -ltnp shows which), or choose another port',
  EACCES: 'is only for root. Choose one above 1023',
  EADDRNOTAVAIL: 'cannot be opened on an address that this machine lacks. Correct listen',
  ENOTFOUND: 'cannot be opened on a name that does not resolve. Correct listen',
};

async function checkPortIsFree({ port, listen }: Settings<'server'>): Promise<string> {
  for (const host of listen.length > 0 ? listen : [undefined]) {
    const error = await listenProblem(host, port);
    if (error)
      throw new Failure(`${port} ${PORT_PROBLEMS[error.code ?? ''] ?? `cannot be opened: ${error.message}`}`);
  }
  return `${port} is free; this server is not running`;
}

function checkRunningServer(running: ServerReport, settings: Settings<'server'>): string {
  if (running.root !== settings.root && running.configFile === null) {
    throw new Failure(
      `${running.port} is taken by process ${running.pid}, which exports ${running.root}. Stop it, or choose another port`,
    );
  }
  return `${running.port} is served by process ${running.pid}`;
}

function checkRoot(root: string, running: ServerReport | undefined): string {
  // Only the server knows of a disk that it has served and that fstab does not name.
  if (running?.unavailable) throw new Failure(running.unavailable);
  const { found } = survey(toBytes(root), undefined);
  if ('missingDisk' in found && !found.automount)
    throw new Failure(describeMissingDisk(found.missingDisk, root, 'fstab'));
  return checkDirectory(root, constants.R_OK | constants.X_OK);
}

export async function examineServer(
  examination: Examination,
  settings: Settings<'server'>,
  servers: ServerReport[],
): Promise<void> {
  const running = servers.find(({ port }) => port === settings.port);
  const hasRoot = await examination.passes('root', () => checkRoot(settings.root, running));
  if (hasRoot && settings.cluster !== undefined)
    await examination.passes('volume', () => checkVolume(realpathSync(settings.root)));
  await examineUser(examination, settings.user);
  await examineKey(examination, settings.keyFile);
  await examination.passes('mode', () => {
    checkWriteRule(settings);
    return settings.readWrite ? 'read-write' : 'read-only';
  });

  await examination.passes('port', () =>
    running ? checkRunningServer(running, settings) : checkPortIsFree(settings),
  );
  if (running && running.readWrite !== settings.readWrite) {
    examination.note(
      'mode',
      `the running server has readWrite = ${running.readWrite}. Reload it to apply the file`,
    );
  }
  if (running && running.release !== RELEASE) {
    examination.note(
      'version',
      `the running server is NetFS ${running.release}. Restart it to run ${RELEASE}`,
    );
  }
}
