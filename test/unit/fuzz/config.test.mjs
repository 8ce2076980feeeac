// Damage gives a valid value, or a short error that names the file and holds no secret.
import { test } from 'node:test';
import { fuzz } from './fuzz.mjs';
import { assertMet } from './outcomes.mjs';

const TARGETS = new URL('config-targets.mjs', import.meta.url);

for (const role of ['server', 'client']) {
  test(`a ${role}'s settings`, async (t) =>
    assertMet(await fuzz(t, TARGETS, 'settingsFile', { role, rounds: 500 }), 'accepted', 'refused'));
}

test('settings that are very deep, long or odd', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'oddSettingsFile', { rounds: 10 }), 'refused'));

test('netfs-key-1', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'keyFile', { rounds: 1000 }), 'accepted', 'refused'));

test('invitation 1', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'invitation', { rounds: 2000 }), 'accepted', 'refused'));
