// This folder owns what only the systemd units need. This file is how netfs-client.service mounts.
//
// The trade-off: neither a boot nor `systemctl start` waits long for the server. The unit then counts as started,
// and the mount comes late.
import { mountClient } from '../../client/mount';
import type { ClientOptions, OnDelay, RunningClient } from '../../client/types';
import type { Log } from '../../platform/log';
import type { ServiceManager } from '../../platform/systemd';
import { endpointName } from '../../transport/dial';
import { recordMount } from './state';

const FIRST_WAIT_MS = 10_000;

/** Undefined if told to stop before the server answered. */
export async function mountAsUnit(
  options: ClientOptions,
  log: Log,
  systemd: ServiceManager,
  stop: AbortSignal,
  onDelay: OnDelay,
): Promise<RunningClient | undefined> {
  let status = 'starting';
  systemd.setStatus(status);
  const onProblem = (problem: string): void => {
    status = `waiting for ${endpointName(options)}: ${problem}`;
    systemd.setStatus(status);
  };
  const timer = setTimeout(() => {
    if (status === 'starting') onProblem('it has not answered yet');
    log.warn(
      `${options.mountPoint} is not mounted yet. The unit keeps trying, and mounts when the server answers`,
    );
    void systemd.ready(() => status);
  }, FIRST_WAIT_MS);
  try {
    const client = await mountClient(options, log, { signal: stop, onProblem }, onDelay);
    await recordMount(options.mountPoint);
    return client;
  } catch (error) {
    if (stop.aborted) return undefined;
    throw error;
  } finally {
    clearTimeout(timer);
  }
}
