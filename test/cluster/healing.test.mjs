// A node that dies in the middle of a change may have sent it to the other bricks and not to its own. GlusterFS has
// no record of that. Each test makes that state by stopping the server after a change, and undoing it on the brick.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { stopper } from '../moving/rig.mjs';
import { eventually, needsRoot, startSyscalls, suiteScope } from '../support/index.mjs';
import { FAULTS, startServedCluster, untilSound } from './rig.mjs';

const CHANGES = {
  rename: { paths: ['from/one', 'to/one'], undo: 'mv to/one from/one', left: 'from/two to/one' },
  unlink: { paths: ['from/one'], undo: 'ln from/two from/one', left: 'from/two' },
  link: { paths: ['from/one', 'to/one'], undo: 'rm to/one', left: 'from/one from/two to/one' },
};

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
