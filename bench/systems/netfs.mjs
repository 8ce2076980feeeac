// NetFS in each of its settings, from this checkout or from another build.
import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { CURRENT, buildRelease } from '../../test/system/releases/releases.mjs';
import { run, startDaemon } from '../programs.mjs';
import { fuseClient } from './fuse.mjs';

const SETTINGS = {
  netfs: { note: '', flags: () => [] },
  'netfs-disk': { note: ', `cacheDir`', flags: (home) => [`--cache-dir=${join(home, 'cache')}`] },
  'netfs-write-back': { note: ', `writeBack`', flags: () => ['--write-back'] },
};

async function start(files, port, dir, flags) {
  const env = { XDG_STATE_HOME: join(files.home, 'state') };
  const key = join(files.home, 'key');
  await run(join(dir, 'netfs'), ['keygen', key]);
  const serverArgs = [files.exported, `${port}`, '--listen=127.0.0.1', '--read-write', `--key-file=${key}`];
  const mountCommand = (relayPort, mountPoint) => [
    join(dir, 'netfs_client'),
    ['--server=127.0.0.1', `--port=${relayPort}`, `--key-file=${key}`, ...flags, mountPoint],
  ];
  return {
    server: startDaemon(join(dir, 'netfs_server'), serverArgs, env),
    ...fuseClient(files, mountCommand, { env }),
  };
}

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
