// Which export `netfs share` invites to. test/system/install has it under a real systemd; here systemctl starts nothing.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import {
  needsRoot,
  pollUntil,
  run,
  serverCommand,
  start,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { startMachine } from '../../support/namespaces.mjs';
import { assertFails } from './rig.mjs';

async function installedMachine(t) {
  const [machine, scratch, root] = [await startMachine(t), tempDir(t), tempDir(t)];
  writeFileSync(join(scratch, 'systemctl'), '#!/bin/sh\necho LoadState=loaded\n', { mode: 0o755 });
  await machine.shell(`for top in /etc /run /var/lib; do mount -n -t tmpfs none ${scratch}/copy -o X-mount.mkdir
      [ $top != /etc ] || cp -a /etc/{passwd,group,ld.so.cache,alternatives} ${scratch}/copy
      mount -n --move ${scratch}/copy $top
    done
    mkdir -p /run/systemd/system /etc/systemd/system /etc/netfs`);
  const { prefix } = machine;
  const env = { PATH: `${scratch}:${process.env.PATH}`, NODE_EXTRA_CA_CERTS: undefined };
  const share = (...args) => run(toolCommand, ['share', ...args], { prefix, env, check: false });
  const invitations = () =>
    machine.shell('find /var/lib -name "*.invitation" -printf "%h\\n" | sed s,.*/,, | sort');
  return { machine, root, share, invitations };
}

describe('netfs share', { ...needsRoot, concurrency: true }, () => {
  test('invites to nothing writable unless asked, and picks among exports by their mode', async (t) => {
    const { machine, root, share, invitations } = await installedMachine(t);
    assert.match((await share(root, '--read-write')).stdout, /shared read-write[^]*can read and change/);
    const refused = await share(`${root}/.`);
    assertFails(refused, 1, /already shared read-write.*Add --read-write/);
    assert.deepEqual([refused.stdout, await invitations()], ['', 'server\n']);

    await machine.shell(
      `printf 'root = "${root}"\nport = 5600\nkeyFile = "server.key"' > /etc/netfs/view.toml`,
    );
    assert.match((await share(root)).stdout, /read-only on port 5600[^]*:5600\/1\.[^]*can read \//);
    await machine.shell('mv /etc/netfs/view.toml /etc/netfs/a-view.toml');
    assert.match((await share(root, '--read-write')).stdout, /read-write on port 5555[^]*:5555\/1\./);
    assert.equal(await invitations(), 'server\nserver\nview\n');
  });

  test('goes by a running server that has not read its changed file yet', async (t) => {
    const { machine, root, share, invitations } = await installedMachine(t);
    await share(root, '--read-write');
    const flags = ['--config=/etc/netfs/server.toml', '--workers=1'];
    const server = start(t, serverCommand, flags, { prefix: machine.prefix });
    await pollUntil('the server', () => server.output.includes('serving '), { timeoutMs: 60_000 });
    await machine.shell("sed -i 's/^readWrite = true/readWrite = false/' /etc/netfs/server.toml");
    assertFails(await share(root), 1, /already shared read-write.*systemctl reload netfs-server$/m);

    const other = tempDir(t);
    await machine.shell(`sed -i 's,${root},${other},' /etc/netfs/server.toml`);
    assertFails(
      await share(other, '--read-write'),
      1,
      RegExp(`exports ${root}, so an invitation would lead`),
    );
    assert.equal(await invitations(), 'server\n');
  });
});
