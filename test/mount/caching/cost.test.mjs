// What one file costs, in counts that a busy machine hardly moves: the kernel's requests, the client's, and the server's
// system calls on files. The bounds leave room for more notices and smaller batches under load.
import assert from 'node:assert/strict';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { eventually, needsRoot, run, shell, start, tempDir, toolCommand } from '../../support/index.mjs';
import { tappedMount } from './rig.mjs';

const COUNTER = fileURLToPath(new URL('../../support/count-kernel-requests.cjs', import.meta.url));
const FILES = 300;
/** Calls that only wake or feed a thread vary with the load, and are left out. */
const FILE_CALLS = '%file,%stat,close,ioctl,flock,pread64,pwrite64,preadv2,getdents64';

const MAKE_TREE = `mkdir tree; for n in $(seq ${FILES}); do seq $n 1000 > tree/$n; done; tar -cf "$ARCHIVE" tree`;
const UNPACK = 'mkdir copy; tar -C copy -xf "$ARCHIVE" --no-same-owner';
const READ = 'find tree -type f -exec cat {} + > /dev/null';
const REMOVE = 'rm -r tree';

/** For each script in turn: the most kernel requests, requests to the server and system calls there, for each file. */
const BOUNDS = {
  'by default': [
    [],
    [UNPACK, 6.6, 3.2, 65],
    [READ, 4.2, 0.6, 15],
    [READ, 3.1, 0.1, 1],
    [REMOVE, 1.2, 1.1, 45],
  ],
  'with write-back': [['--write-back'], [UNPACK, 6.6, 1, 60], [REMOVE, 1.2, 0.4, 26]],
};

async function systemCallsDuring(t, pids, work) {
  const summary = join(tempDir(t), 'calls');
  const strace = start(t, 'strace', [
    '-f',
    '-c',
    '-U',
    'name,calls',
    '-e',
    FILE_CALLS,
    '-o',
    summary,
    '-p',
    pids.join(),
  ]);
  await eventually(() => assert.equal(strace.output.match(/attached/g)?.length, pids.length));
  await work();
  await strace.stop('SIGINT');
  return Number(/^total +(\d+)$/m.exec(readFileSync(summary, 'utf8'))[1]);
}

for (const [setting, [flags, ...steps]] of Object.entries(BOUNDS)) {
  test(`a file stays cheap ${setting}`, needsRoot, async (t) => {
    const [root, scratch] = [tempDir(t), tempDir(t)];
    const [env, log] = [{ ARCHIVE: join(scratch, 'tree.tar') }, join(scratch, 'requests')];
    await shell(`${MAKE_TREE}; touch -d '1 hour ago' . tree`, { cwd: root, env });
    writeFileSync(log, '');
    const clientEnv = { NODE_OPTIONS: `--require=${JSON.stringify(COUNTER)}`, KERNEL_REQUESTS: log };
    const { server, mounted, requests } = await tappedMount(t, { root, flags, clientEnv });
    for (const [script, ...bounds] of steps) {
      truncateSync(log);
      requests.length = 0;
      const calls = await systemCallsDuring(t, server.workerPids(), async () => {
        await shell(script, { cwd: mounted(), env });
        await run(toolCommand, ['sync', mounted()]);
      });
      const fromKernel = readFileSync(log, 'utf8').match(/^(?!forget|batchForget).+$/gm).length;
      const counts = [fromKernel, requests.length, calls].map((count) => count / FILES);
      const message = `${script}: ${counts.map((count) => count.toFixed(2)).join(', ')}`;
      t.diagnostic(message);
      assert.ok(
        counts.every((count, index) => count <= bounds[index]),
        message,
      );
    }
  });
}
