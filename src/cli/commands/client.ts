import { setTimeout as sleep } from 'node:timers/promises';
import { mountClient } from '../../client/mount';
import type { ClientOptions, RunningClient, StatusSource } from '../../client/types';
import { readKeyIfSet } from '../../config/key-file';
import type { SettingSources } from '../../config/load';
import { defaultStateDirectory } from '../../config/locations';
import type { Settings } from '../../config/settings';
import { withPorts } from '../../config/values';
import { Failure } from '../../platform/failure';
import { createLogger, type Logger } from '../../platform/logger';
import { leaveTerminalSession } from '../../platform/process';
import { serveStatus } from '../../platform/status-socket';
import { ServiceManager } from '../../platform/systemd';
import type { MountPlan } from '../arguments/mount-plan';
import { mountAsUnit } from '../units/client-unit';
import { Reloader, type ReloadTarget } from '../service/reloader';
import { EXIT, sendFatalErrorsTo } from '../run';
import { readClientSettings } from '../service/settings-thread';
import { Signals } from '../service/signals';
import type { MountReport } from '../status/reports';
import { mountSummary } from '../status/text';

const NAME = 'netfs_client';
const LAST_CHANCE_MS = 1000;
/** The disk cache takes at most 24 of them. */
const BACKGROUND_THREADS = 28;

function clientOptions({
  keyFile,
  logLevel,
  user,
  cacheDir,
  stateDir,
  path = '',
  fallback,
  ...rest
}: Settings<'client'>): ClientOptions {
  return {
    ...rest,
    path,
    fallback: withPorts(fallback, rest.port),
    user,
    cacheDir,
    stateDir: stateDir ?? defaultStateDirectory(),
    key: readKeyIfSet(keyFile),
  };
}

function reloadTarget(
  mounted: () => RunningClient | undefined,
  sources: SettingSources,
  key: Buffer | undefined,
): ReloadTarget<Settings<'client'>> {
  return {
    read: async () => {
      const found = await readClientSettings(sources);
      return { settings: found.settings, isKeyChanged: found.key !== key?.toString('hex') };
    },
    apply: ({ readWrite }) => (mounted()?.setReadWrite(readWrite) ? ['readWrite'] : []),
  };
}

/** A connection can take long to fail, but a mount that is nearly there should be undone properly. */
async function giveUpWhenStopped(signals: Signals): Promise<never> {
  await signals.stopped;
  await sleep(LAST_CHANCE_MS);
  throw new Failure('stopped before the mount was ready');
}

function goToBackground(log: Logger): void {
  leaveTerminalSession();
  log.switchToSyslog(NAME);
  sendFatalErrorsTo(log.error);
}

/** With `releaseParent`, the process leaves its terminal once mounted and then calls it. */
export async function runClient(
  { sources, settings, isUnit }: MountPlan,
  releaseParent?: () => void,
): Promise<number> {
  // libuv reads this at its first job. Notifications, name lookups and logs must not wait for each other.
  process.env.UV_THREADPOOL_SIZE = String(BACKGROUND_THREADS);
  const options = clientOptions(settings);
  const log = createLogger(settings.logLevel);
  const systemd = new ServiceManager(log);
  // A lasting process should not keep its caller's directory busy.
  process.chdir('/');

  const signals = new Signals({ hangUpStops: sources.file === undefined });
  let mounted: RunningClient | undefined = undefined;
  const reloader = new Reloader(
    sources,
    settings,
    reloadTarget(() => mounted, sources, options.key),
    log,
  );
  let isReporting = false;
  const startReporting = (source: StatusSource): void => {
    const report = async (): Promise<MountReport> => {
      await source.refreshStatus();
      return { role: 'client', ...reloader.report(), ...source.status() };
    };
    if (!isReporting) serveStatus(report, log);
    isReporting = true;
  };
  const mounting = isUnit
    ? mountAsUnit(options, log, systemd, signals.stop, startReporting)
    : mountClient(options, log, undefined, startReporting);
  const client = await Promise.race([mounting, giveUpWhenStopped(signals)]);
  if (!client) return EXIT.success;

  mounted = client;
  signals.onReload(() => reloader.reload());
  startReporting(client);
  void signals.stopped.then(() => {
    systemd.stopping(() => Boolean(client.status().writeBack?.changes));
    client.stop();
  });
  if (releaseParent && !signals.stop.aborted) {
    goToBackground(log);
    releaseParent();
  }
  log.info(mountSummary(client.status()));
  await Promise.all([systemd.ready(() => mountSummary(client.status())), client.ended]);
  log.info(`unmounted ${options.mountPoint}`);
  return EXIT.success;
}
