import { test } from 'node:test';
import { assertSchedulesPass } from '../simulation/world.mjs';

test('50,000 further schedules of the simulation', () => assertSchedulesPass(2001, 52_000));
