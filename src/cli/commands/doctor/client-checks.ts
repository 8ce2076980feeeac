import { lookup } from 'node:dns/promises';
import { constants } from 'node:fs';
import { fuseProblem } from '../../../client/fuse/environment';
import { probeServer } from '../../../client/probe';
import { readKeyIfSet } from '../../../config/key-file';
import type { Settings } from '../../../config/settings';
import { Failure } from '../../../platform/failure';
import { RELEASE } from '../../../platform/release';
import { netfsMounts } from '../../status/mounts';
import { mode } from '../../status/text';
import type { Examination } from './examination';
import { checkDirectory, examineKey, examineUser } from './shared-checks';

export function checkFuse(allowOther: boolean): string {
  const problem = fuseProblem(allowOther);
  if (problem !== undefined) throw new Failure(problem);
  return allowOther ? 'you can mount for other users too' : 'you can mount';
}

async function checkName(host: string): Promise<string> {
  try {
    const found = await lookup(host, { all: true });
    return `${host} is ${found.map(({ address }) => address).join(', ')}`;
  } catch {
    const cure = host.endsWith('.local')
      ? 'A .local name needs Avahi on the server and nss-mdns here. Install them, or use the IP address'
      : 'Check the name, or use the IP address';
    throw new Failure(`cannot find host ${host}. ${cure}`);
  }
}

export async function examineConnection(
  examination: Examination,
  { server, port, keyFile }: Settings<'client'>,
): Promise<void> {
  const hasKeyInOrder = await examineKey(examination, keyFile);
  const isNameKnown = await examination.passes('name', () => checkName(server));
  if (!hasKeyInOrder || !isNameKnown) return;
  await examination.passes('server', async () => {
    const answer = await probeServer({ server, port, key: readKeyIfSet(keyFile) });
    const version = `NetFS ${answer.release}${answer.release === RELEASE ? '' : ` (${RELEASE} here; they work together)`}`;
    return `port ${port} answers in ${answer.roundTripMs.toFixed(1)} ms: ${version}, protocol ${answer.protocolVersion}, ${mode(answer)}`;
  });
}

export async function examineClient(examination: Examination, settings: Settings<'client'>): Promise<void> {
  const { mountPoint, allowOther, user } = settings;
  if (allowOther) await examination.passes('allowOther', () => checkFuse(true));
  await examination.passes('mount point', () =>
    // A look at a mount whose server is away would wait.
    netfsMounts().some((mount) => mount.mountPoint === mountPoint)
      ? `${mountPoint} holds a NetFS mount`
      : checkDirectory(mountPoint, constants.W_OK | constants.X_OK),
  );
  await examineUser(examination, user);
  await examineConnection(examination, settings);
}
