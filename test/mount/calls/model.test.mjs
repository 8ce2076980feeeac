import { test } from 'node:test';
import { seedOr } from '../../support/index.mjs';
import { runModel } from './model/run-model.mjs';
import { runRace } from './model/run-race.mjs';

const SHARED = { mounts: 2, serverWriter: true };

test('random operations on a mount match a local directory', async (t) => {
  await runModel(t, { seed: seedOr(1), turns: 6, stepsPerTurn: 300 });
});

test('random operations on a strict mount match a local directory', async (t) => {
  await runModel(t, { seed: seedOr(2), turns: 2, stepsPerTurn: 300, clientFlags: ['--consistency=strict'] });
});

// Hard links come separately: a change through one may take a second to show, which makes turns slow.
test('two mounts and a writer on the server match one local directory', async (t) => {
  await runModel(t, { ...SHARED, seed: seedOr(3), turns: 40, stepsPerTurn: 12, hardLinks: false });
});

test('two mounts and a writer on the server match one local directory, with hard links', async (t) => {
  await runModel(t, { ...SHARED, seed: seedOr(4), turns: 6, stepsPerTurn: 60 });
});

test('after racing each other, two mounts and the server show the same tree', async (t) => {
  await runRace(t, { ...SHARED, seed: seedOr(5), rounds: 4, steps: 100 });
});
