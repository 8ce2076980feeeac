// A tree that is larger than cacheSize comes back from the kernel's pages.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { eventually, seededRandom, shell, tempDir } from '../../support/index.mjs';
import { tappedMount, trafficOf } from './rig.mjs';

const FILES = 300;
const FILE_BYTES = 20_000;
const SUMS = 'cksum *';

async function treeThatWasRead(t) {
  const [root, random] = [tempDir(t), seededRandom(1)];
  for (let file = 0; file < FILES; file++) writeFileSync(join(root, `${file}`), random.bytes(FILE_BYTES));
  const rig = await tappedMount(t, { root, flags: ['--cache-size=2MiB'] });
  const isRight = async () =>
    assert.equal(await shell(SUMS, { cwd: rig.mounted() }), await shell(SUMS, { cwd: root }));
  await isRight();
  return { ...rig, isRight };
}

test('a second reading fetches nothing', async (t) => {
  const { relay, isRight } = await treeThatWasRead(t);
  const { down } = await trafficOf(relay, isRight);
  assert.ok(down < 2 * FILE_BYTES, `${down} bytes`);
});

test('a file that has changed is fetched, even with the same size and mtime', async (t) => {
  const { relay, onDisk, isRight } = await treeThatWasRead(t);
  const change = 'at=$(stat -c %y 1); printf other | dd of=1 conv=notrunc status=none; touch -d "$at" 1';
  await shell(change, { cwd: onDisk() });
  const { down } = await trafficOf(relay, () => eventually(isRight));
  assert.ok(down > FILE_BYTES && down < 5 * FILE_BYTES, `${down} bytes`);
});

test('files whose pages the kernel has dropped are fetched again, and together', async (t) => {
  const { mounted, requests, isRight } = await treeThatWasRead(t);
  await shell('for file in *; do dd if=$file iflag=nocache count=0 status=none; done', { cwd: mounted() });
  requests.length = 0;
  await isRight();
  assert.ok(requests.includes('fetch') && requests.length < FILES, `${requests.length} requests`);
});

test('an evicted file that is opened and then removed on the server keeps its content', async (t) => {
  const { sys, relay, mounted, onDisk } = await treeThatWasRead(t);
  const content = await sys.readFile(onDisk('0'));
  relay.stall();
  await sys.unlink(onDisk('0'));
  const fd = await sys.open(mounted('0'), 'O_RDONLY');
  relay.resume();
  await eventually(() => assert.rejects(sys.stat(mounted('0')), { code: 'ENOENT' }));
  assert.equal(await sys.pread(fd, FILE_BYTES, 0), content);
});
