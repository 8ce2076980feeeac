import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { OPERATION_NAMES } from '../../../dist/protocol/operations.js';
import { relayedMount } from '../../support/relayed-mount.mjs';
import { requestTap } from '../../support/request-tap.mjs';

/** Source code, which shrinks to about a quarter. */
export const someText = () =>
  readFileSync(fileURLToPath(new URL('../../../node_modules/typescript/lib/typescript.js', import.meta.url)));

/** The bytes that cross the link in each direction while `work` runs. */
export async function trafficOf(relay, work) {
  const before = relay.counts();
  await work();
  const after = relay.counts();
  return { up: after.bytesUp - before.bytesUp, down: after.bytesDown - before.bytesDown };
}

/** As `relayedMount`, with the names of the client's `requests` so far. Bytes are as many as they seem. */
export async function tappedMount(t, { flags = [], link, ...options } = {}) {
  const requests = [];
  const tap = requestTap(({ type }) => OPERATION_NAMES.has(type) && requests.push(OPERATION_NAMES.get(type)));
  const rig = await relayedMount(t, {
    ...options,
    link: { ...link, tap },
    flags: ['--compression=off', ...flags],
  });
  return { ...rig, requests };
}
