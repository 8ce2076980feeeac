// The usual rig for tests of the network: a server, a relay, a mount through it and a process for system calls.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { defer } from './cleanup.mjs';
import { mountClient } from './client.mjs';
import { startSyscalls } from './syscalls.mjs';
import { startRelay } from './relay.mjs';
import { startServer } from './server.mjs';

/** A relay in front of `server` for as long as the scope lasts. */
export async function relayTo(scope, server, link = {}) {
  const relay = await startRelay({ targetPort: server.port, ...link });
  defer(scope, () => relay.close());
  return relay;
}

/**
 * `files` maps names to the text that they hold before the mount is made, `link` is for the relay
 * and `flags` and `clientEnv` for the client. Other options are the server's, which is writable by default.
 */
export async function relayedMount(scope, { files = {}, link, flags, clientEnv, ...serverOptions } = {}) {
  const server = await startServer(scope, { readWrite: true, ...serverOptions });
  const onDisk = (name = '') => join(server.root, name);
  for (const [name, text] of Object.entries(files)) writeFileSync(onDisk(name), text);
  const relay = await relayTo(scope, server, link);
  const mount = await mountClient(scope, relay, { keyFile: serverOptions.keyFile, flags, env: clientEnv });
  const sys = await startSyscalls(scope, '/');
  // A test that fails during an outage must not leave its unmount waiting.
  defer(scope, () => relay.resume());
  return { server, relay, mount, sys, onDisk, mounted: (name = '') => join(mount.path, name) };
}

/** Whether `promise` is still unsettled a little later. */
export function staysPending(promise, ms = 300) {
  const settled = () => false;
  return Promise.race([promise.then(settled, settled), sleep(ms, true)]);
}
