// Three clean nodes and a laptop, set up with the lines of docs/scaling.md. Each step builds on those before it.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { startNetwork } from '../cluster/network.mjs';
import { checkout, run, suiteScope, tempDir } from '../../support/index.mjs';
import { downloadPackages, makeCleanRoot, runUnbooted } from './clean-root.mjs';
import { Container } from './container.mjs';

const PATIENCE_MS = 120_000;
const NODES = ['node1', 'node2', 'node3'];

const [INSTALL, MAKE_VOLUME, SERVE, NAME_ALL_NODES] = readFileSync(join(checkout, 'docs/scaling.md'), 'utf8')
  .split('### Setting it up')[1]
  .match(/(^ {4}.*\n)+/gm)
  .map((block) => `set -e\n${block.replace(/^ {4}/gm, '')}`);

async function bootMachines(scope, names) {
  const original = await makeCleanRoot(scope);
  await downloadPackages(original);
  // Once, since it takes a minute.
  await runUnbooted(original, 'apt-get install -qq --no-install-recommends glusterfs-server');
  const network = await startNetwork(scope);
  const places = [];
  for (const name of names) places.push({ name, ...(await network.addMachine('node')) });
  const hosts = places.map(({ name, address }) => `${address} ${name}\n`).join('');
  const bootCopy = async ({ name, pid, address }) => {
    const root = join(tempDir(scope, { parent: '/var/tmp' }), name);
    await run('cp', ['-a', original, root], { timeoutMs: PATIENCE_MS });
    writeFileSync(join(root, 'etc/hostname'), `${name}\n`);
    writeFileSync(join(root, 'etc/hosts'), `127.0.0.1 localhost\n${hosts}`);
    writeFileSync(join(root, 'etc/machine-id'), '');
    const machine = new Container(scope, root, `/proc/${pid}/ns/net`);
    await machine.boot();
    return Object.assign(machine, { name, address });
  };
  return Promise.all(places.map(bootCopy));
}

describe('a cluster that is set up as the manual says', () => {
  const scope = suiteScope();
  let laptop, nodes;
  before(async () => ([laptop, ...nodes] = await bootMachines(scope, ['laptop', ...NODES])));

  async function nodeInUse() {
    const [, host] = /"address": ?"([^:]+):/.exec(await laptop.type('netfs status --json'));
    return nodes.find(({ name, address }) => host === name || host === address);
  }

  test('serves a laptop that has joined one node', async () => {
    await Promise.all([
      laptop.type('sudo apt install ./netfs_*.deb'),
      ...nodes.map((node) => node.type(INSTALL)),
    ]);
    await nodes[0].type(MAKE_VOLUME);
    for (const node of nodes) assert.match(await node.type(SERVE), /ok +volume/);
    const [invitation] = /netfs:\/\/\S+/.exec(await nodes[0].type('sudo netfs invite laptop'));
    await laptop.type(`sudo netfs join ${invitation} /mnt/team`);
    await laptop.type(NAME_ALL_NODES);
    await laptop.type('echo one > /mnt/team/log');
    for (const node of nodes) assert.equal(await node.type('cat /mnt/team/files/log'), 'one');
  });

  test('goes on while a node is off, and takes it back after its boot', async () => {
    const node = await nodeInUse();
    await node.powerOff();
    await laptop.type('echo two >> /mnt/team/log');
    await node.boot();
    await node.untilSays('cat /mnt/team/files/log', /one\ntwo/, PATIENCE_MS);
    for (const other of nodes) if (other !== node) await other.sh('systemctl stop netfs-server');
    await laptop.untilSays('cat /mnt/team/log', /one\ntwo/, PATIENCE_MS);
    await laptop.type('echo three >> /mnt/team/log');
    assert.equal(await nodeInUse(), node);
    for (const each of nodes) await each.sh('systemctl start netfs-server');
  });

  test('holds the laptop to the rights that another node grants, on every node', async () => {
    const used = await nodeInUse();
    const other = nodes.find((node) => node !== used);
    await laptop.type('mkdir -p /mnt/team/part/dir; echo inside > /mnt/team/part/dir/file');
    await other.type('sudo netfs grant laptop --read-only --path=part');
    await laptop.untilSays('ls /mnt/team', /^dir$/, PATIENCE_MS);
    await used.sh('systemctl stop netfs-server');
    await laptop.untilSays('ls /mnt/team/; cat /mnt/team/dir/file', /^dir\ninside$/, PATIENCE_MS);
    assert.match((await laptop.tryTyping('touch /mnt/team/new')).stderr, /Read-only file system/);
    await used.sh('systemctl start netfs-server');

    // The node in use does not see this move, and its kernel keeps the old path of the open file.
    await other.sh('head -c 20M /dev/urandom > /mnt/team/files/part/dir/large');
    await laptop.until('test -e /mnt/team/dir/large');
    const reading = laptop.attempt(`exec 3< /mnt/team/dir/large; head -c 1 <&3 > /tmp/opened
      timeout 30 sh -c 'until [ -e /tmp/moved ]; do sleep 0.1; done'; cat <&3 > /dev/null`);
    await laptop.until('test -s /tmp/opened');
    await used.sh('mv /mnt/team/files/part/dir /mnt/team/files/moved');
    await laptop.sh('touch /tmp/moved');
    assert.match((await reading).stderr, /Stale file handle|Input\/output error/);
  });

  test('shuts the laptop out everywhere, when another node revokes it', async () => {
    const used = await nodeInUse();
    await nodes.find((node) => node !== used).type('sudo netfs revoke laptop');
    await laptop.untilSays('netfs status || true', /(revoked[^]*){3}/, PATIENCE_MS);
  });
});
