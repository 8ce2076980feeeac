// A program on the server moves files while the mount is changing them.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { pollUntil, start, statusOf } from '../../support/index.mjs';
import { LIST, writingBack } from './rig.mjs';

const MOVER = `
import os, sys
print('moving', flush=True)
for count in range(10 ** 9):
    for name in os.listdir(sys.argv[1] + '/spool'):
        os.rename(f'{sys.argv[1]}/spool/{name}', f'{sys.argv[1]}/taken/{name}')
`;
const ROUNDS = 30;

/** Returns the names that it has made. */
async function fillSpool(t, { sys, mounted, onDisk }) {
  const mover = start(t, 'python3', ['-c', MOVER, onDisk()]);
  await pollUntil('the mover', () => mover.output.includes('moving'));
  const makers = {
    directory: (path) => sys.mkdir(path, 0o755),
    symlink: (path) => sys.symlink('target', path),
    link: (path) => sys.link(mounted('source'), path),
    fifo: (path) => sys.mknod(path, 'fifo', 0o644),
    file: (path) => sys.writeFile(path, 'text'),
  };
  const names = [];
  for (const [kind, make] of Object.entries(makers)) {
    for (let round = 0; round < ROUNDS; round++) {
      names.push(`${kind}-${round}`);
      await make(mounted(`spool/${names.at(-1)}`));
    }
  }
  return names.sort();
}

describe('what is moved on the server', { concurrency: 2 }, () => {
  for (const writesBack of [false, true]) {
    test(`as soon as it is made has been made all the same${writesBack ? ', with write-back' : ''}`, async (t) => {
      const script = 'mkdir spool taken; touch source';
      const flags = writesBack ? [] : ['--no-write-back'];
      const rig = await writingBack(t, script, { flags, link: { roundTripMs: 2 } });
      const names = await fillSpool(t, rig);
      assert.deepEqual(await rig.sync().then(({ status, stderr }) => [status, stderr]), [0, '']);
      await pollUntil('an empty spool', async () => (await rig.onServer('ls spool')) === '');
      assert.deepEqual((await rig.onServer('ls taken')).trim().split('\n').sort(), names);
      assert.equal(await rig.onServer('cat taken/file-*'), 'text'.repeat(ROUNDS));
      await pollUntil(
        'the mount to show it',
        async () => (await rig.onMount(LIST)) === (await rig.onServer(LIST)),
      );
    });
  }

  const ROTATIONS = {
    'a log': ['mv logs/log logs/log.1; touch logs/log', 'logs/log.1'],
    "a log's directory": ['mv logs old; mkdir logs', 'old/log'],
    'a log, to where the mount has never looked': ['mkdir -p far/away; mv logs/log far/away', 'far/away/log'],
  };
  for (const [what, [rotate, path]] of Object.entries(ROTATIONS)) {
    test(`goes on being written through its descriptor: ${what}`, async (t) => {
      const rig = await writingBack(t, 'mkdir logs; echo 0 > logs/log');
      const { sys, relay } = rig;
      const fd = await sys.open(rig.mounted('logs/log'), 'O_WRONLY|O_APPEND');
      await sys.write(fd, '1\n');
      await rig.sync();
      relay.stall();
      await sys.write(fd, '2\n');
      await rig.onServer(rotate);
      await sys.write(fd, '3\n');
      assert.equal((await rig.sync()).status, 0);
      await sys.write(fd, '4\n');
      await sys.close(fd);
      assert.equal((await rig.sync()).status, 0);
      assert.equal(await rig.onServer(`cat ${path}`), '0\n1\n2\n3\n4\n');
      await pollUntil(
        'its handles to be closed',
        async () => (await statusOf(rig.server)).clients[0].openFiles === 0,
      );
    });
  }

  test('gets the changes that were made for it meanwhile, unless they would overwrite a backup', async (t) => {
    const rig = await writingBack(
      t,
      'mkdir -p a/deep; for name in a/deep/file a/gone log saved; do echo 0 > $name; done',
    );
    await rig.withoutServer(`echo 1 > a/deep/file; for n in $(seq 100); do echo $n > a/deep/$n; done; rm a/gone
      echo 1 >> log; echo mine > saved`);
    await rig.onServer('mv a b; mv log log.1; mv saved saved~; echo theirs > saved');
    assert.equal((await rig.sync()).status, 1);
    assert.deepEqual(await rig.refused(), { saved: ['ESTALE', 'mine\n'] });
    const found = await rig.onServer('ls b; cat b/deep/file b/deep/100 log.1 saved~ saved');
    assert.equal(found, 'deep\n1\n100\n0\n1\n0\ntheirs\n');
  });
});
