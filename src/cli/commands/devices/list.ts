import { expiryOf, msLeftOf } from '../../../server/devices/lifetime';
import type { Rights } from '../../../server/devices/rights';
import type { Credential } from '../../../server/devices/store';
import type { SessionStatus } from '../../../server/types';
import { EXIT, print } from '../../run';
import { localTime } from '../../../platform/time-text';
import {
  type DeviceList,
  deviceListOf,
  findFiles,
  mayWrite,
  nameOf,
  runningServerOf,
  withStore,
} from './export';

interface Device extends Rights {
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
  invitations: ({ name: string | null; root: string; expiresAt: string } & Rights)[];
  damaged: { file: string; root: string; problem: string }[];
}

function listingOf(shared: DeviceList, clients: SessionStatus[]): Listing {
  const { file: configFile, root, store } = shared;
  const credentials = withStore(shared, () => store.read());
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
      ...credential.rights,
    };
  };
  return {
    devices: credentials.filter(({ state }) => state === 'device').map(describe),
    invitations: credentials.flatMap(({ name, lifetime, rights }) =>
      lifetime && msLeftOf(lifetime) > 0
        ? { name, root, expiresAt: expiryOf(lifetime).toISOString(), ...rights }
        : [],
    ),
    damaged: withStore(shared, () => store.findDamage()).map(({ file, problem }) => ({
      file,
      root,
      problem,
    })),
  };
}

function linesOf({ devices, invitations }: Listing, isWritable: boolean): string[] {
  const rightsText = ({ readOnly, path }: Rights): string => {
    const mode = readOnly ? 'read-only' : isWritable ? 'read-write' : 'read-only while the export is';
    return `${mode}, ${path === '' ? 'all files' : `only ${path}`}`;
  };
  const rows = [
    ...devices.map((device) => {
      const { name, connected, lastSeen, address } = device;
      const state = connected ? 'connected' : `last seen ${localTime(lastSeen)}`;
      return [name, address ? `${state} from ${address}` : state, rightsText(device)] as const;
    }),
    ...invitations.map(
      (each) => [nameOf(each), `invited until ${localTime(each.expiresAt)}`, rightsText(each)] as const,
    ),
  ];
  if (rows.length === 0) return ['  No devices. To add one: netfs invite DEVICE'];
  const widthOf = (column: 0 | 1): number => Math.max(...rows.map((row) => row[column].length));
  return rows.map(
    ([name, state, rights]) => `  ${name.padEnd(widthOf(0))}  ${state.padEnd(widthOf(1))}  ${rights}`,
  );
}

export async function listDevices(asJson: boolean, config: string | undefined): Promise<number> {
  const all: Listing = { devices: [], invitations: [], damaged: [] };
  for (const shared of (await findFiles('devices', config)).map(deviceListOf)) {
    const running = await runningServerOf(shared);
    const listing = listingOf(shared, running?.clients ?? []);
    all.devices.push(...listing.devices);
    all.invitations.push(...listing.invitations);
    all.damaged.push(...listing.damaged);
    const problems = listing.damaged.map(({ problem }) => `  ${problem}`);
    if (!asJson)
      print(`Export ${shared.root}`, ...linesOf(listing, mayWrite(shared.settings, running)), ...problems);
  }
  if (asJson) print(...JSON.stringify(all, null, 2).split('\n'));
  return EXIT.success;
}
