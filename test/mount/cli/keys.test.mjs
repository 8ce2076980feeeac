import assert from 'node:assert/strict';
import { chmodSync, existsSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeKey, run, serverCommand, tempDir } from '../../support/index.mjs';
import { assertFailure, tool, writeTempFile } from './helpers.mjs';

const { readKey } = createRequire(import.meta.url)('../../../dist/config/key-file.js');

test('keygen writes a new private key each time', async (t) => {
  const [first, second] = [await makeKey(t), await makeKey(t)];
  assert.match(readFileSync(first, 'utf8'), /^netfs-key-1 [0-9a-f]{64}\n$/);
  assert.equal(statSync(first).mode & 0o777, 0o600);
  assert.notDeepEqual(readKey(first), readKey(second));
});

test('keygen replaces nothing and follows no symlink', async (t) => {
  const key = await makeKey(t);
  const before = readFileSync(key);
  assertFailure(await tool(['keygen', key]), 1, /it exists/);
  assert.deepEqual(readFileSync(key), before);

  const directory = tempDir(t);
  symlinkSync('target', join(directory, 'link'));
  assertFailure(await tool(['keygen', join(directory, 'link')]), 1, /it exists/);
  assert.ok(!existsSync(join(directory, 'target')));
  assertFailure(await tool(['keygen', join(directory, 'absent/key')]), 1, /directory does not exist/);
});

test('a key survives an editor, and a damaged one is named without being shown', (t) => {
  const digits = 'ab'.repeat(32);
  const read = (content) => readKey(writeTempFile(t, 'key', content, 0o600));
  assert.deepEqual(read(`\ufeffnetfs-key-1 ${digits}\r\n\r\n`), Buffer.alloc(32, 0xab));
  assert.throws(() => read(`netfs-key-1 ${digits.slice(2)}`), /is damaged: expected 64 hexadecimal digits/);
  assert.throws(() => read(`netfs-key-1 ${digits}c`), /is damaged/);
  assert.throws(() => read(`netfs-key-2 ${digits}`), /format 2.*Upgrade/);
  assert.throws(() => read(digits), /is not a NetFS key/);
  assert.throws(() => readKey('/dev/zero'), /is not a NetFS key/);
});

test('a key that others can read is refused, with a command that is safe to paste', async (t) => {
  const key = writeTempFile(t, "it's $(a) key", readFileSync(await makeKey(t)));
  chmodSync(key, 0o644);
  const result = await run(serverCommand, ['/nowhere', `--key-file=${key}`], { check: false });
  assertFailure(result, 2, /open to other users \(mode 644\)\. Run: chmod 600 /);
  await run('sh', ['-c', result.stderr.split('Run: ')[1]]);
  assert.equal(readKey(key).length, 32);
});

test('a key given in place of the settings is not printed', async (t) => {
  const result = await tool(['check', await makeKey(t)]);
  assertFailure(result, 2, /line 1/);
  assert.doesNotMatch(result.stderr, /[0-9a-f]{16}/);
});
