import { test } from 'node:test';
import { seedOr } from '../../support/index.mjs';
import { runStorm } from './storm.mjs';

test('40 seeded faults lose and repeat nothing', (t) => runStorm(t, { faults: 40, seed: seedOr(1) }));
