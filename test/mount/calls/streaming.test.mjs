import assert from 'node:assert/strict';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeKey, serveAndMount, shell } from '../../support/index.mjs';
import { peakMemoryBytes } from '../../support/process-usage.mjs';

const LIMIT_BYTES = 200e6;
const STREAMED_MIB = 600;

function assertPeaksWithinLimit(t, { server, mount }) {
  const processes = [
    ['client', mount.pid],
    ['supervisor', server.pid],
    ...server.workerPids().map((pid) => ['worker', pid]),
  ];
  for (const [role, pid] of processes) {
    const peak = peakMemoryBytes(pid);
    const report = `the ${role} peaked at ${Math.round(peak / 1e6)} MB`;
    t.diagnostic(report);
    assert.ok(peak < LIMIT_BYTES, report);
  }
}

for (const encrypted of [false, true]) {
  test(`streaming a large file ${encrypted ? 'with' : 'without'} a key keeps each process under 200 MB`, async (t) => {
    const pair = await serveAndMount(t, {
      readWrite: true,
      keyFile: encrypted ? await makeKey(t) : undefined,
    });
    const { server, mount } = pair;
    await shell(`truncate -s ${STREAMED_MIB}M sparse`, { cwd: server.root });

    await shell(`cmp -n ${STREAMED_MIB}M sparse /dev/zero`, { cwd: mount.path, timeoutMs: 300_000 });
    await shell(`dd if=/dev/zero of=written bs=1M count=${STREAMED_MIB}`, {
      cwd: mount.path,
      timeoutMs: 300_000,
    });

    assert.equal(statSync(join(server.root, 'written')).size, STREAMED_MIB * 2 ** 20);
    assertPeaksWithinLimit(t, pair);
  });
}
