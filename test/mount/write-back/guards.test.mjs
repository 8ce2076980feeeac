// Journalled changes from a client that does not keep the rules. They travel as an older client's steps, in `deliver`.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { errorOfStatus } from '../../../dist/protocol/errors.js';
import { NO_FILE } from '../../../dist/protocol/changes.js';
import { startServer, tempDir } from '../../support/index.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';

async function rigFor(t) {
  const outside = tempDir(t);
  const root = join(outside, 'export');
  mkdirSync(root);
  symlinkSync('..', join(root, 'up'));
  const server = await startServer(t, { root, readWrite: true });
  const client = await connectRaw(t, server);
  const dir = { ...(await client.call('getattr', { target: at('') })).attr, after: 0 };
  const step = (kind, name, more) => ({
    kind,
    at: { path: '', dir, name },
    mode: 0o644,
    offset: 0,
    data: Buffer.alloc(0),
    ...more,
  });
  const journal = randomBytes(16).toString('latin1');
  const deliver = async (first, settled, ...steps) => {
    const { receipts } = await client.call('deliver', { journal, first, settled, steps });
    return receipts.map(({ outcome, error }) => (error ? errorOfStatus(error).code : outcome));
  };
  return { outside, root, server, client, dir, step, journal, deliver };
}

test('no step reaches outside the export', async (t) => {
  const { outside, client, dir, step, deliver } = await rigFor(t);
  const link = { ...(await client.call('lookup', { dir: at(''), name: 'up' })).attr, after: 0 };
  const escapes = [
    step('create', '../escaped'),
    step('mkdir', '', { at: { path: '..', dir, name: 'escaped' } }),
    step('create', '', { at: { path: 'up', dir: link, name: 'escaped' } }),
    step('write', 'up', { file: link, data: Buffer.from('text') }),
    step('rename', 'up', { file: link, to: { path: '', dir, name: '../escaped' } }),
    step('link', 'up', { file: link, to: { path: '', dir, name: '../escaped' } }),
  ];
  for (const [index, each] of escapes.entries())
    assert.match((await deliver(index + 1, index, each))[0], /^E/, each.kind);
  await assert.rejects(deliver(7, 6, step('unlink', 'up')), { code: 'EINVAL' });
  assert.deepEqual(readdirSync(outside), ['export']);
  await assert.rejects(client.call('deliver', { journal: '../../escaped', first: 1, steps: [] }), {
    code: 'EINVAL',
  });
});

test('a step waits for the one before, happens once, and needs what it builds on', async (t) => {
  const { root, step, deliver } = await rigFor(t);
  const append = (after) => step('append', 'file', { file: { ...NO_FILE, after }, data: Buffer.from('x') });
  assert.deepEqual(await deliver(2, 0, append(1)), []);
  assert.deepEqual(await deliver(1, 0, step('create', 'file'), append(1)), ['done', 'done']);
  assert.deepEqual(await deliver(2, 0, append(1), append(99), append(3)), ['done', 'withheld', 'withheld']);
  assert.equal(readFileSync(join(root, 'file'), 'utf8'), 'x');
  await assert.rejects(deliver(9000, 0, append(2)), { code: 'EINVAL' });
});

test('a step that arrives after its dead client was forgotten is not done again', async (t) => {
  const { root, server, client, step, journal, deliver } = await rigFor(t);
  await client.call('claim', { ledger: journal, epoch: 1, isNew: true });
  assert.deepEqual(await deliver(1, 0, step('create', 'file')), ['done']);
  rmSync(join(root, 'file'));
  await (await connectRaw(t, server)).call('forgetClient', { client: journal.slice(0, 8) });
  await assert.rejects(deliver(1, 0, step('create', 'file')));
  assert.deepEqual(readdirSync(root), ['up']);
});
