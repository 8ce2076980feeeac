import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../../../platform/failure';
import { isOpen } from '../../../server/devices/store';
import { EXIT, print } from '../../run';
import { collectReports } from '../../status/reports';
import { type DeviceList, deviceListOf, findFiles, nameOf, serverOf, withStore } from './export';

const CHECK_MS = 50;
const PATIENCE_MS = 10_000;

/** Guesses from its command line whether a process that does not answer is the server of that file. */
function mayServe(pid: number, file: string): boolean {
  try {
    const command = readFileSync(`/proc/${pid}/cmdline`, 'utf8');
    const namesItsFile = /\0(--config[=\0]|-c)/.test(command);
    return command.includes('netfs_server') && (!namesItsFile || command.includes(basename(file)));
  } catch {
    return false;
  }
}

async function isShutOut(shared: DeviceList, name: string): Promise<boolean> {
  const { servers, silentPids } = await collectReports();
  const running = serverOf(shared.file, servers);
  // The workers of a supervisor that hangs go on serving.
  if (!running) return !silentPids.some((pid) => mayServe(pid, shared.file));
  const allowed = withStore(shared, (store) => store.read()).filter(({ state }) => state === 'device');
  const strangers = new Set(running.clients.flatMap(({ device }) => device ?? []));
  for (const credential of allowed) strangers.delete(nameOf(credential));
  // A damaged file does not name its device, so each one that is not revoked may account for one stranger.
  return !strangers.has(name) && strangers.size <= shared.store.unreadable.filter(isOpen).length;
}

async function untilShutOut(shared: DeviceList, name: string): Promise<void> {
  const deadline = performance.now() + PATIENCE_MS;
  while (!(await isShutOut(shared, name))) {
    if (performance.now() > deadline)
      throw new Failure(
        `${name} is revoked, but the server of ${shared.root} may not have ended its session. Restart that server`,
      );
    await sleep(CHECK_MS);
  }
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
      await untilShutOut(shared, name);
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
