// sshfs with its default options, and at its best.
import { versionOf } from '../programs.mjs';
import { fuseClient } from './fuse.mjs';
import { USER, startSshd } from './sshd.mjs';

const TUNED = ['auto_cache', 'max_conns=4'];

const sshfs = (title, options) => ({
  title,
  chosenAs: 'sshfs',
  version: () => versionOf('sshfs', 'sshfs', '-V', /SSHFS version (\S+)/),
  async start(files, port) {
    const { server, sshOptions } = await startSshd(files, port);
    const remote = `${USER}@127.0.0.1:${files.exported}`;
    const mountCommand = (relayPort, mountPoint) => [
      'sshfs',
      [remote, mountPoint, '-F', '/dev/null', '-p', `${relayPort}`, '-o', [...options, ...sshOptions].join()],
    ];
    return { server, ...fuseClient(files, mountCommand) };
  },
});

export const SSHFS = {
  sshfs: sshfs('sshfs', []),
  'sshfs-tuned': sshfs('sshfs', TUNED),
  'sshfs-c': sshfs('`sshfs -C`', [...TUNED, 'Compression=yes']),
};
