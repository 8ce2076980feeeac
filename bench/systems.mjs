// The file systems under comparison, each as a server to start and a command that mounts it.
import { existsSync, mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { freePort } from '../test/support/server.mjs';
import { CURRENT, RELEASES, buildRelease } from '../test/system/releases/releases.mjs';
import { run, startDaemon, undoLater } from './programs.mjs';

async function startNetfs({ scratch, exported }, port, commands, flags) {
  process.env.XDG_STATE_HOME = join(scratch, 'state');
  const key = join(scratch, `netfs-${port}.key`);
  await run(commands.tool, ['keygen', key]);
  const serverArgs = [exported, `${port}`, '--listen=127.0.0.1', '--read-write', `--key-file=${key}`];
  return {
    server: startDaemon(commands.server, serverArgs),
    mountCommand: (relayPort, mountPoint) => [
      commands.client,
      ['--server=127.0.0.1', `--port=${relayPort}`, `--key-file=${key}`, ...flags, mountPoint],
    ],
  };
}

async function startSshd({ scratch }, port) {
  const sshd = ['/usr/sbin/sshd', '/usr/bin/sshd'].find(existsSync);
  if (!sshd) throw new Error('the comparison needs sshfs and the OpenSSH server; or pass --systems=netfs');
  const [hostKey, userKey, knownHosts, config] = ['host', 'user', 'known', 'config'].map((name) =>
    join(scratch, `ssh-${port}-${name}`),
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
  return { server: startDaemon(sshd, ['-D', '-e', '-f', config]), userKey, knownHosts };
}

async function startSshfs(fixture, port, options = []) {
  const { server, userKey, knownHosts } = await startSshd(fixture, port);
  const sshOptions = [
    ...options,
    'Ciphers=aes128-gcm@openssh.com',
    `IdentityFile=${userKey}`,
    'IdentitiesOnly=yes',
    'BatchMode=yes',
    'HostKeyAlias=bench',
    `UserKnownHostsFile=${knownHosts}`,
  ].join(',');
  const remote = `${userInfo().username}@127.0.0.1:${fixture.exported}`;
  return {
    server,
    mountCommand: (relayPort, mountPoint) => [
      'sshfs',
      [remote, mountPoint, '-F', '/dev/null', '-p', `${relayPort}`, '-o', sshOptions],
    ],
  };
}

async function startRclone(fixture, port) {
  const { server, userKey } = await startSshd(fixture, port);
  const flags = [
    '--config=/dev/null',
    '--sftp-host=127.0.0.1',
    `--sftp-user=${userInfo().username}`,
    `--sftp-key-file=${userKey}`,
    '--sftp-disable-hashcheck',
    `--cache-dir=${join(fixture.scratch, 'rclone-cache')}`,
    '--vfs-cache-mode=full',
    '--vfs-write-back=100ms',
    '--transfers=32',
  ];
  return {
    server,
    foreground: [],
    mountCommand: (relayPort, mountPoint) => [
      'rclone',
      ['mount', `:sftp:${fixture.exported}`, mountPoint, `--sftp-port=${relayPort}`, ...flags],
    ],
  };
}

const TUNED = ['auto_cache', 'max_conns=4'];

const NETFS_SETTINGS = {
  netfs: { note: '', flags: () => [] },
  'netfs-disk': {
    note: ', `cacheDir`',
    flags: ({ scratch }, port) => [`--cache-dir=${join(scratch, `netfs-${port}-cache`)}`],
  },
  'netfs-write-back': { note: ', `writeBack`', flags: () => ['--write-back'] },
};

const LAST_RELEASE = RELEASES.at(-1).commit;

/** The name of the same system in the last release. */
const released = (name) => `${name}@${LAST_RELEASE}`;

/** Adds, at the end, the last release's form of each NetFS system. */
export const withLastRelease = (names) => [
  ...names,
  ...names.filter((name) => name in NETFS_SETTINGS).map(released),
];

const netfsSystems = Object.entries(NETFS_SETTINGS).flatMap(([name, { note, flags }]) => {
  const system = (title, build) => ({
    title: title + note,
    start: async (fixture, port) => startNetfs(fixture, port, await build(), flags(fixture, port)),
  });
  return [
    [name, system('NetFS', () => CURRENT)],
    [released(name), system(LAST_RELEASE, () => buildRelease(LAST_RELEASE))],
  ];
});

export const SYSTEMS = {
  ...Object.fromEntries(netfsSystems),
  sshfs: { title: 'sshfs', start: startSshfs },
  'sshfs-tuned': { title: 'sshfs', start: (fixture, port) => startSshfs(fixture, port, TUNED) },
  'sshfs-c': {
    title: '`sshfs -C`',
    start: (fixture, port) => startSshfs(fixture, port, [...TUNED, 'Compression=yes']),
  },
  rclone: { title: 'rclone', start: startRclone },
};

function isListening(port) {
  const address = `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  return readFileSync('/proc/net/tcp', 'utf8').includes(`${address} 00000000:0000 0A`);
}

const isMounted = (path) => readFileSync('/proc/self/mountinfo', 'utf8').includes(` ${path} `);

export async function startSystem(name, fixture) {
  const port = await freePort();
  const { server, mountCommand, foreground = ['-f'] } = await SYSTEMS[name].start(fixture, port);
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
      const client = startDaemon(command, [...args, ...foreground]);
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
