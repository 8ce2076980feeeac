import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { LIMITS } from '../../dist/protocol/limits.js';
import { runStorm } from '../mount/faults/storm.mjs';
import { startSyscalls } from '../support/syscalls.mjs';
import { TRY_LOCK } from '../support/file-calls.mjs';
import { eventually, seedOr } from '../support/index.mjs';
import { openPaths } from '../support/process-usage.mjs';
import { relayedMount } from '../support/relayed-mount.mjs';

describe('long faults', { concurrency: true }, () => {
  test('1,000 seeded faults lose and repeat nothing', (t) => runStorm(t, { faults: 1000, seed: seedOr(2) }));

  test('a vanished client loses its locks after the grace time but not its files, and is told', async (t) => {
    const { server, relay, sys, onDisk, mounted } = await relayedMount(t, { files: { plain: '' } });
    const locked = await sys.open(mounted('locked'), 'O_WRONLY|O_CREAT');
    const plain = await sys.open(mounted('plain'), 'O_RDWR');
    await TRY_LOCK.flock(sys, locked);
    await sys.fsync(plain);
    const heldFiles = () =>
      server
        .workerPids()
        .flatMap(openPaths)
        .filter((path) => path.startsWith(`${server.root}/`));
    assert.ok(heldFiles().includes(onDisk('plain')));

    const rival = await startSyscalls(t, '/');
    const rivalFd = await rival.open(onDisk('locked'), 'O_RDONLY');
    const start = performance.now();
    relay.refuse();
    relay.abandon();
    const timeoutMs = LIMITS.serverSilenceMs + LIMITS.graceMs + 10_000;
    await eventually(() => TRY_LOCK.flock(rival, rivalFd), { timeoutMs, intervalMs: 250 });
    assert.ok(performance.now() - start >= LIMITS.graceMs);
    assert.ok(heldFiles().includes(onDisk('plain')));

    relay.resume();
    await eventually(() => sys.writeFile(mounted('healed'), ''), { timeoutMs: 20_000 });
    await assert.rejects(
      sys.write(locked, 'text').then(() => sys.fsync(locked)),
      { code: 'EIO' },
    );
    await sys.write(plain, 'text');
    await sys.close(plain);
    assert.equal(readFileSync(onDisk('plain'), 'utf8'), 'text');
  });
});
