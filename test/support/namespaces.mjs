// Two machines on one cable, made of network and mount namespaces that end with their scope.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pollUntil } from './poll.mjs';
import { run, shell, start } from './process.mjs';
import { tempDir } from './temp-dir.mjs';

// A new mount namespace holds copies of other tests' mounts, which would keep their clients alive.
const HOLD_NAMESPACES = 'umount -a -l -c -i -t fuse.netfs; ip link set lo up; echo ready; exec cat';

/** `prefix` runs a command on the machine. It has its own /etc/hosts and mounts, and shares all files. */
export async function startMachine(scope) {
  const holder = start(scope, 'unshare', ['--net', '--mount', 'sh', '-c', HOLD_NAMESPACES]);
  await pollUntil('new namespaces', () => holder.stdout.includes('ready') || !holder.running);
  if (!holder.running) throw new Error(`cannot make namespaces: ${holder.output}`);
  const prefix = ['nsenter', `--target=${holder.pid}`, '--net', '--mount'];
  const machine = {
    pid: holder.pid,
    prefix,
    /** The way to its mounts from outside. */
    root: `/proc/${holder.pid}/root`,
    shell: (script, options) => shell(script, { prefix, ...options }),
    /** Replaces a file for this machine alone. Gives a function that sets its text. */
    async overlay(path) {
      const file = join(tempDir(scope), 'overlay');
      writeFileSync(file, readFileSync(path));
      await run('mount', ['--bind', file, path], { prefix });
      return (text) => writeFileSync(file, text);
    },
  };
  return machine;
}

/** The server is `${subnet}.1` and the client `${subnet}.2`. Each calls its end of the cable eth0. */
export async function startTwoMachines(scope, subnet = '192.168.77') {
  const [server, client] = [await startMachine(scope), await startMachine(scope)];
  await server.shell(`ip link add eth0 type veth peer name eth0 netns ${client.pid}`);
  for (const [index, machine] of [server, client].entries()) {
    machine.address = `${subnet}.${index + 1}`;
    await machine.shell(`ip address add ${machine.address}/24 dev eth0; ip link set eth0 up`);
  }
  return { server, client };
}

/** A `prefix`. A user namespace has inotify limits of its own, so nothing else on the machine is affected. */
export const withInotifyLimit = (name, value) => [
  ...['unshare', '--user', '--map-root-user'],
  ...['sh', '-c', `echo ${value} > /proc/sys/user/${name} && exec "$@"`, 'sh'],
];
