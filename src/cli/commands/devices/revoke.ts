import { Failure } from '../../../platform/failure';
import { isOpen } from '../../../server/devices/store';
import type { SessionStatus } from '../../../server/types';
import { EXIT, print } from '../../run';
import { type DeviceList, deviceListOf, findFiles, nameOf, withStore } from './export';
import { untilSessions } from './sessions';

function isShutOut(shared: DeviceList, name: string, clients: SessionStatus[]): boolean {
  const allowed = withStore(shared, (store) => store.read()).filter(({ state }) => state === 'device');
  const strangers = new Set(clients.flatMap(({ device }) => device ?? []));
  for (const credential of allowed) strangers.delete(nameOf(credential));
  // A damaged file does not name its device, so each one that is not revoked may account for one stranger.
  return !strangers.has(name) && strangers.size <= shared.store.unreadable.filter(isOpen).length;
}

/** False if the export has no such device or invitation. A damaged file goes by its id. */
function revokeIn(shared: DeviceList, name: string): boolean {
  return withStore(shared, (store) => {
    const named = store.read().filter((credential) => nameOf(credential) === name);
    const entries = [...named, ...store.unreadable.filter(({ id }) => id === name)].filter(isOpen);
    const ended = entries.filter((entry) => store.end(entry));
    if (ended.length === 0) store.sync();
    return ended.length > 0;
  });
}

export async function revokeDevice(name: string, config: string | undefined): Promise<number> {
  const exports = (await findFiles('revoke', config)).map(deviceListOf);
  // Trouble with one export must not leave the device in the others.
  const outcomes = await Promise.allSettled(
    exports.map(async (shared) => {
      if (!revokeIn(shared, name)) return false;
      await untilSessions(
        shared,
        (clients) => isShutOut(shared, name, clients),
        `${name} is revoked, but the server of ${shared.root} may not have ended its session. Restart that server`,
      );
      return true;
    }),
  );
  const left = exports.filter((_, index) => outcomes[index]?.status === 'fulfilled' && outcomes[index].value);
  print(...left.map(({ root }) => `${name} can no longer reach ${root}.`));
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  // A server that read the file while it was whole still lets its holder in.
  const [doubt] = exports
    .filter((shared) => !left.includes(shared))
    .flatMap(({ store }) => store.unreadable.filter(isOpen).map((entry) => store.damageOf(entry)));
  if (doubt) throw new Failure(`${name} may still have a key: ${doubt.problem}`);
  if (left.length === 0) throw new Failure(`there is no device ${name}. See: netfs devices`);
  return EXIT.success;
}
