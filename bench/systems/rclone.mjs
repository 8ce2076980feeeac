// rclone's mount over SFTP, with its full cache.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { versionOf } from '../programs.mjs';
import { fuseClient } from './fuse.mjs';
import { USER, startSshd } from './sshd.mjs';

/** A distribution's rclone can be years old, so `make bench` puts a current one here if it can. */
const FETCHED = fileURLToPath(new URL('../../build/rclone/bin/rclone', import.meta.url));
const COMMAND = process.env.BENCH_RCLONE || (existsSync(FETCHED) ? FETCHED : 'rclone');

async function start(files, port) {
  const { server, userKey } = await startSshd(files, port);
  const flags = [
    '--config=/dev/null',
    '--sftp-host=127.0.0.1',
    `--sftp-user=${USER}`,
    `--sftp-key-file=${userKey}`,
    '--sftp-disable-hashcheck',
    `--cache-dir=${join(files.home, 'cache')}`,
    '--vfs-cache-mode=full',
    '--vfs-write-back=100ms',
    '--transfers=32',
  ];
  const mountCommand = (relayPort, mountPoint) => [
    COMMAND,
    ['mount', `:sftp:${files.exported}`, mountPoint, `--sftp-port=${relayPort}`, ...flags],
  ];
  // It saves a rename for each upload. An old rclone, which never renames, would refuse it as a flag.
  const env = { RCLONE_INPLACE: 'true' };
  return { server, ...fuseClient(files, mountCommand, { foreground: [], env }) };
}

export const RCLONE = {
  rclone: { title: 'rclone', version: () => versionOf('rclone', COMMAND, 'version', /v(\d[\d.]*)/), start },
};
