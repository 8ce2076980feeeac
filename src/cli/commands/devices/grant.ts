import { quoteForShell } from '../../../config/shell-quote';
import { Failure } from '../../../platform/failure';
import { type Rights, isRestricted } from '../../../server/devices/rights';
import type { Credential } from '../../../server/devices/store';
import { EXIT, print, printError } from '../../run';
import {
  type DeviceList,
  chooseAmong,
  deviceListOf,
  exportOf,
  findFiles,
  mayWrite,
  runningServerOf,
  withStore,
} from './export';
import { type RightsFlags, accessText, predatesRights, rightsFrom } from './rights';
import { untilSessions } from './sessions';

const devicesNamed = (
  shared: DeviceList,
  name: string,
  state: Credential['state'] = 'device',
): Credential[] =>
  withStore(shared, (store) => store.read()).filter((each) => each.name === name && each.state === state);

function chooseExport(exports: DeviceList[], name: string): DeviceList {
  const [shared, ...others] = exports.filter((each) => devicesNamed(each, name).length > 0);
  if (shared && others.length === 0) return shared;
  if (shared)
    throw new Failure(`${name} is a device of several exports. ${chooseAmong([shared, ...others])}`, 'usage');
  throw new Failure(
    exports.some((each) => devicesNamed(each, name, 'invitation').length > 0)
      ? `${name} has not joined yet. Run 'netfs invite' again with the rights that it should have, which withdraws the earlier invitation`
      : `there is no device ${name}. See: netfs devices`,
  );
}

const areSame = (a: Rights, b: Rights): boolean => a.readOnly === b.readOnly && a.path === b.path;

export async function grantRights(
  name: string,
  flags: RightsFlags,
  config: string | undefined,
): Promise<number> {
  if (!flags.readOnly && !flags.readWrite && flags.path === undefined)
    throw new Failure('say what to change: --read-only, --read-write or --path=DIR', 'usage');
  const shared = chooseExport((await findFiles('grant', config)).map(deviceListOf), name);
  const running = await runningServerOf(shared);
  const root = running?.root ?? (flags.path === undefined ? shared : exportOf(shared.file)).root;
  // Two servers of a cluster may have given out one name at the same moment.
  const devices = devicesNamed(shared, name);
  const [{ rights: earlier }] = devices as [Credential];
  const rights = rightsFrom(flags, earlier, root, running);
  for (const device of devices) withStore(shared, (store) => store.grant(device, rights));
  const now = devicesNamed(shared, name);
  if (now.length === 0 || !now.every((device) => areSame(device.rights, rights)))
    throw new Failure(`another command has changed ${name} meanwhile. See: netfs devices`);
  await untilSessions(
    shared,
    (clients) => clients.every((client) => client.device !== name || areSame(client, rights)),
    `the rights of ${name} are stored, but the server of ${root} may not have applied them. Restart that server`,
  );
  const isWritable = mayWrite(shared.settings, running);
  print(`${name} can ${accessText(rights, root, isWritable)}.`);
  if (rights.path !== earlier.path)
    print('Its mount now has that directory as its root, and the files that it had open there are stale.');
  if (flags.readWrite && !isWritable)
    print(
      `The export is read-only for every device. To allow writing: sudo netfs set ${quoteForShell(root)} readWrite=true`,
    );
  if (running && predatesRights(running) && isRestricted(rights))
    printError(
      'netfs',
      `warning: the server still runs release ${running.release}, which shuts ${name} out. Restart it`,
    );
  return EXIT.success;
}
