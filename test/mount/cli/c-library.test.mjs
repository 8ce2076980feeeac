import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { checkout, run } from '../../support/index.mjs';

/** What Node 20's own builds need. */
const OLDEST_GLIBC_MINOR = 28;

test('every function that is bound at load is in glibc 2.28', async () => {
  const [libc] = /\/\S*\/libc\.so\.6/.exec(readFileSync('/proc/self/maps', 'utf8'));
  const { stdout: symbols } = await run('objdump', ['-T', libc]);
  const platform = join(checkout, 'src/platform');
  const source = readdirSync(platform)
    .filter((file) => file !== 'sqlite.ts')
    .map((file) => readFileSync(join(platform, file), 'utf8'))
    .join('');
  const names = [...source.matchAll(/(?:bind|libc\.func)\('[^'(]*?(\w+)\(/g)].map(([, name]) => name);
  assert.ok(names.length > 40);
  for (const name of names) {
    const versions = [...symbols.matchAll(new RegExp(`GLIBC_2\\.(\\d+)\\S* +${name}$`, 'gm'))];
    assert.ok(
      versions.some(([, minor]) => minor <= OLDEST_GLIBC_MINOR),
      name,
    );
  }
});
