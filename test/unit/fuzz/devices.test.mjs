// Damage never lets anybody in, or takes more than its own file with it.
import { test } from 'node:test';
import { fuzz } from './fuzz.mjs';
import { assertMet } from './outcomes.mjs';

const TARGETS = new URL('device-targets.mjs', import.meta.url);

test('netfs-device-1, for devices, revocations and invitations', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'deviceFiles', { rounds: 500 }), 'accepted', 'reported'));

test('netfs-seen-1', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'lastSeenFile', { rounds: 500 }), 'accepted', 'unknown'));
