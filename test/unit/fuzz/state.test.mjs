// Damage never gives wrong bytes, or takes more than its own file with it.
import { test } from 'node:test';
import { fuzz } from './fuzz.mjs';
import { assertMet } from './outcomes.mjs';

const TARGETS = new URL('state-targets.mjs', import.meta.url);

test('.netfs-cluster', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'clusterDirectory', { rounds: 500 }), 'accepted', 'refused'));

test('netfs-block-1', async (t) =>
  assertMet(await fuzz(t, TARGETS, 'cachedBlocks', { rounds: 300 }), 'miss'));

test('fstab', async (t) => assertMet(await fuzz(t, TARGETS, 'fstab', { rounds: 5000 }), 'whole', 'partial'));
