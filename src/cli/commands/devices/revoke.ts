import { setTimeout as sleep } from 'node:timers/promises';
import { Failure } from '../../../platform/failure';
import { EXIT, print } from '../../run';
import { type DeviceList, deviceListOf, findFiles, nameOf, runningServerOf, withStore } from './export';

const CHECK_MS = 50;
const PATIENCE_MS = 10_000;

async function untilShutOut(shared: DeviceList, name: string): Promise<void> {
  for (
    const deadline = performance.now() + PATIENCE_MS;
    performance.now() < deadline;
    await sleep(CHECK_MS)
  ) {
    const running = await runningServerOf(shared);
    if (!running?.clients.some(({ device }) => device === name)) return;
  }
  throw new Failure(`${name} is revoked, but the server has not ended its session. Restart the server`);
}

export async function revokeDevice(name: string, config: string | undefined): Promise<number> {
  let isKnown = false;
  for (const shared of (await findFiles('revoke', config)).map(deviceListOf)) {
    const ended = withStore(shared, (store) =>
      store
        .read()
        .filter((pass) => nameOf(pass) === name && (pass.state === 'device' || pass.state === 'invitation'))
        .filter((pass) => store.end(pass)),
    );
    if (ended.length === 0) continue;
    isKnown = true;
    await untilShutOut(shared, name);
    print(`${name} can no longer reach ${shared.root}.`);
  }
  if (!isKnown) throw new Failure(`there is no device ${name}. See: netfs devices`);
  return EXIT.success;
}
