// Server and client on two machines, with the kernel's own network between them.
import assert from 'node:assert/strict';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { startSyscalls } from '../../support/syscalls.mjs';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  checkout,
  defer,
  makeKey,
  mountAt,
  mountClient,
  needsRoot,
  pollUntil,
  run,
  seededRandom,
  start,
  startServer,
  tempDir,
} from '../../support/index.mjs';
import { startTwoMachines } from '../../support/namespaces.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';

async function mountAcross(t) {
  const [host, listen] = ['pi.local', '0.0.0.0'];
  const machines = await startTwoMachines(t);
  const setHosts = await machines.client.overlay('/etc/hosts');
  setHosts(`${machines.server.address} ${host}\n`);
  const keyFile = await makeKey(t);
  const server = await startServer(t, { listen, readWrite: true, keyFile, prefix: machines.server.prefix });
  const { prefix } = machines.client;
  const mount = await mountClient(t, server, { host, keyFile, prefix, flags: ['--timeout=12'] });
  const mounted = (name) => join(machines.client.root, mount.path, name);
  return { machines, setHosts, server, mount, mounted, sys: await startSyscalls(t, '/') };
}

describe('two network namespaces', { ...needsRoot, concurrency: true }, () => {
  test("the README's commands work as typed", async (t) => {
    const { server: pi, client: workstation } = await startTwoMachines(t);
    (await workstation.overlay('/etc/hosts'))(`${pi.address} pi.local\n`);
    const [home, mountPoint] = [tempDir(t), tempDir(t)];
    writeFileSync(join(home, 'test_file.c'), 'int main(void) {}\n', { mode: 0o644 });

    const server = start(t, './netfs_server', [home, 5555], { cwd: checkout, prefix: pi.prefix });
    defer(t, () => server.stop());
    await pollUntil('the server to listen', () => pi.shell('ss -Hltn sport = :5555'));
    const clientArgs = ['--server=pi.local', '--port=5555', '-f', mountPoint];
    const client = start(t, './netfs_client', clientArgs, { cwd: checkout, prefix: workstation.prefix });
    const { source, type } = await pollUntil('the mount', () => mountAt(mountPoint, workstation.pid));
    assert.deepEqual({ source, type }, { source: 'pi.local:5555', type: 'fuse.netfs' });

    assert.match(await workstation.shell(`ls -l ${mountPoint}`), /^-r--r--r-- .* test_file\.c$/m);
    assert.equal(await workstation.shell(`cat ${mountPoint}/test_file.c`), 'int main(void) {}\n');
    await workstation.shell(`fusermount3 -u ${mountPoint}`);
    assert.equal((await client.waitForExit()).status, 0);
  });

  test('a partition pauses a copy and keeps a lock', async (t) => {
    const { machines, server, mount, mounted, sys } = await mountAcross(t);
    const fd = await sys.open(mounted('locked'), 'O_WRONLY|O_CREAT');
    await TRY_LOCK.flock(sys, fd);
    const source = join(tempDir(t), 'source');
    writeFileSync(source, seededRandom(1).bytes(8 << 20));
    // The writer stops half way until it is told to go on, so the partition falls inside the copy.
    const script = `{ head -c 4M ${source}; read -r _; tail -c 4M ${source}; } > ${mount.path}/copy; sync ${mount.path}`;
    const copy = start(t, 'bash', ['-ec', script], { prefix: machines.client.prefix });
    await pollUntil('the copy to start', () => statSync(join(server.root, 'copy')).size > 0);

    // Replies go to a hardware address that nobody has, so neither kernel reports a fault.
    const neighbour = `${machines.client.address} dev eth0`;
    await machines.server.shell(`ip neighbour replace ${neighbour} lladdr 02:00:00:00:00:01 nud permanent`);
    copy.stdin.end('\n');
    assert.ok(await staysPending(copy.exited, 5500), copy.output);
    await machines.server.shell(`ip neighbour delete ${neighbour}`);

    assert.equal((await copy.waitForExit(20_000)).status, 0, copy.output);
    await run('cmp', [source, join(server.root, 'copy')]);
    await sys.fsync(fd);
    const rival = await run('flock', ['-n', join(server.root, 'locked'), 'true'], { check: false });
    assert.equal(rival.status, 1);
  });

  test('the client looks the name up again and finds the server at its new address', async (t) => {
    const rig = await mountAcross(t);
    const { machines, setHosts, server, mounted, sys } = rig;
    const fd = await sys.open(mounted('log'), 'O_WRONLY|O_CREAT|O_APPEND');
    await TRY_LOCK.flock(sys, fd);
    const moved = machines.server.address.replace(/\d+$/, '50');
    await machines.server.shell(`ip address flush dev eth0; ip address add ${moved}/24 dev eth0`);
    setHosts(`${moved} pi.local\n`);
    await sys.write(fd, 'once');
    await sys.close(fd);
    assert.equal(readFileSync(join(server.root, 'log'), 'utf8'), 'once');
  });
});
