import { expiryOf, msLeftOf } from '../../../server/devices/lifetime';
import type { Credential } from '../../../server/devices/store';
import { EXIT, print } from '../../run';
import { localTime } from '../../../platform/time-text';
import { type DeviceList, deviceListOf, findFiles, nameOf, runningServerOf, withStore } from './export';

interface Device {
  name: string;
  root: string;
  configFile: string;
  joinedAt: string;
  connected: boolean;
  lastSeen: string;
  address: string | null;
}

interface Listing {
  devices: Device[];
  invitations: { name: string | null; root: string; expiresAt: string }[];
  damaged: { file: string; root: string; problem: string }[];
}

async function listingOf(shared: DeviceList): Promise<Listing> {
  const { file: configFile, root, store } = shared;
  const credentials = withStore(shared, () => store.read());
  const clients = (await runningServerOf(shared))?.clients ?? [];
  const describe = (credential: Credential): Device => {
    const client = clients.find(({ device, connected }) => connected && device === credential.name);
    const seen = client
      ? { at: new Date().toISOString(), address: client.address }
      : store.lastSeen(credential);
    const { name, madeAt: joinedAt } = credential;
    const connected = client !== undefined;
    return {
      name: name ?? '',
      root,
      configFile,
      joinedAt,
      connected,
      lastSeen: seen?.at ?? joinedAt,
      address: seen?.address ?? null,
    };
  };
  return {
    devices: credentials.filter(({ state }) => state === 'device').map(describe),
    invitations: credentials.flatMap(({ name, lifetime }) =>
      lifetime && msLeftOf(lifetime) > 0 ? { name, root, expiresAt: expiryOf(lifetime).toISOString() } : [],
    ),
    damaged: withStore(shared, () => store.findDamage()).map(({ file, problem }) => ({
      file,
      root,
      problem,
    })),
  };
}

function linesOf({ devices, invitations }: Listing): string[] {
  const rows = [
    ...devices.map(({ name, connected, lastSeen, address }) => [
      name,
      `${connected ? 'connected' : `last seen ${localTime(lastSeen)}`}${address ? ` from ${address}` : ''}`,
    ]),
    ...invitations.map(({ name, expiresAt }) => [nameOf({ name }), `invited until ${localTime(expiresAt)}`]),
  ];
  const width = Math.max(...rows.map(([name = '']) => name.length));
  if (rows.length === 0) return ['  No devices. To add one: netfs invite DEVICE'];
  return rows.map(([name = '', state]) => `  ${name.padEnd(width)}  ${state}`);
}

export async function listDevices(asJson: boolean, config: string | undefined): Promise<number> {
  const all: Listing = { devices: [], invitations: [], damaged: [] };
  for (const shared of (await findFiles('devices', config)).map(deviceListOf)) {
    const listing = await listingOf(shared);
    all.devices.push(...listing.devices);
    all.invitations.push(...listing.invitations);
    all.damaged.push(...listing.damaged);
    const problems = listing.damaged.map(({ problem }) => `  ${problem}`);
    if (!asJson) print(`Export ${shared.root}`, ...linesOf(listing), ...problems);
  }
  if (asJson) print(...JSON.stringify(all, null, 2).split('\n'));
  return EXIT.success;
}
