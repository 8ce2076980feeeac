// Invitations, and the devices that they make.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import tls from 'node:tls';
import { formatInvitation, parseInvitation } from '../../../dist/config/invitation.js';
import { readKey } from '../../../dist/config/key-file.js';
import { encodeGreeting } from '../../../dist/protocol/greeting.js';
import { DeviceStore } from '../../../dist/server/devices/store.js';
import { readGreeting } from '../../../dist/transport/greet.js';
import { keyIdOf } from '../../../dist/transport/key-id.js';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import {
  clientCommand,
  defer,
  eventually,
  mountClient,
  run,
  shell,
  startServer,
  startSyscalls,
  statusOf,
  tempDir,
} from '../../support/index.mjs';
import { assertFails, netfs, sharing } from './rig.mjs';

describe('an invitation', { concurrency: 2 }, () => {
  test('gives a device its own key and settings, and logs and status name it', async (t) => {
    const rig = await sharing(t);
    const invitation = await rig.invite('laptop');
    assert.match(invitation, new RegExp(`^netfs://127\\.0\\.0\\.1:${rig.server.port}/1\\.[0-9a-f]{32}$`));
    assert.deepEqual(
      (await rig.list()).invitations.map(({ name }) => name),
      ['laptop'],
    );
    const laptop = await rig.join(invitation);
    assert.match(laptop.stdout, /as the device laptop/);
    const keyFile = join(laptop.home, 'settings/pi.key');
    assert.equal(statSync(keyFile).mode & 0o777, 0o600);
    assert.notEqual(readFileSync(keyFile, 'utf8'), readFileSync(rig.keyFile, 'utf8'));
    assert.deepEqual(readdirSync(laptop.path), []);
    assert.equal((await netfs('check', laptop.file)).status, 0);

    const client = await rig.mount(laptop);
    assert.equal(await shell('cat hello; touch new', { cwd: laptop.path }), 'text');
    assert.match(rig.server.output, /laptop \(127\.0\.0\.1\) connected/);
    assert.deepEqual(
      (await statusOf(rig.server)).clients.map(({ device }) => device),
      ['laptop'],
    );
    assert.match((await rig.tool('devices')).stdout, /laptop +connected from 127\.0\.0\.1/);
    const leftAt = Date.now();
    await client.stop();
    await eventually(async () => {
      const { devices, invitations } = await rig.list();
      assert.deepEqual([devices.length, devices[0].connected, invitations], [1, false, []]);
      assert.ok(Date.parse(devices[0].lastSeen) >= leftAt);
    });
    assert.ok(!rig.server.output.includes(invitation.slice(-32)));
  });

  test('works once, also when several race for it', async (t) => {
    const rig = await sharing(t);
    const invitation = await rig.invite('laptop');
    const results = await Promise.all([1, 2, 3, 4].map(() => rig.join(invitation)));
    const losers = results.filter(({ status }) => status !== 0);
    assert.equal(losers.length, 3);
    for (const loser of losers) {
      assertFails(loser, 1, /has been used or withdrawn.*netfs invite/);
      assert.deepEqual(readdirSync(loser.home), []);
    }
    assert.equal((await rig.list()).devices.length, 1);
    assertFails(await rig.tool('invite', 'laptop'), 1, /there is a device laptop already/);
  });

  test('expires after 15 minutes, and outlasts a restart before that', async (t) => {
    const rig = await sharing(t);
    const invitations = { fresh: await rig.invite('fresh'), old: await rig.invite('old') };
    await rig.server.stop();
    for (const name of readdirSync(rig.devices)) {
      const stored = JSON.parse(readFileSync(join(rig.devices, name), 'utf8'));
      const madeAt = new Date(Date.now() - (stored.name === 'old' ? 15 : 14) * 60_000);
      writeFileSync(join(rig.devices, name), JSON.stringify({ ...stored, madeAt }));
    }
    await rig.server.start();
    assertFails(await rig.join(invitations.old), 1, /has expired/);
    assert.equal((await rig.join(invitations.fresh)).status, 0);
  });

  test('is not spent by a join that cannot work', async (t) => {
    const rig = await sharing(t);
    const invitation = await rig.invite('laptop');
    for (const [taken, message] of [
      ['settings/pi.toml', /pi\.toml exists already/],
      ['settings/pi.key', /pi\.key exists already/],
      ['mnt/pi/mine', /would hide the files/],
      ['mnt', /cannot use .* as the mount point/],
    ]) {
      const home = tempDir(t);
      mkdirSync(join(home, taken, '..'), { recursive: true });
      writeFileSync(join(home, taken), 'mine');
      assertFails(await rig.join(invitation, home), 1, message);
      assert.equal(readFileSync(join(home, taken), 'utf8'), 'mine');
    }
    assertFails(await rig.join(invitation.slice(0, -1)), 2, /damaged or cut short/);
    assertFails(await rig.join(invitation.replace('/1.', '/2.')), 2, /Upgrade NetFS/);
    assertFails(await rig.join('pi.local'), 2, /starts with netfs:\/\//);
    assertFails(
      await rig.join(invitation.slice(0, -32) + '0'.repeat(32)),
      1,
      /does not know this invitation/,
    );
    assert.equal((await rig.join(invitation)).status, 0);
  });

  test('is used at whichever of its addresses answers, and may leave the name to the machine', async (t) => {
    const rig = await sharing(t);
    const secret = new DeviceStore(rig.devices).invite(null);
    const invitation = { addresses: ['::1', '127.0.0.9', '127.0.0.1'], port: rig.server.port, secret };
    assert.deepEqual(parseInvitation(formatInvitation(invitation)), invitation);
    const { stdout } = await rig.join(formatInvitation(invitation));
    assert.ok(stdout.startsWith(`Joined 127.0.0.1 as the device ${hostname()}.`), stdout);
  });

  test('needs a server with a key, and a name that is plain text', async (t) => {
    const root = tempDir(t);
    const { configFile } = await startServer(t, { root, config: { root } });
    assertFails(await netfs('invite', 'laptop', `--config=${configFile}`), 2, /need a server with a key/);
    assertFails(await netfs('invite', '../\x1b[2J', `--config=${configFile}`), 2, /a device's name has/);
  });
});

describe('revoking', { concurrency: 2 }, () => {
  test('shuts one device out at once and for good, and leaves the others and the shared key alone', async (t) => {
    const rig = await sharing(t);
    const [lost, kept] = [await rig.join(await rig.invite('lost')), await rig.join(await rig.invite('kept'))];
    const [lostClient, keptClient] = [await rig.mount(lost), await rig.mount(kept)];
    const shared = await mountClient(t, rig.server, { keyFile: rig.keyFile });
    const sys = await startSyscalls(t, lost.path);
    await TRY_LOCK.flock(sys, await sys.open('hello', 'O_RDWR'));

    assert.equal((await rig.tool('revoke', 'lost')).status, 0);
    assert.deepEqual((await statusOf(rig.server)).clients.map(({ device }) => device).sort(), ['kept', null]);
    await assert.rejects(shell('mkdir late', { cwd: lost.path }), /Input\/output error/);
    assert.ok(!existsSync(join(rig.server.root, 'late')));
    assert.match((await statusOf(lostClient)).linkProblem, /the device lost has been revoked/);
    for (const { path } of [kept, shared]) await shell('flock -w 5 hello touch hello', { cwd: path });
    assert.equal((await statusOf(keptClient)).reconnects, 0);
    assert.deepEqual(
      (await rig.list()).devices.map(({ name }) => name),
      ['kept'],
    );

    await lostClient.stop();
    await rig.server.stop();
    await rig.server.start();
    assertFails(await run(clientCommand, [`--config=${lost.file}`], { check: false }), 1, /has been revoked/);
    await shell('touch after', { cwd: kept.path });
    assertFails(await rig.tool('revoke', 'lost'), 1, /there is no device lost/);
  });

  test('works while the settings have a mistake', async (t) => {
    const rig = await sharing(t);
    const client = await rig.mount(await rig.join(await rig.invite('laptop')));
    writeFileSync(rig.server.configFile, 'root = ');
    assert.equal((await rig.tool('revoke', 'laptop')).status, 0);
    await eventually(async () => assert.match((await statusOf(client)).linkProblem, /revoked/));
  });

  test('cannot be got round by resuming a TLS session', async (t) => {
    const rig = await sharing(t);
    const { home } = await rig.join(await rig.invite('laptop'));
    const psk = readKey(join(home, 'settings/pi.key'));
    async function handshake(options) {
      const socket = net.connect(rig.server.port, '127.0.0.1');
      defer(t, () => socket.destroy());
      socket.write(encodeGreeting({ encrypted: true, verdict: 'accepted', route: 1 }));
      await readGreeting(socket);
      const ciphers = 'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256';
      return tls.connect({ socket, ciphers, checkServerIdentity: () => undefined, ...options }).resume();
    }
    const first = await handshake({ pskCallback: () => ({ psk, identity: `netfs-${keyIdOf(psk)}` }) });
    const [session] = await once(first, 'session');
    await rig.tool('revoke', 'laptop');
    // One ticket in a hundred happens to read as a key's name. It is then refused as a wrong key is.
    await assert.rejects(
      once(await handshake({ session }), 'secureConnect'),
      /handshake failure|illegal parameter|disconnected/,
    );
  });

  test('withdraws an invitation', async (t) => {
    const rig = await sharing(t);
    const invitation = await rig.invite('laptop');
    assert.equal((await rig.tool('revoke', 'laptop')).status, 0);
    assertFails(await rig.join(invitation), 1, /used or withdrawn/);
  });
});

// Users have such files, so never record them anew.
test('a recorded device still gets in, and a recorded revocation still holds', async (t) => {
  const rig = await sharing(t);
  cpSync(new URL('recorded', import.meta.url), rig.devices, { recursive: true });
  const [{ name, lastSeen, address }] = (await rig.list()).devices;
  assert.deepEqual([name, lastSeen, address], ['laptop', '2026-02-03T04:05:06.000Z', '192.0.2.7']);
  const doctorWith = (digit) => {
    const keyFile = join(tempDir(t), 'key');
    writeFileSync(keyFile, `netfs-key-1 ${digit.repeat(64)}\n`, { mode: 0o600 });
    return netfs('doctor', '--server=127.0.0.1', `--port=${rig.server.port}`, `--key-file=${keyFile}`);
  };
  assert.match((await doctorWith('1')).stdout, /ok +server/);
  assert.match((await doctorWith('2')).stdout, /FAIL +server .*the device phone has been revoked/);
});
