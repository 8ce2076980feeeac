// Times changes through a NetFS cluster, and on a node's own mount of the same GlusterFS volume. It needs root,
// and the packages that `make test-cluster` installs.
import assert from 'node:assert/strict';
import { startServedCluster } from '../test/system/cluster/rig.mjs';
import { withScope } from '../test/support/cleanup.mjs';
import { duration, printTable } from './format.mjs';

const GIT = 'git -c user.name=Bench -c user.email=bench@example.org';

/** `count` runs on another node, and must print `expected`. */
const WORK = {
  '100 `mkdir`s': { run: 'mkdir $(seq 100)', count: 'ls | wc -l', expected: 100 },
  '100 small files': {
    run: 'for n in $(seq 100); do echo $n > $n; done',
    count: 'cat * | wc -l',
    expected: 100,
  },
  'write 64 MiB, with fsync': {
    run: 'dd if=/dev/urandom of=large bs=1M count=64 conv=fsync status=none',
    count: 'stat -c %s large',
    expected: 64 << 20,
  },
  '`git add` and `commit`': {
    prepare: 'git init -q --template=; echo text > file',
    run: `git add file; ${GIT} commit -qm first`,
    count: 'git rev-list --count HEAD',
    expected: 1,
  },
};

await withScope(async (scope) => {
  const { cluster, root, mount } = await startServedCluster(scope);
  const client = await mount();
  let directories = 0;
  async function timed(machine, top, { prepare = '', run, count, expected }) {
    const name = ++directories;
    await machine.shell(`mkdir ${top}/${name}; cd ${top}/${name}; ${prepare}`);
    const startedAt = performance.now();
    await machine.shell(`cd ${top}/${name}; ${run}`, { timeoutMs: 120_000 });
    const tookMs = performance.now() - startedAt;
    assert.equal(Number(await cluster.nodes[1].shell(`cd ${root}/${name}; ${count}`)), expected);
    return duration(tookMs);
  }
  const rows = [];
  for (const [title, work] of Object.entries(WORK))
    rows.push([
      title,
      await timed(client.machine, client.path, work),
      await timed(cluster.nodes[0], root, work),
    ]);
  printTable('Changes in a cluster', ['work', 'NetFS', 'GlusterFS alone'], rows);
});
