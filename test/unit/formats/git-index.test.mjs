// Compares indexes that the real git has written.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { stageTheSame } from '../../../dist/client/pins/git-index.js';
import { shell, tempDir } from '../../support/index.mjs';

for (const [version, hash] of [
  [2, 'sha1'],
  [4, 'sha1'],
  [2, 'sha256'],
])
  test(`only what an index stages counts: version ${version}, ${hash}`, async (t) => {
    const cwd = tempDir(t);
    const indexAfter = async (script) => {
      await shell(script, { cwd, env: { GIT_CONFIG_GLOBAL: '/dev/null' } });
      return readFileSync(join(cwd, '.git/index'));
    };
    let before =
      await indexAfter(`git init -q --object-format=${hash}; mkdir dir; echo 1 > dir/a; echo 2 > dir/b
      git add .; git update-index --index-version ${version}`);
    const refreshed = await indexAfter(
      'touch -d 2001-01-01 dir/*; git update-index --refresh; git write-tree',
    );
    assert.notDeepEqual(refreshed, before);
    assert.ok(stageTheSame(before, refreshed));
    for (let length = 0; length < before.length; length++)
      assert.ok(!stageTheSame(before, before.subarray(0, length)), `cut to ${length} bytes`);
    for (const change of [
      'echo 3 > dir/a; git add .',
      'git update-index --chmod=+x dir/b',
      'git mv dir/a dir/c',
      'touch new; git add -N new',
      'git update-index --split-index',
    ]) {
      const after = await indexAfter(change);
      assert.ok(!stageTheSame(before, after), change);
      before = after;
    }
  });
