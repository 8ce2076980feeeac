import { networkInterfaces } from 'node:os';
import { basename } from 'node:path';
import { formatInvitation } from '../../../config/invitation';
import { quoteForShell } from '../../../config/shell-quote';
import { Failure } from '../../../platform/failure';
import { ALL_RIGHTS, isRestricted } from '../../../server/devices/rights';
import { DEVICE_NAME } from '../../../server/devices/store';
import { resolveAddresses } from '../../../server/listeners';
import { EXIT, print, printError } from '../../run';
import { slugOf } from '../appliance/settings-files';
import {
  type SharedExport,
  chooseAmong,
  exportOf,
  findFiles,
  mayWrite,
  runningServerOf,
  withStore,
} from './export';
import { type RightsFlags, accessText, predatesRights, rightsFrom } from './rights';

const MOST_ADDRESSES = 8;
/** Interfaces for containers and virtual machines, which another machine is unlikely to reach. */
const INNER_INTERFACE = /^(docker|br-|virbr|lxc|lxd|podman|cni)/;

/** Loopback only if there is no other. A link-local address would need the other machine's name for its interface. */
function ownAddresses(families: string[]): string[] {
  const all = Object.entries(networkInterfaces())
    .flatMap(([name, infos = []]) => infos.map((info) => ({ ...info, isInner: INNER_INTERFACE.test(name) })))
    .filter(({ family, scopeid }) => families.includes(family) && !scopeid)
    .sort((a, b) => Number(a.isInner) - Number(b.isInner) || a.family.localeCompare(b.family));
  const outer = all.filter(({ internal }) => !internal);
  return (outer.length > 0 ? outer : all).map(({ address }) => address);
}

function reachableAt(listening: string[]): string[] {
  const expand = (address: string): string[] => {
    if (address === '0.0.0.0') return ownAddresses(['IPv4']);
    return address === '::' ? ownAddresses(listening.length > 1 ? ['IPv6'] : ['IPv4', 'IPv6']) : [address];
  };
  return (listening.length > 0 ? listening : ['::']).flatMap(expand).slice(0, MOST_ADDRESSES);
}

export function requireKey(file: string, hasKey: boolean): void {
  const cure = `Run 'netfs keygen KEY', set keyFile in ${file}, and restart the server`;
  if (!hasKey) throw new Failure(`devices need a server with a key. ${cure}`, 'usage');
}

/** With a null `device`, the machine that joins gives its own name. */
export async function printInvitation(
  shared: SharedExport,
  device: string | null,
  flags: RightsFlags = {},
): Promise<void> {
  const { file, settings } = shared;
  const running = await runningServerOf(shared);
  requireKey(file, running?.encrypted ?? settings.keyFile !== undefined);
  const root = running?.root ?? settings.root;
  const rights = rightsFrom(flags, ALL_RIGHTS, root, running);
  if (running && predatesRights(running) && isRestricted(rights))
    throw new Failure(
      `the server still runs release ${running.release}, which cannot restrict a device. Restart it`,
    );
  const addresses = reachableAt(running?.addresses ?? (await resolveAddresses(settings.listen)));
  if (addresses.length === 0)
    throw new Failure('this machine has no network address. Connect it, and try again');
  const secret = withStore(shared, (store) => store.invite(device, rights));
  const invitation = formatInvitation({ addresses, port: running?.port ?? settings.port, secret });
  const mountPoint = `/mnt/${slugOf(basename(rights.path || settings.root))}`;
  print(
    `On ${device ?? 'the other machine'}, within 15 minutes, run:`,
    '',
    `  sudo netfs join ${invitation} ${mountPoint}`,
    '',
  );
  const access = accessText(rights, root, mayWrite(settings, running));
  print(`It works once, and whoever uses it can ${access}, so pass it on privately.`);
  if (!running) printError('netfs', `warning: no server is running with ${file}. Start it before you join`);
}

export async function inviteDevice(
  device: string,
  flags: RightsFlags,
  config: string | undefined,
): Promise<number> {
  if (!DEVICE_NAME.test(device))
    throw new Failure("a device's name has up to 63 letters, digits and _.'@-, such as laptop", 'usage');
  const [shared, ...others] = (await findFiles('invite', config)).map(exportOf) as [
    SharedExport,
    ...SharedExport[],
  ];
  if (others.length > 0)
    throw new Failure(`this machine has several exports. ${chooseAmong([shared, ...others])}`, 'usage');
  if (
    withStore(shared, (store) => store.read()).some(
      ({ name, state }) => name === device && state === 'device',
    )
  )
    throw new Failure(
      `there is a device ${device} already. Choose another name, change its rights with netfs grant, or first run: netfs revoke ${quoteForShell(device)}`,
    );
  await printInvitation(shared, device, flags);
  return EXIT.success;
}
