// NetFS in each of its settings, from this checkout or from another build.
import { existsSync, mkdirSync, mkdtempSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { CURRENT, buildRelease } from '../../test/system/releases/releases.mjs';
import { run, shell, startDaemon } from '../programs.mjs';
import { fuseClient } from './fuse.mjs';

const POLL_MS = 250;
/** Pinning half a million files may take longer than other programs are given. */
export const PIN_LIMIT_MS = 3_600_000;
const STATUS_LIMIT_MS = 600_000;

const SETTINGS = {
  netfs: { note: '', flags: () => [] },
  'netfs-disk': { note: ', `cacheDir`', flags: (home) => [`--cache-dir=${join(home, 'cache')}`] },
  'netfs-write-back': { note: ', `writeBack`', flags: () => ['--write-back'] },
};

/** Returns it with `clientWith`, which gives the means to mount it with those flags. */
async function startServer(files, port, dir) {
  const env = { XDG_STATE_HOME: join(files.home, 'state') };
  const key = join(files.home, 'key');
  await run(join(dir, 'netfs'), ['keygen', key]);
  const serverArgs = [files.exported, `${port}`, '--listen=127.0.0.1', '--read-write', `--key-file=${key}`];
  const mountCommand = (flags) => (relayPort, mountPoint) => [
    join(dir, 'netfs_client'),
    ['--server=127.0.0.1', `--port=${relayPort}`, `--key-file=${key}`, ...flags, mountPoint],
  ];
  return {
    server: startDaemon(join(dir, 'netfs_server'), serverArgs, env),
    clientWith: (flags, mountPoint) => fuseClient(files, mountCommand(flags), { env, mountPoint }),
  };
}

async function start(files, port, dir, flags) {
  const { server, clientWith } = await startServer(files, port, dir);
  return { server, ...clientWith(flags) };
}

function withPinCommands(mount, stateDir) {
  const netfs = (...args) => run(join(CURRENT.dir, 'netfs'), args, {}, PIN_LIMIT_MS);
  async function until(what, isReached) {
    let pinning;
    for (const deadline = Date.now() + STATUS_LIMIT_MS; Date.now() < deadline; await sleep(POLL_MS)) {
      // It fails while any mount of the machine has a problem, and still reports.
      const { stdout } = await netfs('status', '--json').catch((failure) => failure);
      pinning = JSON.parse(stdout).mounts.find(({ pid }) => pid === mount.pid)?.pinning;
      if (pinning && isReached(pinning)) return pinning;
    }
    throw new Error(`the pin did not ${what}: ${JSON.stringify(pinning)}`);
  }
  return {
    ...mount,
    pin: (place) => netfs('pin', join(mount.path, place)),
    untilCurrent: () =>
      until('become current', ({ pins }) => pins.every((pin) => pin.complete && pin.current)),
    leave: () => until('take over', ({ isLocal }) => isLocal),
    confirm: () => netfs('sync', `--state-dir=${stateDir}`, mount.path),
  };
}

async function startPinned(files, port) {
  const { server, clientWith } = await startServer(files, port, CURRENT.dir);
  let latest;

  /** A client machine, whose pins last from one mount to the next. */
  function newDevice() {
    const home = mkdtempSync(join(files.home, 'device-'));
    const [cacheDir, stateDir, mountPoint] = ['cache', 'state', 'mount'].map((name) => join(home, name));
    mkdirSync(mountPoint);
    const client = clientWith([`--cache-dir=${cacheDir}`, `--state-dir=${stateDir}`], mountPoint);
    return {
      mount: async (relayPort) => (latest = withPinCommands(await client.mount(relayPort), stateDir)),
      discard: () => shell('rm -rf "$@"', cacheDir, stateDir),
    };
  }

  return {
    server,
    newDevice,
    mount: (relayPort) => newDevice().mount(relayPort),
    logs: () => `The client's log:\n${latest?.log() ?? ''}\nThe server's log:\n${server.log()}`,
  };
}

/** Only of this checkout, since other builds may have no pins. */
export const NETFS_PINNED = { 'netfs-pinned': { title: 'NetFS, pinned', start: startPinned } };

/** The systems of the build in `dir`, by name. */
export const netfsSystems = ({ title, dir } = { title: 'NetFS', dir: CURRENT.dir }) =>
  Object.fromEntries(
    Object.entries(SETTINGS).map(([name, { note, flags }]) => [
      name,
      { title: title + note, start: (files, port) => start(files, port, dir, flags(files.home)) },
    ]),
  );

/** Takes a built checkout as it is, and builds a commit. */
export async function otherBuild(dirOrCommit) {
  const dir = resolve(dirOrCommit);
  if (existsSync(join(dir, 'netfs_server'))) return { title: basename(dir), dir };
  // Builds are kept by name, so a name that moves, such as HEAD, would find a stale one.
  const args = ['-C', CURRENT.dir, 'rev-parse', '--verify', '--short=7', `${dirOrCommit}^{commit}`];
  const { stdout } = await run('git', args).catch(() => {
    throw new Error(`${dirOrCommit} is neither a built checkout nor a commit of this clone`);
  });
  const commit = stdout.trim();
  return { title: commit, dir: (await buildRelease(commit)).dir };
}
