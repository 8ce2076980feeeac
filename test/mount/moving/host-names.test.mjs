// Reaching a server by its name, with the system's own resolver and a stand-in DNS server.
import assert from 'node:assert/strict';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import {
  makeKey,
  mountClient,
  needsRoot,
  pollUntil,
  start,
  startServer,
  tempDir,
} from '../../support/index.mjs';
import { startMachine, startTwoMachines } from '../../support/namespaces.mjs';

const HOST = 'pi.test';
const bytesOf = (address) => address.split('.').map(Number);
const fd00 = (last) => [0xfd, ...Array(14).fill(0), last];

async function startScript(t, { prefix }, interpreter, name, argument) {
  const child = start(t, interpreter, [fileURLToPath(new URL(name, import.meta.url)), argument], { prefix });
  await pollUntil(name, () => child.stdout.includes('ready') || !child.running);
  assert.ok(child.running, child.output);
  return child;
}

async function startNameServer(t, machine, zone) {
  const file = join(tempDir(t), 'zone');
  const setZone = (value) => {
    writeFileSync(`${file}.new`, JSON.stringify(value));
    renameSync(`${file}.new`, file);
  };
  setZone(zone);
  (await machine.overlay('/etc/resolv.conf'))('nameserver 127.0.0.1\noptions timeout:30\n');
  (await machine.overlay('/etc/nsswitch.conf'))('passwd: files\ngroup: files\nhosts: dns\n');
  const child = await startScript(t, machine, process.execPath, 'name-server.mjs', file);
  return { setZone, lookups: () => child.stdout.match(/^A$/gm)?.length ?? 0 };
}

async function mountByName(t, machines, { flags = [], listen = '0.0.0.0' } = {}) {
  const keyFile = await makeKey(t);
  const { prefix } = machines.server;
  const server = await startServer(t, { listen, readWrite: true, keyFile, prefix, workers: 1 });
  const mount = await mountClient(t, server, { host: HOST, keyFile, prefix: machines.client.prefix, flags });
  return async function write(text) {
    await machines.client.shell(`printf ${text} | dd of=${mount.path}/file conv=fsync`);
    assert.equal(readFileSync(join(server.root, 'file'), 'utf8'), text);
  };
}

/** With a fallback that leads nowhere, as a VPN address does while the VPN is off. */
async function roamingMount(t) {
  const machines = await startTwoMachines(t);
  const names = await startNameServer(t, machines.client, { A: bytesOf(machines.server.address) });
  const write = await mountByName(t, machines, { flags: ['--fallback=192.168.77.99', '--timeout=20'] });
  const cut = async () => {
    const [, port] = /:(\d+)\s*$/.exec(
      await machines.client.shell("ss -Htn state established | awk '{print $3}'"),
    );
    await machines.server.shell(`ip rule add ipproto tcp dport ${port} blackhole`);
  };
  return { machines, names, write, cut };
}

describe('a server with a name', { ...needsRoot, concurrency: true }, () => {
  test('is reached again at its last address while DNS hangs, which does not hold up a stop', async (t) => {
    const { names, write, cut } = await roamingMount(t);
    names.setZone({ delayMs: 600_000 });
    await cut();
    await write('one');
    await cut();
    await write('two');
    assert.equal(names.lookups(), 2);
  });

  test('is found at a new address by one lookup, though that outlasts an attempt to connect', async (t) => {
    const { machines, names, write } = await roamingMount(t);
    const moved = '192.168.77.50';
    names.setZone({ A: bytesOf(moved), delayMs: 3000 });
    await machines.server.shell(`ip address flush dev eth0; ip address add ${moved}/24 dev eth0`);
    await write('moved');
    // The mount's, the slow one, and one more if the answer came between two attempts.
    assert.ok(names.lookups() <= 3, `${names.lookups()} lookups`);
  });

  for (const [listen, zone] of [
    ['fd00::1', { A: [10, 77, 0, 99], AAAA: fd00(1) }],
    ['10.77.0.1', { A: [10, 77, 0, 1], AAAA: fd00(99) }],
  ])
    test(`and two addresses, of which only ${listen} answers, is reached over a 300 ms round trip`, async (t) => {
      const [server, client] = [await startMachine(t), await startMachine(t)];
      await startScript(t, client, 'python3', 'long-cable.py', 300);
      await client.shell(`ip link set far0 netns ${server.pid}`);
      for (const [machine, device, number] of [
        [server, 'far0', 1],
        [client, 'near0', 2],
      ])
        await machine.shell(`ip address add 10.77.0.${number}/24 dev ${device}
          ip address add fd00::${number}/64 dev ${device} nodad; ip link set ${device} up`);
      await startNameServer(t, client, zone);
      const write = await mountByName(t, { server, client }, { listen });
      await write('far');
    });
});
