// apt upgrades only to a higher number, and a peer's number is all that tells its release.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { RELEASES } from '../../system/releases/releases.mjs';
import { checkout, run } from '../../support/index.mjs';

const versionIn = (name) => JSON.parse(readFileSync(join(checkout, name), 'utf8')).version;
const version = versionIn('package.json');

for (const { commit } of RELEASES) {
  test(`the version is higher than that of release ${commit}`, async () => {
    const released = JSON.parse(
      (await run('git', ['show', `${commit}:package.json`], { cwd: checkout })).stdout,
    );
    assert.ok(
      version.localeCompare(released.version, 'en', { numeric: true }) > 0,
      `${released.version} has been released. Run: npm version --no-git-tag-version minor`,
    );
  });
}

test('the lock file has the same version', () => assert.equal(versionIn('package-lock.json'), version));
