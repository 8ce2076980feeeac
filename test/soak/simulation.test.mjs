import { test } from 'node:test';
import { assertSchedulesPass } from '../simulation/world.mjs';
import { WriteBackWorld } from '../simulation/write-back/world.mjs';

test('50,000 further schedules of the simulation', () => assertSchedulesPass(2001, 52_000));

test('30,000 further schedules with write-back', () => assertSchedulesPass(2001, 32_000, WriteBackWorld));
