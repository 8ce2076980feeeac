// A client that sends any sketch it likes learns nothing of files that it may not read, and harms none.
import assert from 'node:assert/strict';
import { chownSync, mkdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { sketchOf } from '../../../dist/delta/sketching.js';
import { CONTROL } from '../../../dist/protocol/messages.js';
import { startWithDevices } from '../../support/devices.mjs';
import { needsRoot, seededRandom, startServer, tempDir, within } from '../../support/index.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';
import { batchOf, fileRef, outcomeOf } from '../guards/sample-requests.mjs';

const SECRET = seededRandom(1).bytes(2 ** 20);
const KNOWN = SECRET.subarray(0, 1000);
const NOBODY = 65534;

let serial = 0;
const uploadOf = (path, ...suggested) => ({
  serial: ++serial,
  path,
  suggestions: suggested.map(at),
  parts: sketchOf(KNOWN, 0),
});

async function outlookOf(client, upload) {
  // The server may be resting from its last search.
  for (let tries = 0; tries < 100; tries++) {
    const { verdict } = await client.call('probe', { upload });
    if (verdict.pauseMs === 0) return verdict.outlook;
    await sleep(verdict.pauseMs);
  }
  throw new Error('the server never searches');
}

const isFound = async (client, upload) => (await outlookOf(client, upload)) === 'good';

function sketchedWrite(path, upload, more) {
  const write = { kind: 'write', file: fileRef(at(path)), offset: 0, isAppend: false, data: Buffer.alloc(0) };
  return { upload, omitted: [KNOWN.length], ...batchOf(write), ...more };
}

test("a confined device's sketch matches only in its own directory", async (t) => {
  const { server, addDevice } = await startWithDevices(t);
  const path = (name) => join(server.root, name);
  for (const dir of ['home/own', 'home/empty', 'away']) mkdirSync(path(dir), { recursive: true });
  for (const file of ['home/own/big', 'away/big', 'big']) writeFileSync(path(file), SECRET);
  symlinkSync('../away', path('home/shortcut'));
  symlinkSync('../../away/big', path('home/empty/big'));
  const client = await addDevice('guest', { path: 'home' }).connect();
  assert.equal(await isFound(client, uploadOf('own/big.tmp')), true);
  assert.equal(await isFound(client, uploadOf('empty/new', 'own/big')), true);

  renameSync(path('home/own'), path('away/own'));
  for (const way of [
    'big',
    '../big',
    '../away/big',
    'away/big',
    path('away/big'),
    'shortcut/big',
    'empty/big',
    'own/big',
  ]) {
    assert.equal(await outlookOf(client, uploadOf(`${way}.tmp`, way)), 'hopeless', way);
    await outcomeOf(client.call('keep', { target: at(way), keep: true }));
    assert.equal(await outlookOf(client, uploadOf(way)), 'hopeless', way);
  }
});

test('a file that the server may only write is no source', needsRoot, async (t) => {
  const root = tempDir(t);
  chownSync(root, NOBODY, NOBODY);
  for (const [name, mode] of [
    ['readable', 0o600],
    ['secret', 0o200],
  ]) {
    mkdirSync(join(root, name));
    writeFileSync(join(root, name, 'big'), SECRET, { mode });
    for (const owned of [name, `${name}/big`]) chownSync(join(root, owned), NOBODY, NOBODY);
  }
  const client = await connectRaw(
    t,
    await startServer(t, { root, readWrite: true, flags: [`--user=${NOBODY}`] }),
  );
  for (const dir of ['readable', 'secret']) {
    await outcomeOf(client.call('keep', { target: at(`${dir}/big`), keep: true }));
    assert.equal(await isFound(client, uploadOf(`${dir}/big`, `${dir}/big`)), dir === 'readable');
    assert.equal(await isFound(client, uploadOf(`${dir}/big.tmp`)), dir === 'readable');
  }
});

test('a sketch that does not fit its batch is refused, and wrong data ends the session', async (t) => {
  const server = await startServer(t, { readWrite: true });
  const file = join(server.root, 'file');
  writeFileSync(file, 'before');
  const client = await connectRaw(t, server);
  const upload = uploadOf('file');
  const [part] = upload.parts;
  for (const more of [
    { omitted: [] },
    { omitted: [KNOWN.length + 1] },
    batchOf({ kind: 'unlink', at: { dir: fileRef(at('')), name: 'file' } }),
    { upload: { ...upload, parts: [{ ...part, length: 0 }, part] } },
    { upload: { ...upload, parts: Array(33).fill({ ...part, length: 32768 }) }, omitted: [33 * 32768] },
    { upload: { ...upload, suggestions: Array(5).fill(at('file')) } },
  ])
    assert.equal(
      await outcomeOf(client.call('sketchedChange', sketchedWrite('file', upload, more))),
      'EINVAL',
    );

  client.call('sketchedChange', sketchedWrite('file', upload)).catch(() => undefined);
  const request = client.lastId;
  const supplying = setInterval(
    () => client.send(CONTROL.supply, { request, isWithdrawn: false, data: Buffer.alloc(KNOWN.length) }),
    20,
  );
  await within(5000, 'the session to end', client.closed).finally(() => clearInterval(supplying));
  assert.equal(readFileSync(file, 'utf8'), 'before');
});
