import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { seedOr } from '../../support/index.mjs';
import { requestTap } from '../../support/request-tap.mjs';
import { MiB, SLOW_LINK, deltaMount } from './rig.mjs';

const EXERCISER = fileURLToPath(new URL('exerciser.py', import.meta.url));
const STEPS = Number(process.env.NETFS_ROUNDS ?? 1) * 60;

for (const [index, flags] of [[], ['--write-back']].entries())
  test(`random calls on a large file match a copy in memory ${flags}`, async (t) => {
    const types = new Set();
    const link = { ...SLOW_LINK, tap: requestTap(({ type }) => types.add(type)) };
    const rig = await deltaMount(t, { bytes: 4 * MiB, link, flags: ['--compression=off', ...flags] });
    await rig.here(`python3 -IS ${EXERCISER} f ${rig.server.root}/p/f ${seedOr(1) + index} ${STEPS}`, {
      timeoutMs: 1000 * STEPS,
    });
    assert.ok(types.has(OPERATIONS.sketch.code) && types.has(OPERATIONS.sketchedChange.code));
  });
