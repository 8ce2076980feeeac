// A server started by root does no file work as root unless it was asked to.
import assert from 'node:assert/strict';
import { chmodSync, chownSync, mkdirSync, readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { FileType, OpenFlag } from '../../../dist/protocol/structs.js';
import { account } from '../../support/accounts.mjs';
import { checkout, needsRoot, pollUntil, startServer, tempDir } from '../../support/index.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';
import { outcomeOf } from './sample-requests.mjs';

const ROOT = { uid: 0, gid: 0 };

function assertThreadsRunAs(pid, { uid, gid }) {
  for (const thread of readdirSync(`/proc/${pid}/task`)) {
    const status = readFileSync(`/proc/${pid}/task/${thread}/status`, 'utf8');
    const field = (name) => new RegExp(`^${name}:(.*)$`, 'm').exec(status)[1].trim().split(/\s+/);
    assert.deepEqual(field('Uid'), Array(4).fill(`${uid}`));
    assert.deepEqual(field('Gid'), Array(4).fill(`${gid}`));
    assert.ok(!field('Groups').includes('0'));
    assert.match(field('CapPrm')[0], /^0+$/);
  }
}

async function assertServesAs(t, server, user) {
  const client = await connectRaw(t, server);
  assertThreadsRunAs(server.workerPids()[0], user);
  const secret = at('secret');
  const refused = {
    EACCES: [
      ['open', { target: secret, flags: OpenFlag.read }],
      ['open', { target: secret, flags: OpenFlag.write | OpenFlag.reopen }],
      ['setattr', { target: secret, size: 0 }],
    ],
    EPERM: [
      ['setattr', { target: secret, mode: 0o666 }],
      ['setattr', { target: secret, uid: user.uid }],
      ['mknod', { name: 'device', mode: FileType.characterDevice | 0o666, rdev: 0x105, owner: ROOT }],
    ],
  };
  for (const [code, requests] of Object.entries(refused)) {
    for (const [name, request] of requests)
      assert.equal(await outcomeOf(client.call(name, request)), code, name);
  }
  await client.call('create', { name: 'made', handle: 1, flags: OpenFlag.write, mode: 0o755, owner: ROOT });
  assert.equal(statSync(join(server.root, 'made')).uid, user.uid);
  assert.equal(await outcomeOf(client.call('setattr', { target: at('made'), uid: 0 })), 'EPERM');
}

function rootWithSecret(t) {
  const root = tempDir(t);
  chmodSync(root, 0o777);
  writeFileSync(join(root, 'secret'), "root's own", { mode: 0o660 });
  return root;
}

describe('dropping root', needsRoot, () => {
  test('to the account that user names, also in a worker that replaces a dead one', async (t) => {
    const server = await startServer(t, {
      root: rootWithSecret(t),
      readWrite: true,
      flags: ['--user=nobody'],
    });
    await assertServesAs(t, server, account('nobody'));
    const [first] = server.workerPids();
    process.kill(first, 'SIGKILL');
    await pollUntil('another worker', () => server.workerPids().some((pid) => pid !== first));
    await assertServesAs(t, server, account('nobody'));
  });

  test('to an account that cannot reach NetFS itself', async (t) => {
    const home = tempDir(t);
    chmodSync(home, 0o700);
    mkdirSync(join(home, 'netfs'));
    const script = 'umount -a -l -c -i -t fuse.netfs; mount --bind "$0" "$1"; shift; exec "$@"';
    const server = await startServer(t, {
      root: rootWithSecret(t),
      readWrite: true,
      flags: ['--user=nobody'],
      prefix: ['unshare', '--mount', 'sh', '-c', script, checkout, join(home, 'netfs')],
      command: join(home, 'netfs/netfs_server'),
    });
    await assertServesAs(t, server, account('nobody'));
  });

  test('to the owner of the export by default', async (t) => {
    const [root, owner] = [rootWithSecret(t), account('daemon')];
    chownSync(root, owner.uid, owner.gid);
    await assertServesAs(t, await startServer(t, { root, readWrite: true }), owner);
  });
});
