// Unison over ssh. A program works in a local directory, and Unison runs as soon as it has ended.
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { run, startDaemon, versionOf } from '../programs.mjs';
import { USER, startSshd } from './sshd.mjs';

async function start(files, port) {
  const { server, sshOptions } = await startSshd(files, port);
  const [path, state, socket] = ['copy', 'client-state', 'ssh'].map((name) => join(files.home, name));
  const remote = `${USER}@127.0.0.1`;
  mkdirSync(path);

  async function mount(relayPort) {
    const login = [
      '-F',
      '/dev/null',
      '-p',
      `${relayPort}`,
      '-S',
      socket,
      ...sshOptions.map((each) => `-o${each}`),
    ];
    // Like a mount, it keeps its connection, so that no run pays for a handshake.
    const connection = startDaemon('ssh', [...login, '-M', '-N', remote]);
    await connection.waitUntil(() => existsSync(socket));
    const flags = [
      '-batch',
      '-silent',
      '-times',
      '-log=false',
      '-confirmbigdel=false',
      '-sshargs',
      login.join(' '),
    ];
    const synchronise = (...more) =>
      run('unison', [path, `ssh://${remote}/${files.exported}`, ...flags, ...more], { UNISON: state });
    await synchronise();
    return {
      path,
      pid: connection.pid,
      deliver: (place) => synchronise('-path', place),
      unmount: connection.stop,
    };
  }

  return { server, mount };
}

export const UNISON = {
  unison: {
    title: 'Unison',
    version: () => versionOf('Unison', 'unison', '-version', /version (\S+)/),
    start,
  },
};
