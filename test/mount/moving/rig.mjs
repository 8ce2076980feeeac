import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import {
  makeKey,
  mountClient,
  pollUntil,
  startServer,
  startSyscalls,
  statusOf,
  tempDir,
} from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';

export const addressOf = ({ port }) => `127.0.0.1:${port}`;

/** A mount of the first of `places`, with the others as its `fallback`. */
export async function mountAny(t, [first, ...others], { flags = [], ...options } = {}) {
  const fallback = others.map((other) => `--fallback=${addressOf(other)}`);
  const mount = await mountClient(t, first, { ...options, flags: [...fallback, ...flags] });
  return Object.assign(mount, {
    at: (name = '') => join(mount.path, name),
    sys: await startSyscalls(t, '/'),
  });
}

export const untilAt = (mount, place) =>
  pollUntil(`the mount to be at ${addressOf(place)}`, async () => {
    const { link, address } = await statusOf(mount);
    return link === 'connected' && address === addressOf(place);
  });

/** `env` is for a server. After `arm`, its worker gets the signal 'before' or 'after' its next change. */
export function stopper(t) {
  const file = join(tempDir(t), 'order');
  const hook = fileURLToPath(new URL('../../support/stop-at-ledger.cjs', import.meta.url));
  return {
    env: { NODE_OPTIONS: `--require=${JSON.stringify(hook)}`, STOP_AT_LEDGER: file },
    arm: (moment, signal) => writeFileSync(file, JSON.stringify({ moment, signal })),
    untilStopped: () => pollUntil('the worker to stop', () => !existsSync(file)),
  };
}

/** Two servers of one local directory, each behind a relay and with a state directory of its own. */
export async function localCluster(t, { env, flags, ...options } = {}) {
  const [root, keyFile] = [tempDir(t), await makeKey(t)];
  const members = [];
  for (let count = 0; count < 2; count++) {
    const own = { XDG_STATE_HOME: tempDir(t), ...env };
    const server = await startServer(t, {
      root,
      keyFile,
      readWrite: true,
      flags: ['--cluster=team'],
      env: own,
      ...options,
    });
    members.push({ server, relay: await relayTo(t, server) });
  }
  const relays = members.map(({ relay }) => relay);
  const mount = await mountAny(t, relays, { keyFile, flags });
  const { address } = await statusOf(mount);
  const [used, other] = address === addressOf(relays[0]) ? members : members.reverse();
  return { root, keyFile, mount, used, other, sys: mount.sys, onDisk: (name) => join(root, name) };
}
