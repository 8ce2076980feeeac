// The operation that says whether directories are as a client last saw them.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { listingDigest } from '../../../dist/protocol/listing-digest.js';
import { shell, startServer, tempDir } from '../../support/index.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';

async function digestAt(client, path) {
  const request = { dir: at(path), cursor: 1, resume: false, limit: 100 };
  const { dirAttr, entries } = await client.call('list', request);
  return listingDigest(
    dirAttr,
    entries.map(({ name, attr }) => [name, attr]),
  );
}

const isSame = async (client, path, digest) =>
  (await client.call('survey', { files: [{ target: at(path), digest }] })).files[0].isSame;

test('a change in a directory shows, and one further down does not', async (t) => {
  const server = await startServer(t);
  const client = await connectRaw(t, server);
  const change = (script) => shell(`sleep 0.02; ${script}`, { cwd: server.root });
  await change('mkdir -p d/sub; echo one > d/f');
  for (const [script, staysSame] of [
    ['touch d/sub/new', true],
    ['touch -r d/f times; echo two > d/f; touch -r times d/f', false],
    ['chmod 600 d/f', false],
    ['mv d/f d/g', false],
    ['rm -r d', false],
  ]) {
    const digest = await digestAt(client, 'd');
    await change(script);
    assert.equal(await isSame(client, 'd', digest), staysSame, script);
  }
});

test('the right digest of a directory outside the export is not confirmed', async (t) => {
  const top = tempDir(t);
  await shell('mkdir export outside; touch outside/secret; ln -s ../outside export/link', { cwd: top });
  const digest = await digestAt(await connectRaw(t, await startServer(t, { root: top })), 'outside');
  const client = await connectRaw(t, await startServer(t, { root: join(top, 'export') }));
  for (const path of ['../outside', 'link', 'link/', join(top, 'outside')])
    assert.equal(await isSame(client, path, digest), false, path);
});
