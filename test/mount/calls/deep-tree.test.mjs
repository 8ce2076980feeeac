// A request carries its path, and so costs in proportion to its depth. Nothing else may.
import assert from 'node:assert/strict';
import { closeSync, fstatSync, openSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import {
  checkout,
  pollUntil,
  run,
  serveAndMount,
  shell,
  statusOf,
  tempDir,
  toolCommand,
  withLimits,
} from '../../support/index.mjs';

const require = createRequire(import.meta.url);
const DEPTH = 200;
const nest = (depth) => `python3 -c 'import os\nfor _ in range(${depth}): os.mkdir("d"); os.chdir("d")'`;
/** Each script, what it prints, and the most requests for each directory. */
const WORK = [
  [nest(DEPTH), '', 2],
  ['find d | wc -l', `${DEPTH}\n`, 2],
  ['du --inodes -s d', `${DEPTH}\td\n`, 2],
  ['rm -rf d; ls', '', 3],
];

describe('a deep tree', { concurrency: 2 }, () => {
  for (const flags of [[], ['--write-back']]) {
    test(`is climbed only for requests, ${flags.length > 0 ? 'with' : 'without'} write-back`, async (t) => {
      // No listing is renewed meanwhile.
      const env = withLimits({ watchedAgeMs: 60_000, renewalMs: 0 });
      const counter = JSON.stringify(join(checkout, 'test/support/count-steps-up.cjs'));
      const client = { flags, env: { ...env, NODE_OPTIONS: `${env.NODE_OPTIONS} --require=${counter}` } };
      const { mount } = await serveAndMount(t, { readWrite: true, env, client });
      const printed = () => mount.process.stdout.match(/(?<=steps up: )\d+(?=\n)/g) ?? [];
      async function counts() {
        const { length } = printed();
        mount.process.signal('SIGUSR2');
        const steps = Number(await pollUntil('the count', () => printed()[length]));
        const { requests, writeBack } = await statusOf(mount);
        return { steps, requests, changes: writeBack?.delivered ?? 0 };
      }
      for (const [script, output, mostRequests] of WORK) {
        const before = await counts();
        assert.equal(await shell(script, { cwd: mount.path, timeoutMs: 120_000 }), output);
        if (flags.length > 0) await run(toolCommand, ['sync', mount.path]);
        const after = await counts();
        const [steps, requests, changes] = Object.keys(after).map((name) => after[name] - before[name]);
        t.diagnostic(
          `${script.slice(0, 7)}: ${steps} steps up, ${requests} requests, ${changes} written back`,
        );
        assert.ok(requests <= mostRequests * DEPTH, `${script}: ${requests} requests`);
        assert.ok(steps <= (requests + changes + 100) * DEPTH, `${script}: ${steps} steps up`);
      }
    });
  }

  test('takes the server one call for each 4 KiB of a path, and bad names are still refused', async (t) => {
    const { Root } = require('../../../dist/server/disk/root.js');
    const dir = tempDir(t);
    await shell(`${nest(2100)}; ln -s d link`, { cwd: dir });
    const [root, rootFd] = [new Root(), openSync(dir)];
    t.after(() => closeSync(rootFd));
    function inodeAt(path) {
      const fd = root.openBelow(rootFd, path);
      const { ino } = fstatSync(fd);
      closeSync(fd);
      return ino;
    }
    assert.equal(inodeAt('d/d'), statSync(join(dir, 'd/d')).ino);
    const { mock } = t.mock.method(require('../../../dist/platform/files.js'), 'openBeneath');
    for (const [depth, calls] of [
      [2000, 1],
      [2048, 1],
      [2049, 2],
    ]) {
      mock.resetCalls();
      const ino = inodeAt(Array(depth).fill('d').join('/'));
      assert.equal(mock.callCount(), calls);
      assert.equal(
        await shell(`find d -mindepth ${depth - 1} -maxdepth ${depth - 1} -printf %i`, { cwd: dir }),
        `${ino}`,
      );
    }
    for (const path of ['..', 'd/..', 'd/../d', './d', 'd/.', '/d', 'd/', 'd//d', 'd\0/d'])
      assert.throws(() => inodeAt(path), { code: 'EINVAL' }, path);
    assert.throws(() => inodeAt(`d/${'n'.repeat(256)}/d`), { code: 'ENAMETOOLONG' });
    assert.throws(() => inodeAt('link/d'), { code: 'ELOOP' });
  });
});
