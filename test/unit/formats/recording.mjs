// Stored files that a release once wrote, for the tests that pin their formats.
import assert from 'node:assert/strict';
import { closeSync, cpSync, openSync } from 'node:fs';
import { OWN_DISK } from '../../../dist/server/disk/volume.js';
import { defer } from '../../support/cleanup.mjs';
import { tempDir } from '../../support/temp-dir.mjs';

/** Copies the folder `recorded` beside the test at `testUrl`, since opening these files may change them. */
export function copyOfRecording(scope, testUrl) {
  const copy = tempDir(scope);
  cpSync(new URL('recorded', testUrl), copy, { recursive: true });
  return copy;
}

/** Stands in for the scope of a server's disk job, with `path` as its directory of ledgers. */
export function diskScopeOn(scope, path) {
  const own = (fd) => {
    defer(scope, () => closeSync(fd));
    return fd;
  };
  const directory = own(openSync(path, 'r'));
  return { own, warn: assert.fail, volume: OWN_DISK, stateDirectory: () => directory };
}
