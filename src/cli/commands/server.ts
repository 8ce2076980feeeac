import { isDeepStrictEqual } from 'node:util';
import { readKeyIfSet } from '../../config/key-file';
import { loadSettings, type SettingSources } from '../../config/load';
import type { Settings } from '../../config/settings';
// Loaded now, because the installed files may be out of reach once root is dropped.
import '../../config/toml-file';
import { createLogger } from '../../platform/logger';
import { serveStatus } from '../../platform/status-socket';
import { ServiceManager } from '../../platform/systemd';
import { deviceDirectoryOf } from '../../server/devices/store';
import { startServer } from '../../server/supervisor';
import type { RunningServer, ServerOptions } from '../../server/types';
import { addSettingFlags, createCommand, parseSettingSources } from '../arguments/arguments';
import { Reloader, type ReloadTarget } from '../service/reloader';
import { EXIT } from '../run';
import { Signals } from '../service/signals';
import type { ServerReport } from '../status/reports';
import { exportSummary, serverSummary } from '../status/text';

const EXAMPLES = `
Every flag is also a key of server.toml (--read-write is readWrite). With no
arguments, that file is read from ~/.config/netfs/ or else /etc/netfs/.
SIGHUP reads it again and applies readWrite to live mounts.

Examples:
  netfs_server ~/project
      Read-only, for the private network, on port 5555.
  netfs keygen ~/netfs.key && netfs_server ~/project --key-file ~/netfs.key --read-write
      Writable and encrypted, for those who hold a copy of the key.
  netfs_server --config=/etc/netfs/media.toml`;

function parseArguments(args: string[]): SettingSources {
  const command = createCommand('netfs_server')
    .description('Exports a directory over TCP, read-only unless told otherwise. Stays in the foreground.')
    .usage('DIR [PORT] [options]')
    .argument('[DIR]')
    .argument('[PORT]')
    .addHelpText('after', EXAMPLES);
  return parseSettingSources(addSettingFlags(command, 'server'), 'server', () => ['root', 'port'], args);
}

function serverOptions(settings: Settings<'server'>, { file }: SettingSources): ServerOptions {
  const { root, port, listen, readWrite, user, allow, insecure, workers, cluster } = settings;
  return {
    root,
    port,
    listen,
    readWrite,
    user,
    allow,
    insecure,
    workers,
    cluster,
    key: readKeyIfSet(settings.keyFile),
    deviceDirectory: file && deviceDirectoryOf(file),
  };
}

function reloadTarget(
  server: RunningServer,
  sources: SettingSources,
  started: Settings<'server'>,
  key: Buffer | undefined,
): ReloadTarget<Settings<'server'>> {
  return {
    read: () =>
      server.withStartingRights(() => {
        const settings = loadSettings('server', sources);
        return { settings, isKeyChanged: !isDeepStrictEqual(readKeyIfSet(settings.keyFile), key) };
      }),
    apply: ({ root, readWrite, allow, insecure }) => {
      // A file that names another directory gives no leave to write to this one.
      if (readWrite && root !== started.root) return [];
      server.reload({ readWrite, allow, insecure });
      return ['readWrite', 'allow', 'insecure'];
    },
  };
}

export async function runServer(args: string[]): Promise<number> {
  const signals = new Signals({ hangUpStops: false });
  const sources = parseArguments(args);
  const settings = loadSettings('server', sources);
  const options = serverOptions(settings, sources);
  const log = createLogger(settings.logLevel);
  const systemd = new ServiceManager(log);

  const server = await startServer(options, log);
  const reloader = new Reloader(sources, settings, reloadTarget(server, sources, settings, options.key), log);
  signals.onReload(() => reloader.reload());
  const report = async (): Promise<ServerReport> => ({
    role: 'server',
    ...reloader.report(),
    ...(await server.status()),
  });
  serveStatus(report, log);
  log.info(exportSummary(await server.status()));
  await systemd.ready(async () => serverSummary(await server.status()));

  await signals.stopped;
  log.info('stopping');
  systemd.stopping();
  await server.stop();
  return EXIT.success;
}
