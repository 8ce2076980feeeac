// The two file systems under comparison, each as a server to start and a command that mounts it.
import { existsSync, mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { freePort, run, startDaemon, undoLater } from './programs.mjs';

const netfsCommand = (name) => fileURLToPath(new URL(`../${name}`, import.meta.url));

async function startNetfs({ scratch, exported }, port) {
  const key = join(scratch, 'netfs.key');
  await run(netfsCommand('netfs'), ['keygen', key]);
  const serverArgs = [exported, `${port}`, '--listen=127.0.0.1', '--read-write', `--key-file=${key}`];
  return {
    server: startDaemon(netfsCommand('netfs_server'), serverArgs),
    mountCommand: (relayPort, mountPoint) => [
      netfsCommand('netfs_client'),
      ['--server=127.0.0.1', `--port=${relayPort}`, `--key-file=${key}`, mountPoint],
    ],
  };
}

async function startSshfs({ scratch, exported }, port) {
  const sshd = ['/usr/sbin/sshd', '/usr/bin/sshd'].find(existsSync);
  if (!sshd) throw new Error('the comparison needs sshfs and the OpenSSH server; or pass --systems=netfs');
  const [hostKey, userKey, knownHosts, config] = ['host', 'user', 'known', 'config'].map((name) =>
    join(scratch, `ssh-${name}`),
  );
  for (const key of [hostKey, userKey]) await run('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', key]);
  writeFileSync(knownHosts, `bench ${readFileSync(`${hostKey}.pub`)}`);
  const settings = [
    `ListenAddress 127.0.0.1:${port}`,
    `HostKey ${hostKey}`,
    `AuthorizedKeysFile ${userKey}.pub`,
    'AuthenticationMethods publickey',
    'StrictModes no',
    'PidFile none',
    'Subsystem sftp internal-sftp',
  ];
  writeFileSync(config, settings.join('\n'));
  // Under root, sshd insists on the empty directory that its service unit would have made.
  if (process.getuid() === 0) mkdirSync('/run/sshd', { recursive: true });
  const sshOptions = [
    'Ciphers=aes128-gcm@openssh.com',
    `IdentityFile=${userKey}`,
    'IdentitiesOnly=yes',
    'BatchMode=yes',
    'HostKeyAlias=bench',
    `UserKnownHostsFile=${knownHosts}`,
  ].join(',');
  const remote = `${userInfo().username}@127.0.0.1:${exported}`;
  return {
    server: startDaemon(sshd, ['-D', '-e', '-f', config]),
    mountCommand: (relayPort, mountPoint) => [
      'sshfs',
      [remote, mountPoint, '-F', '/dev/null', '-p', `${relayPort}`, '-o', sshOptions],
    ],
  };
}

export const SYSTEMS = {
  netfs: { title: 'NetFS', start: startNetfs },
  sshfs: { title: 'sshfs', start: startSshfs },
};

function isListening(port) {
  const address = `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  return readFileSync('/proc/net/tcp', 'utf8').includes(`${address} 00000000:0000 0A`);
}

const isMounted = (path) => readFileSync('/proc/self/mountinfo', 'utf8').includes(` ${path} `);

export async function startSystem(name, fixture) {
  const port = await freePort();
  const { server, mountCommand } = await SYSTEMS[name].start(fixture, port);
  await server.waitUntil(() => isListening(port));

  function prepareMount(relayPort) {
    const path = mkdtempSync(join(fixture.scratch, 'mount-'));
    const [command, args] = mountCommand(relayPort, path);
    const unmount = undoLater(async () => isMounted(path) && (await run('fusermount3', ['-uz', path])));
    return { path, command, args, unmount };
  }

  return {
    name,
    port,
    serverPid: server.pid,

    /** A new client process with empty caches, kept in the foreground so that its pid is known. */
    async mount(relayPort) {
      const { path, command, args, unmount } = prepareMount(relayPort);
      const client = startDaemon(command, [...args, '-f']);
      await client.waitUntil(() => isMounted(path));
      await run('stat', [path]);
      return { path, pid: client.pid, unmount: () => unmount().then(client.stop) };
    },

    /** Milliseconds from typing the mount command, in its usual background form, to a first answer. */
    async timeMount(relayPort) {
      const { path, command, args, unmount } = prepareMount(relayPort);
      const start = performance.now();
      await run(command, args);
      await run('stat', [path]);
      const ms = performance.now() - start;
      if (!isMounted(path)) throw new Error(`${command} returned without a mount`);
      await unmount();
      return ms;
    },
  };
}
