// The disk cache by itself, on a real directory: damage, odd entries, power cuts and its memory.
import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { DiskCache } from '../../../dist/client/disk-cache/disk-cache.js';
import { fuzz } from '../../unit/fuzz/fuzz.mjs';
import { run, shell, tempDir } from '../../support/index.mjs';

/** Node warns of a descriptor that is collected, and a cache keeps its directory open for good. */
const opened = [];

const keyOf = (number) => number.toString(16).padStart(32, '0');
const blockOf = (number) => ({ data: Buffer.from(`block ${number}`), stamp: '1:2:3' });

/** A directory with so many blocks, as an earlier mount has left it. */
async function filled(t, count = 2) {
  const dir = tempDir(t);
  const warnings = [];
  const rig = {
    dir,
    warnings,
    blocks: join(dir, 'blocks-1'),
    async open(limit = 2 ** 30) {
      const cache = new DiskCache(dir, limit, { warn: (text) => warnings.push(text) });
      await cache.open();
      opened.push(cache);
      return cache;
    },
  };
  const first = await rig.open();
  for (let number = 0; number < count; number++) first.store(keyOf(number), blockOf(number));
  await first.flush();
  return rig;
}

const textOf = async (cache, number) => (await cache.load(keyOf(number)))?.data.toString();

async function assertStores(cache, number) {
  cache.store(keyOf(number), blockOf(number));
  await cache.flush();
  assert.deepEqual([await textOf(cache, number), cache.status.problem], [`block ${number}`, null]);
}

describe("in a block's place", () => {
  const ODD_ENTRIES = {
    'an empty file': ': > $NAME',
    'a file of zeros': 'truncate -s 200 $NAME',
    'a huge file': 'truncate -s 1T $NAME',
    'a directory': 'mkdir -p $NAME/inside',
    'a FIFO': 'mkfifo $NAME',
    'a symlink': 'ln -s ../precious $NAME',
    "a hard link to somebody's file": 'ln ../precious $NAME',
  };
  for (const [what, script] of Object.entries(ODD_ENTRIES)) {
    for (const when of ['before', 'after']) {
      test(`${what}, put there ${when} the start, is a miss that is reported, kept and replaced`, async (t) => {
        const { dir, blocks, warnings, open } = await filled(t);
        fs.writeFileSync(join(dir, 'precious'), 'precious');
        const running = when === 'after' && (await open());
        await shell(`rm $NAME; ${script}`, { cwd: blocks, env: { NAME: `${keyOf(0)}-4` } });
        const cache = running || (await open());
        assert.deepEqual([await textOf(cache, 0), await textOf(cache, 1)], [undefined, 'block 1']);
        await assertStores(cache, 0);
        assert.match(warnings.join('\n'), /^the disk cache in .* has damaged blocks \(1 so far.*$/);
        assert.equal(fs.readdirSync(blocks).filter((name) => name.includes('damaged')).length, 1);
        assert.equal(fs.readFileSync(join(dir, 'precious'), 'utf8'), 'precious');
      });
    }
  }
});

describe('the directory of blocks', () => {
  for (const [what, script] of Object.entries({ file: 'touch', FIFO: 'mkfifo', symlink: 'ln -s nowhere' })) {
    test(`is reported if it is a ${what}, and used again once that has gone`, async (t) => {
      const { dir, blocks, warnings, open } = await filled(t);
      await shell(`rm -r blocks-1; ${script} blocks-1`, { cwd: dir });
      const cache = await open();
      assert.match(cache.status.problem, /^cannot store data in .*blocks-1 are directories/);
      assert.deepEqual(warnings, [cache.status.problem]);
      fs.rmSync(blocks);
      for (let number = 1; number < 100; number++) cache.store(keyOf(number), blockOf(number));
      await assertStores(cache, 0);
    });
  }

  test("loses unfinished blocks and second files for a key, and keeps others' files uncounted", async (t) => {
    const { blocks, open } = await filled(t);
    const foreign = [`${keyOf(5)}-004`, `${keyOf(6)}-0`, 'notes\n'];
    for (const name of [...foreign, `${keyOf(7)}-4.0123abcd.new`]) fs.writeFileSync(join(blocks, name), '');
    fs.copyFileSync(join(blocks, `${keyOf(0)}-4`), join(blocks, `${keyOf(0)}-8`));
    const cache = await open();
    assert.equal(cache.status.bytes, 2 * 16 * 1024);
    assert.equal(await textOf(cache, 0), 'block 0');
    assert.equal(fs.readdirSync(blocks).filter((name) => !foreign.includes(name)).length, 2);
    assert.equal(fs.readdirSync(blocks).length, 2 + foreign.length);
  });

  test('fills only a few lines of the log when a power cut has emptied every block', async (t) => {
    const { blocks, warnings, open } = await filled(t, 120);
    await shell('truncate -s 0 *', { cwd: blocks });
    const cache = await open();
    for (let number = 0; number < 120; number++) assert.equal(await textOf(cache, number), undefined);
    assert.deepEqual(
      warnings.map((text) => /(\d+) so far/.exec(text)[1]),
      ['1', '10', '100'],
    );
    assert.deepEqual(fs.readdirSync(blocks), ['last-damaged']);
  });

  test('gives up the blocks that earlier mounts used longest ago', async (t) => {
    const { blocks, open } = await filled(t, 4);
    [3, 0, 1, 2].forEach((number, at) => fs.utimesSync(join(blocks, `${keyOf(number)}-4`), at, at));
    const cache = await open(4 * 16 * 1024);
    await textOf(cache, 3);
    for (const number of [4, 5]) await assertStores(cache, number);
    assert.deepEqual(
      fs.readdirSync(blocks).sort(),
      [2, 3, 4, 5].map((number) => `${keyOf(number)}-4`),
    );
  });
});

test('a spoiled block never gives other bytes or another stamp', async (t) => {
  const outcomes = await fuzz(t, new URL('fuzz-targets.mjs', import.meta.url).href, 'block');
  assert.ok(outcomes.damaged > 1000, JSON.stringify(outcomes));
});

test('a full cache of tiny files, with a disk that cannot keep up, takes little memory', async (t) => {
  const script = fileURLToPath(new URL('disk-cache-memory.mjs', import.meta.url));
  const { stdout } = await run(
    process.execPath,
    ['--expose-gc', script, tempDir(t, { parent: '/dev/shm' })],
    { timeoutMs: 120_000 },
  );
  t.diagnostic(stdout.trim());
  const { bytesPerBlock, backlogBytes } = JSON.parse(stdout);
  assert.ok(bytesPerBlock < 100 && backlogBytes < 16 * 2 ** 20, stdout);
});
