// Unison over ssh. A program works in a local directory, and Unison runs as soon as it has ended.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { run, versionOf } from '../programs.mjs';
import { REMOTE, keepConnection, startSshd } from './sshd.mjs';

async function start(files, port) {
  const { server, sshOptions } = await startSshd(files, port);
  const [path, state] = ['copy', 'client-state'].map((name) => join(files.home, name));
  mkdirSync(path);

  async function mount(relayPort) {
    // Like a mount, it keeps its connection, so that no run pays for a handshake.
    const { connection, sshArgs } = await keepConnection(files, relayPort, sshOptions);
    const flags = ['-batch', '-silent', '-times', '-log=false', '-confirmbigdel=false', '-sshargs', sshArgs];
    const synchronise = (...more) =>
      run('unison', [path, `ssh://${REMOTE}/${files.exported}`, ...flags, ...more], { UNISON: state });
    await synchronise();
    const deliver = (place) => synchronise('-path', place);
    return {
      path,
      pid: connection.pid,
      deliver,
      leave: connection.stop,
      comeBack: deliver,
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
