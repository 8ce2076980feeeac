import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  clientCommand,
  defer,
  forceUnmountBeneath,
  makeKey,
  pollUntil,
  run,
  start,
  startServer,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';

export const netfs = (...args) => run(toolCommand, args, { check: false });

export async function sharing(t, settings = {}, options = {}) {
  const [root, keyFile] = [tempDir(t), await makeKey(t)];
  writeFileSync(join(root, 'hello'), 'text');
  const server = await startServer(t, {
    root,
    workers: 2,
    ...options,
    config: { root, keyFile, readWrite: true, ...settings },
  });
  const tool = (...args) => netfs(...args, `--config=${server.configFile}`);
  const rig = {
    server,
    keyFile,
    tool,
    devices: server.configFile.replace(/toml$/, 'devices'),
    invite: async (...args) => /netfs:\/\/\S+/.exec((await tool('invite', ...args)).stdout)[0],
    list: async () => JSON.parse((await tool('devices', '--json')).stdout),
    async join(invitation, home = tempDir(t), flags = []) {
      const [file, path] = [join(home, 'settings/pi.toml'), join(home, 'mnt/pi')];
      return { ...(await netfs('join', invitation, path, `--config=${file}`, ...flags)), home, file, path };
    },
    async mount({ file, path }, flags = ['--timeout=1']) {
      const client = start(t, clientCommand, ['-f', `--config=${file}`, ...flags]);
      defer(t, () => client.stop().finally(() => forceUnmountBeneath(path)));
      await pollUntil('the mount', () => client.output.includes('mounted '), { timeoutMs: 20_000 });
      return client;
    },
  };
  return rig;
}

export function assertFails({ status, stderr }, expectedStatus, message) {
  assert.match(stderr, /^netfs[^\n]*\n$/);
  assert.match(stderr, message);
  assert.equal(status, expectedStatus);
}
