// Journalled changes from a client that does not keep the rules. They travel as a batch, and as an older client's steps.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { errorOfStatus } from '../../../dist/protocol/errors.js';
import { NO_FILE } from '../../../dist/protocol/changes.js';
import { changeOfStep } from '../../../dist/protocol/steps.js';
import { startServer, tempDir } from '../../support/index.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';

/** Each sends a journal's steps, and gives their outcomes. */
const OPERATIONS = {
  async deliver(client, request) {
    return (await client.call('deliver', request)).receipts;
  },
  async change(client, { journal, first, settled, steps }) {
    const entries = steps.map((step, index) => ({ number: first + index, change: changeOfStep(step) }));
    const { outcomes } = await client.call('change', { journal, settled, entries });
    return outcomes.map(({ status, error }) => ({ outcome: status, error }));
  },
};

async function rigFor(t, send) {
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
    const receipts = await send(client, { journal, first, settled, steps });
    return receipts.map(({ outcome, error }) => (error ? errorOfStatus(error).code : outcome));
  };
  return { outside, root, server, client, dir, step, journal, deliver };
}

for (const [name, send] of Object.entries(OPERATIONS)) {
  describe(`in ${name}`, () => {
    test('no step reaches outside the export', async (t) => {
      const { outside, client, dir, step, deliver } = await rigFor(t, send);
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
      if (name === 'deliver') await assert.rejects(deliver(7, 6, step('unlink', 'up')), { code: 'EINVAL' });
      assert.deepEqual(readdirSync(outside), ['export']);
      await assert.rejects(send(client, { journal: '../../escaped', first: 1, settled: 0, steps: [] }), {
        code: 'EINVAL',
      });
    });

    test('a step waits for the one before, happens once, and needs what it builds on', async (t) => {
      const { root, step, deliver } = await rigFor(t, send);
      const append = (after) =>
        step('append', 'file', { file: { ...NO_FILE, after }, data: Buffer.from('x') });
      if (name === 'deliver') assert.deepEqual(await deliver(2, 0, append(1)), []);
      else await assert.rejects(deliver(2, 0, append(1)), { code: 'EAGAIN' });
      assert.deepEqual(await deliver(1, 0, step('create', 'file'), append(1)), ['done', 'done']);
      assert.deepEqual(await deliver(2, 0, append(1), append(99), append(3)), [
        'done',
        'withheld',
        'withheld',
      ]);
      assert.equal(readFileSync(join(root, 'file'), 'utf8'), 'x');
      await assert.rejects(deliver(9000, 0, append(2)), { code: 'EINVAL' });
    });

    test('a step that arrives after its dead client was forgotten is not done again', async (t) => {
      const { root, server, client, step, journal, deliver } = await rigFor(t, send);
      await client.call('claim', { ledger: journal, epoch: 1, isNew: true });
      assert.deepEqual(await deliver(1, 0, step('create', 'file')), ['done']);
      rmSync(join(root, 'file'));
      await (await connectRaw(t, server)).call('forgetClient', { client: journal.slice(0, 8) });
      await assert.rejects(deliver(1, 0, step('create', 'file')));
      assert.deepEqual(readdirSync(root), ['up']);
    });
  });
}
