// The local runs show that the cases describe a real disk; the others, that a mount behaves the same.
import assert from 'node:assert/strict';
import { chmodSync, chownSync } from 'node:fs';
import { join } from 'node:path';
import {
  account,
  eventually,
  mountClient,
  needsRoot,
  serveAndMount,
  tempDir,
  writesBack,
} from '../../support/index.mjs';
import { ALICE } from './posix/fixtures.mjs';
import * as locks from './posix/locks.mjs';
import { describeCases } from './posix/run-cases.mjs';
import { asServed } from './trees.mjs';

const isRoot = !needsRoot.skip;
const IDENTITY = { flags: ['--id-map=identity', '--allow-other'] };

function openDirectory(scope) {
  const directory = tempDir(scope);
  chmodSync(directory, 0o777);
  return directory;
}

const localDirectory = (scope) => ({ directory: openDirectory(scope), user: isRoot ? ALICE : undefined });

async function identityMount(scope) {
  const { server, mount } = await serveAndMount(scope, {
    root: openDirectory(scope),
    readWrite: true,
    client: IDENTITY,
  });
  async function verify(sys, name) {
    const tree = async (top) => asServed(await sys.snapshot(join(top, name)));
    // A mapping's pages, and with write-back any change, arrive after the last call has returned.
    await eventually(async () => assert.deepEqual(await tree(mount.path), await tree(server.root)), {
      timeoutMs: writesBack ? 10_000 : 500,
    });
  }
  return { server, directory: mount.path, user: ALICE, verify };
}

async function unprivilegedMount(scope) {
  const root = tempDir(scope);
  const [owner, user] = isRoot ? [account('daemon'), account('nobody')] : [];
  if (owner) chownSync(root, owner.uid, owner.gid);
  const client = { flags: user ? [`--user=${user.name}`, '--allow-other'] : [] };
  const { mount } = await serveAndMount(scope, { root, readWrite: true, client });
  return { directory: mount.path, user };
}

const everyGroup = { groups: ['anyUser', 'asRoot'], ...needsRoot };
const onlyLocks = { tables: { locks }, groups: ['anyUser'], ...needsRoot };

// These have no mount, so the run with write-back would only repeat them.
if (!writesBack) {
  describeCases('a local directory', { groups: ['anyUser'] }, localDirectory);
  describeCases(
    'a local directory, with several users',
    { groups: ['asRoot'], ...needsRoot },
    localDirectory,
  );
}
describeCases('a mount of an unprivileged server', { groups: ['anyUser'] }, unprivilegedMount);
describeCases('an identity mount of a root server', everyGroup, identityMount);

describeCases('a mount and a program on the server', onlyLocks, async (scope) => {
  const place = await identityMount(scope);
  return { ...place, peerDirectory: place.server.root };
});

describeCases('two mounts', onlyLocks, async (scope) => {
  const place = await identityMount(scope);
  return { ...place, peerDirectory: (await mountClient(scope, place.server, IDENTITY)).path };
});
