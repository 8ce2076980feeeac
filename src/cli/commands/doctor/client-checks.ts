import { lookup } from 'node:dns/promises';
import { constants } from 'node:fs';
import { fuseProblem } from '../../../client/fuse/environment';
import { type Probe, probeServer } from '../../../client/probe';
import { standsInFor } from '../../../client/session/server-matcher';
import { readKeyIfSet } from '../../../config/key-file';
import type { Settings } from '../../../config/settings';
import { withPorts } from '../../../config/values';
import { Failure } from '../../../platform/failure';
import { RELEASE } from '../../../platform/release';
import { type Endpoint, endpointName } from '../../../transport/dial';
import { explain } from '../../run';
import { netfsMounts } from '../../status/mounts';
import { mode } from '../../status/text';
import type { Examination } from './examination';
import { checkDirectory, examineKey, examineUser } from './shared-checks';
import { checkMountingAtAll, checkMountingOn } from './trial-mount';

export function checkFuse(allowOther: boolean): string {
  const problem = fuseProblem(allowOther);
  if (problem !== undefined) throw new Failure(problem);
  checkMountingAtAll();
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

function describe(answer: Probe, port: number): string {
  const version = `NetFS ${answer.release}${answer.release === RELEASE ? '' : ` (${RELEASE} here; they work together)`}`;
  return `port ${port} answers in ${answer.roundTripMs.toFixed(1)} ms: ${version}, protocol ${answer.protocolVersion}, ${mode(answer)}`;
}

/** A laptop reaches only some of the addresses at a time, so one that answers is enough. */
async function examineAddresses(examination: Examination, endpoints: Endpoint[]): Promise<void> {
  const results = await Promise.all(
    endpoints.map(async (endpoint) => ({ endpoint, answer: await probeServer(endpoint).catch(explain) })),
  );
  const first = results.map(({ answer }) => answer).find((answer) => typeof answer !== 'string');
  for (const [index, { endpoint, answer }] of results.entries()) {
    const topic = index === 0 ? 'server' : 'fallback';
    if (typeof answer === 'string') {
      examination[first ? 'note' : 'fail'](topic, answer);
      continue;
    }
    await examination.passes(topic, () => {
      const [theirs, ours] = [answer.introduction, first?.introduction];
      if (theirs && ours && !standsInFor(theirs, ours))
        throw new Failure(
          `${endpointName(endpoint)} is neither the server above nor in its cluster, so the mount will not move there. Remove it, or give both the same cluster and key`,
        );
      return `${endpoint.server}, ${describe(answer, endpoint.port)}`;
    });
  }
}

export async function examineConnection(
  examination: Examination,
  { server, port, fallback, keyFile }: Settings<'client'>,
): Promise<void> {
  const hasKeyInOrder = await examineKey(examination, keyFile);
  const isNameKnown = fallback.length > 0 || (await examination.passes('name', () => checkName(server)));
  if (!hasKeyInOrder || !isNameKnown) return;
  const key = readKeyIfSet(keyFile);
  const others = withPorts(fallback, port).map((address) => ({ ...address, key }));
  if (others.length > 0) return examineAddresses(examination, [{ server, port, key }, ...others]);
  await examination.passes('server', async () => describe(await probeServer({ server, port, key }), port));
}

function checkMountPoint(mountPoint: string): string {
  // Touching a mount whose server is away would block.
  if (netfsMounts().some((mount) => mount.mountPoint === mountPoint))
    return `${mountPoint} holds a NetFS mount`;
  const found = checkDirectory(mountPoint, constants.W_OK | constants.X_OK);
  checkMountingOn(mountPoint);
  return found;
}

export async function examineClient(examination: Examination, settings: Settings<'client'>): Promise<void> {
  const { mountPoint, allowOther, user } = settings;
  if (allowOther) await examination.passes('allowOther', () => checkFuse(true));
  await examination.passes('mount point', () => checkMountPoint(mountPoint));
  await examineUser(examination, user);
  await examineConnection(examination, settings);
}
