// The operation that gives many small files at once.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { digestOf } from '../../../dist/protocol/digest.js';
import { LIMITS } from '../../../dist/protocol/limits.js';
import { AttrFlag } from '../../../dist/protocol/structs.js';
import { shell, startServer, tempDir } from '../../support/index.mjs';
import { at, connectRaw } from '../../support/raw-client.mjs';

async function serving(t, script) {
  const outside = tempDir(t);
  writeFileSync(join(outside, 'secret'), 'secret');
  await shell(`mkdir export; cd export; ${script}`, { cwd: outside });
  const client = await connectRaw(t, await startServer(t, { root: join(outside, 'export') }));
  const fetch = async (...files) => {
    const wanted = files.map((file) => (file.target ? file : { target: at(file), unless: '' }));
    return (await client.call('fetch', { files: wanted })).files;
  };
  return { fetch, textsOf: async (...paths) => (await fetch(...paths)).map((file) => file?.data.toString()) };
}

test('what cannot be given whole is left out, and the rest comes', async (t) => {
  const { textsOf } = await serving(
    t,
    'printf one > a; printf two > b; touch empty; mkdir dir; mkfifo fifo; ln -s ../secret link; ln -s .. up; truncate -s 1M large',
  );
  const leftOut = ['absent', 'dir', 'fifo', 'link', 'up/secret', '../secret', 'large'];
  assert.deepEqual(await textsOf('a', ...leftOut, 'empty', 'b'), [
    'one',
    ...leftOut.map(() => undefined),
    '',
    'two',
  ]);
});

test('files that are only on the disk come too', async (t) => {
  const { textsOf } = await serving(
    t,
    'printf one > a; printf two > b; sync b; dd if=b iflag=nocache count=0 status=none',
  );
  assert.deepEqual(await textsOf('a', 'b'), ['one', 'two']);
});

test('data that the client has is not sent', async (t) => {
  const { fetch } = await serving(t, 'printf one > a');
  const files = await fetch(
    ...['one', 'two'].map((text) => ({ target: at('a'), unless: digestOf(Buffer.from(text)) })),
  );
  assert.deepEqual(
    files.map(({ attr, data }) => [attr.flags & AttrFlag.sameData, data.toString()]),
    [
      [AttrFlag.sameData, ''],
      [0, 'one'],
    ],
  );
});

test('the files and the bytes of one request are limited', async (t) => {
  const { fetch } = await serving(t, `truncate -s ${LIMITS.readBytes / 2} half`);
  assert.deepEqual((await fetch('half', 'half', 'half')).map(Boolean), [true, true, false]);
  await assert.rejects(fetch(...Array(LIMITS.filesPerFetch + 1).fill('half')), { code: 'EINVAL' });
});
