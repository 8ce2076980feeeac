import assert from 'node:assert/strict';
import { test } from 'node:test';
import { mountClient, serveAndMount, shell, tempDir } from '../support/index.mjs';
import { peakMemoryBytes } from '../support/process-usage.mjs';

const CACHE_BYTES = 128 * 2 ** 20;
const timeoutMs = 240_000;

const makeTree = (name, directories, files, bytes) =>
  `for d in $(seq ${directories}); do mkdir -p ${name}/$d; (cd ${name}/$d; seq ${files} | xargs truncate -s ${bytes}); done`;

function assertWithinLimit(t, mount) {
  const peak = peakMemoryBytes(mount.pid);
  const report = `the client peaked at ${Math.round(peak / 1e6)} MB`;
  t.diagnostic(report);
  assert.ok(peak < CACHE_BYTES + 150e6, report);
}

test('walking far more than the cache holds keeps the client within cacheSize and 150 MB', async (t) => {
  const { server, mount } = await serveAndMount(t);
  await shell(`${makeTree('contents', 50, 100, 80_000)}; ${makeTree('names', 600, 500, 0)}`, {
    cwd: server.root,
    timeoutMs,
  });
  const onMount = async (script) => Number(await shell(script, { cwd: mount.path, timeoutMs }));

  // File contents and names live in different memory, so each must give way to the other.
  assert.equal(await onMount('find contents -type f -exec cat {} + | wc -c'), 50 * 100 * 80_000);
  assert.equal(await onMount('find names -type f -size 0 | wc -l'), 600 * 500);
  assert.equal(await onMount('find contents -type f -exec cat {} + | wc -c'), 50 * 100 * 80_000);
  assertWithinLimit(t, mount);
});

test('so does one directory of a million names', async (t) => {
  const root = tempDir(t, { parent: '/dev/shm' });
  await shell('seq -f entry-%.0f 1000000 | xargs touch', { cwd: root, timeoutMs });
  const { mount } = await serveAndMount(t, { root });
  for (const script of ['ls -f | grep -c entry', 'find -type f -size 0 | wc -l', 'ls -l | grep -c entry']) {
    const startedAt = Date.now();
    assert.equal(Number(await shell(script, { cwd: mount.path, timeoutMs })), 1_000_000);
    t.diagnostic(`${script}: ${Date.now() - startedAt} ms`);
  }
  assertWithinLimit(t, mount);
});

test('so do more tiny files than the disk cache holds, also after a restart with that cache full', async (t) => {
  const root = tempDir(t, { parent: '/dev/shm' });
  await shell(makeTree('tiny', 350, 500, 10), { cwd: root, timeoutMs });
  const client = { flags: [`--cache-dir=${tempDir(t)}`] };
  const readAll = async (mount) => {
    const script = 'ls -d tiny/* | xargs -P4 -I{} sh -c "cat {}/*" | wc -c';
    assert.equal(Number(await shell(script, { cwd: mount.path, timeoutMs: 4 * timeoutMs })), 350 * 500 * 10);
    assertWithinLimit(t, mount);
    await mount.unmount();
  };
  const { server, mount } = await serveAndMount(t, { root, client });
  await readAll(mount);
  await readAll(await mountClient(t, server, client));
});
