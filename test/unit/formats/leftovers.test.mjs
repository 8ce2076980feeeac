import assert from 'node:assert/strict';
import { test } from 'node:test';
import { leftoversOf } from '../../../dist/cli/status/leftovers.js';

test('a damaged journal counts against a client that has just ended only if it is in its stateDir', () => {
  const all = ['/state/own', '/state/other'].map((stateDir) => ({ mountPoint: null, stateDir }));
  const placesFor = (earlier) => leftoversOf('/mnt', undefined, all, earlier).map(({ stateDir }) => stateDir);
  assert.deepEqual(placesFor({ state: { directory: '/state/own' } }), ['/state/own']);
  assert.deepEqual(placesFor(undefined), ['/state/own', '/state/other']);
});
