import { test } from 'node:test';
import { seedOr } from '../../support/index.mjs';
import { runStorm } from './storm.mjs';

test('60 seeded faults lose, repeat and reorder nothing', (t) =>
  runStorm(t, { faults: 60, seed: seedOr(1) }));
