// Changes of which inotify says nothing at all show within the maximum age.
import assert from 'node:assert/strict';
import { linkSync, mkdtempSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../../dist/protocol/limits.js';
import { SOON } from '../mount/freshness/views.mjs';
import { defer, eventually, tempDir } from '../support/index.mjs';
import { relayedMount } from '../support/relayed-mount.mjs';

const UNTIL_TIMES_RELIABLE_MS = 62_000;
const WITHIN_THE_AGE = { timeoutMs: LIMITS.watchedAgeMs + 5000, intervalMs: 250 };

describe('the maximum age', { concurrency: true }, () => {
  test('a write through a mapping that stays open, to a page that is dirty already', async (t) => {
    const { sys, onDisk, mounted } = await relayedMount(t, { files: { file: 'old' } });
    const mapping = await sys.mmap(await sys.open(onDisk('file'), 'O_RDWR'), 3);
    await sys.store(mapping, 0, 'one');
    const held = await sys.open(mounted('file'), 'O_RDONLY');
    assert.equal(await sys.pread(held, 3, 0), 'one');
    await sys.store(mapping, 0, 'two');
    await eventually(async () => assert.equal(await sys.pread(held, 3, 0), 'two'), WITHIN_THE_AGE);
    assert.equal(await sys.readFile(mounted('file')), 'two');
  });

  test('a write through a hard link made elsewhere after the file was cached', async (t) => {
    const { sys, onDisk, mounted } = await relayedMount(t, { files: { file: 'old' } });
    assert.equal(await sys.readFile(mounted('file')), 'old');
    const outside = join(tempDir(t), 'link');
    linkSync(onDisk('file'), outside);
    writeFileSync(outside, 'new', { flag: 'r+' });
    await eventually(async () => assert.equal(await sys.readFile(mounted('file')), 'new'), WITHIN_THE_AGE);
  });

  test('a rewrite that keeps size and mtime, of an old file that is open and no longer watched', async (t) => {
    const { sys, onDisk, mounted } = await relayedMount(t);
    const write = (text) => {
      writeFileSync(onDisk('file'), text);
      utimesSync(onDisk('file'), 1e9, 1e9);
    };
    write('old');
    await sleep(UNTIL_TIMES_RELIABLE_MS);
    const held = await sys.open(mounted('file'), 'O_RDONLY');
    assert.equal(await sys.pread(held, 3, 0), 'old');
    await sleep(LIMITS.watchedAgeMs + 15_000);
    write('new');
    await eventually(async () => assert.equal(await sys.pread(held, 3, 0), 'new'), SOON);
  });

  test('a write through an old mapping on tmpfs, which moves no time', async (t) => {
    const root = mkdtempSync('/dev/shm/netfs-');
    defer(t, () => rmSync(root, { recursive: true }));
    const { sys, onDisk, mounted } = await relayedMount(t, { root, files: { file: 'old' } });
    const mapping = await sys.mmap(await sys.open(onDisk('file'), 'O_RDWR'), 3);
    await sys.store(mapping, 0, 'one');
    await sleep(UNTIL_TIMES_RELIABLE_MS);
    assert.equal(await sys.readFile(mounted('file')), 'one');
    await sys.store(mapping, 0, 'two');
    await eventually(async () => assert.equal(await sys.readFile(mounted('file')), 'two'), WITHIN_THE_AGE);
  });

  test('a change still shows at once on a mount that has been idle for longer than its leases', async (t) => {
    const { sys, onDisk, mounted } = await relayedMount(t, { files: { file: 'old' } });
    const held = await sys.open(mounted('file'), 'O_RDONLY');
    assert.equal(await sys.pread(held, 3, 0), 'old');
    await sleep(LIMITS.watchedAgeMs + 15_000);
    for (const text of ['one', 'two']) {
      writeFileSync(onDisk('file'), text, { flag: 'r+' });
      await eventually(async () => assert.equal(await sys.pread(held, 3, 0), text), SOON);
    }
  });
});
