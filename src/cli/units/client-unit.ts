// This folder owns what only the systemd units need. This file is how netfs-client.service mounts.
//
// The trade-off: a boot does not wait long for the server, so the mount may come late.
import { mountClient } from '../../client/mount';
import type { ClientOptions, RunningClient } from '../../client/types';
import { Failure } from '../../platform/failure';
import type { Log } from '../../platform/log';
import type { ServiceManager } from '../../platform/systemd';
import { endpointName } from '../../transport/dial';
import { noteServerAway, recordMount, wasServerAway } from './state';

/** Short, so that boot and `systemctl start` finish while the server is down. */
const FIRST_WAIT_SECONDS = 10;
/** Long, so that the restarts that follow do not fill the journal. Below the unit's TimeoutStartSec. */
const LATER_WAIT_SECONDS = 300;

/** Undefined if told to stop before the server answered. */
export async function mountAsUnit(
  options: ClientOptions,
  log: Log,
  systemd: ServiceManager,
  stop: AbortSignal,
): Promise<RunningClient | undefined> {
  const seconds = wasServerAway() ? LATER_WAIT_SECONDS : FIRST_WAIT_SECONDS;
  const waiting = new AbortController();
  const timer = setTimeout(() => waiting.abort(), seconds * 1000);
  stop.addEventListener('abort', () => waiting.abort());
  systemd.setStatus(`waiting for ${endpointName(options)}`);
  try {
    const client = await mountClient(options, log, { signal: waiting.signal });
    await recordMount(options.mountPoint);
    return client;
  } catch (error) {
    if (stop.aborted) return undefined;
    if (!waiting.signal.aborted) throw error;
    noteServerAway();
    throw new Failure(
      `${endpointName(options)} did not answer within ${seconds} s. The unit keeps trying, and mounts when it does`,
    );
  } finally {
    clearTimeout(timer);
  }
}
