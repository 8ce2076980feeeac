// What the server pushes to a confined device, while a device with all rights watches the same directories.
import assert from 'node:assert/strict';
import { mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Feature } from '../../../dist/protocol/features.js';
import { NOTICES } from '../../../dist/protocol/messages.js';
import { startWithDevices } from '../../support/devices.mjs';
import { pollUntil } from '../../support/index.mjs';
import { at } from '../../support/raw-client.mjs';

const hello = { features: Feature.watchEvents | Feature.pinnedDirectories };
const hasHeardOf = ({ notices }, name) => notices.some(({ body }) => body.includes(name));
const resetsOf = ({ notices }) => notices.filter(({ type }) => type === NOTICES.reset.type).length;

async function watch(client, path) {
  const { dirAttr } = await client.call('list', { dir: at(path), cursor: 1, limit: 100 });
  assert.deepEqual(await client.call('pin', { dirs: [dirAttr], keep: true }), { watched: [true] });
}

/** The guest watches only `a/b` and what is in it, so no event tells that `a` is moved. */
async function watching(t) {
  const { server, addDevice } = await startWithDevices(t);
  const path = (name) => join(server.root, name);
  for (const dir of ['home/a/b', 'away']) mkdirSync(path(dir), { recursive: true });
  const guest = await addDevice('guest', { path: 'home' }).connect({ hello });
  const owner = await addDevice('owner').connect({ hello });
  await watch(guest, 'a/b');
  /** A survey is answered after the notices of all earlier changes, but events follow those. */
  const settle = async () => {
    for (let round = 0; round < 2; round++) await guest.call('survey', {});
  };
  writeFileSync(path('home/a/b/known'), '');
  await pollUntil('a notice', () => hasHeardOf(guest, 'known'));
  await settle();
  guest.notices.length = 0;
  return { path, guest, owner, settle };
}

for (const [what, from, to, now] of [
  ['it', 'home/a/b', 'away/b', 'away/b'],
  ['a directory above it', 'home/a', 'away/a', 'away/a/b'],
  ["the device's own directory", 'home', 'away/home', 'away/home/a/b'],
])
  for (const isFoundAgain of [false, true])
    test(`nothing is told of a directory once ${what} is moved out${isFoundAgain ? ', and another device uses it' : ''}`, async (t) => {
      const { path, guest, owner, settle } = await watching(t);
      renameSync(path(from), path(to));
      if (isFoundAgain) await watch(owner, now);
      for (const name of ['secret-1', 'secret-2']) {
        mkdirSync(path(`${now}/${name}`));
        await settle();
        writeFileSync(path(`${now}/${name}/secret-within`), '');
        writeFileSync(path(`${now}/known`), name);
        await settle();
      }
      assert.deepEqual([guest.notices.length, resetsOf(guest)], [1, 1]);
      assert.equal(hasHeardOf(owner, 'secret-within'), isFoundAgain);
    });

test('nor of a name that is made in one that is moved out and removed at once', async (t) => {
  const { path, guest, settle } = await watching(t);
  renameSync(path('home/a'), path('away/a'));
  writeFileSync(path('away/a/b/secret'), '');
  rmSync(path('away/a'), { recursive: true });
  await settle();
  assert.equal(hasHeardOf(guest, 'secret'), false);
});

test('the names in a tree that is removed inside are told', async (t) => {
  const { path, guest, settle } = await watching(t);
  rmSync(path('home/a'), { recursive: true });
  await settle();
  const types = guest.notices.filter(({ body }) => body.includes('known')).map(({ type }) => type);
  assert.deepEqual(types, [NOTICES.changes.type, NOTICES.events.type]);
});

test('a directory that is moved inside is told of by name, or the device is told to ask again', async (t) => {
  const { path, guest, settle } = await watching(t);
  renameSync(path('home/a'), path('home/c'));
  writeFileSync(path('home/c/b/first'), '');
  await settle();
  assert.equal(resetsOf(guest), 1);
  for (const dir of ['', 'c', 'c/b']) await watch(guest, dir);
  renameSync(path('home/c'), path('home/d'));
  writeFileSync(path('home/d/b/second'), '');
  await settle();
  assert.deepEqual([hasHeardOf(guest, 'second'), resetsOf(guest)], [true, 1]);
});

test('removing a tree costs the device no cache', async (t) => {
  const { guest, settle } = await watching(t);
  for (let round = 0; round < 30; round++) {
    await guest.call('mkdir', { dir: at('a'), name: 'dir', mode: 0o755 });
    await guest.call('symlink', { dir: at('a/dir'), name: 'link', link: 'target' });
    await guest.call('unlink', { dir: at('a/dir'), name: 'link' });
    await guest.call('rmdir', { dir: at('a'), name: 'dir' });
  }
  await settle();
  assert.equal(resetsOf(guest), 0);
});
