// An OpenSSH server of the benchmark's own, on loopback.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { run, startDaemon } from '../programs.mjs';

export const USER = userInfo().username;

/** Returns it with the key and the options that log in to it. */
export async function startSshd({ home }, port) {
  const sshd = ['/usr/sbin/sshd', '/usr/bin/sshd'].find(existsSync);
  if (!sshd) throw new Error('the comparison needs the OpenSSH server; or pass --systems=netfs');
  const [hostKey, userKey, knownHosts, config] = ['host', 'user', 'known', 'config'].map((name) =>
    join(home, `ssh-${name}`),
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
    // A remote command must neither wait for the user's shell profile nor leave files beside it.
    `SetEnv HOME=${home}`,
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
  ];
  return { server: startDaemon(sshd, ['-D', '-e', '-f', config]), userKey, sshOptions };
}

export const REMOTE = `${USER}@127.0.0.1`;

/** Opens a connection, and gives the arguments with which ssh shares it. Once it is stopped, they make a new one. */
export async function keepConnection({ home }, relayPort, sshOptions) {
  const socket = join(home, 'ssh');
  const login = [
    '-F',
    '/dev/null',
    '-p',
    `${relayPort}`,
    '-S',
    socket,
    ...sshOptions.map((each) => `-o${each}`),
  ];
  const connection = startDaemon('ssh', [...login, '-M', '-N', REMOTE]);
  await connection.waitUntil(() => existsSync(socket));
  return { connection, sshArgs: login.join(' ') };
}
