import { test } from 'node:test';
import { runModel } from '../mount/calls/model/run-model.mjs';
import { runRace } from '../mount/calls/model/run-race.mjs';
import { seedOr } from '../support/index.mjs';
import { relayTo } from '../support/relayed-mount.mjs';

const SHARED = { mounts: 2, serverWriter: true };
const RUNS = {
  'one mount': { turns: 20, stepsPerTurn: 500 },
  'one mount with a small cache': { turns: 6, stepsPerTurn: 500, clientFlags: ['--cache-size=1MiB'] },
  'one mount over a slow link': { turns: 5, stepsPerTurn: 300, roundTripMs: 4 },
  'two mounts and the server': { ...SHARED, turns: 150, stepsPerTurn: 10, hardLinks: false },
  'two mounts and the server, with hard links': { ...SHARED, turns: 30, stepsPerTurn: 30 },
  'two mounts and the server over a slow link': {
    ...SHARED,
    turns: 40,
    stepsPerTurn: 10,
    hardLinks: false,
    roundTripMs: 4,
  },
};
const SEEDS = new Set([101, 102].map(seedOr));

for (const [name, { roundTripMs, ...options }] of Object.entries(RUNS)) {
  for (const seed of SEEDS) {
    test(`${name}, seed ${seed}`, async (t) => {
      const throughLink = (server) => (roundTripMs ? relayTo(t, server, { roundTripMs }) : server);
      await runModel(t, { ...options, seed, throughLink });
    });
  }
}

for (const seed of SEEDS) {
  const race = { seed, rounds: 40, steps: 100 };
  test(`a race within one mount, seed ${seed}`, (t) => runRace(t, { ...race, mounts: 1 }));
  test(`a race of two mounts and the server, seed ${seed}`, (t) => runRace(t, { ...race, ...SHARED }));
}
