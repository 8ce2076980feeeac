// Who may connect, and what an onlooker sees.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { GREETING_BYTES } from '../../../dist/protocol/greeting.js';
import { startSyscalls } from '../../support/syscalls.mjs';
import {
  clientCommand,
  eventually,
  makeKey,
  mountAt,
  mountClient,
  needsRoot,
  run,
  serverCommand,
  startServer,
  tempDir,
} from '../../support/index.mjs';
import { startTwoMachines } from '../../support/namespaces.mjs';
import { relayTo, relayedMount } from '../../support/relayed-mount.mjs';

const SECRET_NAME = 'a-telling-file-name';
const SECRET_TEXT = 'words that must stay private';
/** Reserved for documentation, so neither private nor anyone's. */
const PUBLIC_SUBNET = '203.0.113';

/** Gives the one line with which the client gave up. */
async function refusedMount(t, { port }, { host = '127.0.0.1', keyFile, prefix } = {}) {
  const path = tempDir(t);
  const args = [
    `--server=${host}`,
    `--port=${port}`,
    '-f',
    path,
    ...(keyFile ? [`--key-file=${keyFile}`] : []),
  ];
  const { status, stderr } = await run(clientCommand, args, { check: false, prefix, timeoutMs: 15_000 });
  assert.equal(status, 1, stderr);
  assert.equal(mountAt(path), undefined);
  assert.equal(stderr.trimEnd().split('\n').length, 1, stderr);
  return stderr;
}

const logs = (server, pattern) => eventually(() => assert.match(server.output, pattern));

function recorder() {
  const chunks = { up: [], down: [] };
  return {
    tap: (direction, chunk) => chunks[direction].push(chunk),
    recorded: (direction) => Buffer.concat(chunks[direction]),
  };
}

async function trafficOfAWriteAndARead(t, keyFile) {
  const { tap, recorded } = recorder();
  const files = { [SECRET_NAME]: SECRET_TEXT };
  const { sys, mounted } = await relayedMount(t, { keyFile, files, link: { tap } });
  await sys.listdir(mounted());
  await sys.writeFile(mounted(`${SECRET_NAME}-copy`), await sys.readFile(mounted(SECRET_NAME)));
  return ['up', 'down'].flatMap((direction) =>
    [SECRET_NAME, SECRET_TEXT].map((secret) => recorded(direction).includes(secret)),
  );
}

describe('keys', { concurrency: 2 }, () => {
  test('a wrong key is refused on both sides, and the right one still works', async (t) => {
    const keyFile = await makeKey(t);
    const server = await startServer(t, { keyFile });
    assert.match(await refusedMount(t, server, { keyFile: await makeKey(t) }), /refused the key/);
    await logs(server, /127\.0\.0\.1.*(wrong|different|differs).*key|127\.0\.0\.1.*key.*(wrong|differ)/);
    await mountClient(t, server, { keyFile });
  });

  test('a missing key is refused on both sides', async (t) => {
    const server = await startServer(t, { keyFile: await makeKey(t) });
    assert.match(await refusedMount(t, server), /requires a key.*--key-file/);
    await logs(server, /127\.0\.0\.1.*key/);
  });

  test('a client with a key says nothing more to a server without one', async (t) => {
    const { tap, recorded } = recorder();
    const server = await startServer(t);
    const relay = await relayTo(t, server, { tap });
    assert.match(await refusedMount(t, relay, { keyFile: await makeKey(t) }), /has no key/);
    assert.equal(recorded('up').length, GREETING_BYTES);
    await logs(server, /127\.0\.0\.1.*key/);
  });

  test('a mounted client does not fall back to plain text when it reconnects', async (t) => {
    const { relay, sys, mounted } = await relayedMount(t, {
      keyFile: await makeKey(t),
      flags: ['--timeout=2'],
    });
    const impostor = await startServer(t, { readWrite: true });
    writeFileSync(join(impostor.root, 'planted'), 'text');
    relay.targetPort = impostor.port;
    relay.cut();
    await assert.rejects(sys.writeFile(mounted(SECRET_NAME), SECRET_TEXT), { code: 'EIO' });
    assert.deepEqual(await sys.listdir(impostor.root), ['planted']);
    await logs(impostor, /127\.0\.0\.1.*key/);
  });

  test('names and contents are readable on the wire without a key, and not with one', async (t) => {
    assert.deepEqual(await trafficOfAWriteAndARead(t, undefined), [true, true, true, true]);
    assert.deepEqual(await trafficOfAWriteAndARead(t, await makeKey(t)), [false, false, false, false]);
  });

  test('a byte altered on the wire costs a reconnection, never wrong data', async (t) => {
    let alter = false;
    function tap(direction, chunk) {
      if (!alter || direction !== 'down' || chunk.length < 1000) return;
      chunk[chunk.length >> 1] ^= 1;
      alter = false;
    }
    const text = SECRET_TEXT.repeat(10_000);
    const { relay, sys, mounted } = await relayedMount(t, {
      keyFile: await makeKey(t),
      files: { file: text },
      link: { tap },
      flags: ['--compression=off'],
    });
    alter = true;
    assert.ok((await sys.readFile(mounted('file'))) === text);
    assert.equal(relay.counts().connections, 2);
  });

  test('allow keeps out an address that it does not list, even with the key', async (t) => {
    const keyFile = await makeKey(t);
    const server = await startServer(t, { keyFile, config: { allow: ['192.168.0.0/16'] } });
    assert.match(await refusedMount(t, server, { keyFile }), /does not allow/);
    await logs(server, /127\.0\.0\.1.*allow/);
    server.reload({ allow: ['192.168.0.0/16', '127.0.0.0/8'] });
    await logs(server, /reload/i);
    await mountClient(t, server, { keyFile });
  });

  test('a public address needs a key or a place in allow', needsRoot, async (t) => {
    const machines = await startTwoMachines(t, PUBLIC_SUBNET);
    const serve = (options) =>
      startServer(t, { listen: machines.server.address, prefix: machines.server.prefix, ...options });
    const client = { host: machines.server.address, prefix: machines.client.prefix };
    assert.match(await refusedMount(t, await serve(), client), /netfs keygen/);
    await mountClient(t, await serve({ flags: [`--allow=${PUBLIC_SUBNET}.0/24`] }), client);
    const keyFile = await makeKey(t);
    await mountClient(t, await serve({ keyFile }), { ...client, keyFile });
  });

  test(
    'without a key a home network may read, with a warning, and writing takes insecure',
    needsRoot,
    async (t) => {
      const machines = await startTwoMachines(t);
      const where = { listen: machines.server.address, prefix: machines.server.prefix };
      const client = { host: machines.server.address, prefix: machines.client.prefix };
      const sys = await startSyscalls(t, '/');

      const bare = await startServer(t, where);
      await logs(bare, /netfs keygen/);
      await assert.rejects(
        sys.mkdir(join(machines.client.root, (await mountClient(t, bare, client)).path, 'new')),
        { code: 'EROFS' },
      );

      const refusal = await run(serverCommand, [bare.root, '--read-write'], {
        prefix: where.prefix,
        check: false,
      });
      assert.equal(refusal.status, 2);
      assert.match(refusal.stderr, /netfs keygen.*insecure|insecure.*netfs keygen/s);

      const insecure = await startServer(t, { ...where, readWrite: true, flags: ['--insecure'] });
      await sys.mkdir(join(machines.client.root, (await mountClient(t, insecure, client)).path, 'new'));
      assert.deepEqual(await sys.listdir(insecure.root), ['new']);
    },
  );
});
