// rsync over ssh, which fetches a copy or sends it back.
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { run, shell, versionOf } from '../programs.mjs';
import { REMOTE, keepConnection, startSshd } from './sshd.mjs';

async function start(files, port) {
  const { server, sshOptions } = await startSshd(files, port);

  async function mount(relayPort) {
    const path = mkdtempSync(join(files.home, 'copy-'));
    // A pin pays for no handshake either.
    const { connection, sshArgs } = await keepConnection(files, relayPort, sshOptions);
    return {
      path,
      pid: connection.pid,
      fetch: (place) =>
        run('rsync', ['-a', '-e', `ssh ${sshArgs}`, `${REMOTE}:${join(files.exported, place)}`, path]),
      send: (place) =>
        run('rsync', ['-a', '-e', `ssh ${sshArgs}`, join(path, place), `${REMOTE}:${files.exported}`]),
      unmount: () => connection.stop().then(() => shell('rm -rf "$1"', path)),
    };
  }

  return { server, mount };
}

export const RSYNC = {
  rsync: {
    title: '`rsync -a`',
    version: () => versionOf('rsync', 'rsync', '--version', /version v?(\S+)/),
    start,
  },
};
