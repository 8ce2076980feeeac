// A node that comes back must end with the same names as the others. These tests read each brick, because the
// volume shows only one of them.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { stopper } from '../../mount/moving/rig.mjs';
import { eventually, needsRoot, startSyscalls, suiteScope } from '../../support/index.mjs';
import { FAULTS, startServedCluster, untilSound } from './rig.mjs';

const CHANGES = {
  rename: { paths: ['from/one', 'to/one'], undo: 'mv to/one from/one', left: 'from/two to/one' },
  unlink: { paths: ['from/one'], undo: 'ln from/two from/one', left: 'from/two' },
  link: { paths: ['from/one', 'to/one'], undo: 'rm to/one', left: 'from/one from/two to/one' },
};

// A node that dies in the middle of a change may have sent it to the other bricks and not to its own. GlusterFS has
// no record of that. Each test makes that state by stopping the server after a change, and undoing it on the brick.
describe('a node that died with a change on the other bricks', needsRoot, () => {
  const scope = suiteScope();
  let rig, stop, mount, sys;
  before(async () => {
    stop = stopper(scope);
    rig = await startServedCluster(scope, { env: stop.env });
    mount = await rig.mount();
    sys = await startSyscalls(scope, mount.outside);
  });

  for (const [name, { paths, undo, left }] of Object.entries(CHANGES)) {
    test(`has the ${name} once it is healed`, async () => {
      const onBrick = (node, script) => node.shell(script, { cwd: join(node.brickPath, 'files', name) });
      const [kill, reboot] = FAULTS['a killed node'];
      await rig.cluster.nodes[0].shell(
        `mkdir -p ${name}/{from,to}; cd ${name}; touch from/one; ln from/one from/two`,
        { cwd: rig.root },
      );
      await eventually(() => sys.lstat(`${name}/from/two`));
      const node = await mount.nodeInUse();
      stop.arm('after', 'SIGSTOP');
      const made = sys[name](...paths.map((path) => join(name, path)));
      made.catch(() => {});
      await stop.untilStopped();
      await kill(node);
      await onBrick(node, undo);
      await made;
      await reboot(node);
      await untilSound(rig.cluster);
      for (const each of rig.cluster.nodes)
        assert.equal(await onBrick(each, 'find * -type f | sort | xargs'), `${left}\n`);
    });
  }
});

describe('a node that was away, once it is healed', needsRoot, () => {
  const scope = suiteScope();
  let cluster, root;
  before(async () => {
    const rig = await startServedCluster(scope);
    ({ cluster, root } = rig);
    const [kill, reboot] = FAULTS['a killed node'];
    await cluster.nodes[0].shell(
      `mkdir -p moved/{tree/inner,into,left,right} linked/{one,all,replaced} limit
       for dir in moved/{tree/inner,left,right}; do basename $dir > $dir/file; done
       for dir in linked/* limit; do echo old > $dir/a; ln $dir/a $dir/b; ln $dir/a $dir/c; done`,
      { cwd: root },
    );
    const away = cluster.nodes[2];
    await kill(away);
    const { machine, path } = await rig.mount(cluster.nodes.slice(0, 2));
    await machine.shell(
      `(cd moved; mv tree into; mv left spare; mv right left; mv spare right)
       (cd linked; rm one/a all/*; for name in a b; do echo new > draft; mv draft replaced/$name; done)
       rm limit/a limit/b`,
      { cwd: path, timeoutMs: 120_000 },
    );
    await reboot(away);
    await untilSound(cluster);
  });

  const contentsOnBricks = (directory) =>
    Promise.all(
      cluster.nodes.map(async (node) => {
        const cwd = join(node.brickPath, 'files', directory);
        return (await node.shell('grep -r . | sort | xargs', { cwd })).trim();
      }),
    );

  test('has the files of moved directories', async () => {
    for (const found of await contentsOnBricks('moved'))
      assert.equal(found, 'into/tree/inner/file:inner left/file:right right/file:left');
  });

  test('has the removals and replacements of hard links', async () => {
    for (const found of await contentsOnBricks('linked'))
      assert.equal(found, 'one/b:old one/c:old replaced/a:new replaced/b:new replaced/c:old');
  });

  // GlusterFS renames removed names aside, all to one place, and renaming a file onto itself does nothing.
  test('may keep one of two removed links, as docs/scaling.md says, until it is removed again', async () => {
    for (const found of await contentsOnBricks('limit')) assert.match(found, /^([ab]:old )?c:old$/);
    await cluster.nodes[0].shell('rm -f limit/a limit/b', { cwd: root });
    for (const found of await contentsOnBricks('limit')) assert.equal(found, 'c:old');
  });
});
