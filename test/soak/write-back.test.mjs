import { describe, test } from 'node:test';
import { seedOr } from '../support/index.mjs';
import { runStorm } from '../mount/write-back/storm.mjs';

describe('10,000 faults with write-back lose, repeat and reorder nothing', { concurrency: true }, () => {
  for (const part of [1, 2, 3, 4])
    test(`part ${part}`, (t) => runStorm(t, { faults: 2500, seed: `${seedOr(2)}/${part}`, linkShare: 4 }));
});
