// Real watchers, each of which must react to changes made on the server.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { checkout, eventually, start } from '../../support/index.mjs';
import { untilWatched, watchedMount } from './rig.mjs';

const FILES = 'mkdir src; echo "export const n: number = 1;" > src/a.ts; echo first > log';
const library = (name) => JSON.stringify(join(checkout, 'node_modules', name));

/** `steps` are pairs of a script for the server, and what the program must then print. */
async function follows(t, [command, ...args], ready, steps) {
  const rig = await watchedMount(t, FILES);
  const program = start(t, command, args, { cwd: rig.mount.path, env: { LC_ALL: 'C' } });
  const patience = { timeoutMs: 60_000 };
  await eventually(() => assert.match(program.output, ready), patience);
  await untilWatched(rig.mount);
  for (const [script, reaction] of steps) {
    const { length } = program.stdout;
    await rig.onServer(script);
    await eventually(() => assert.match(program.stdout.slice(length), reaction, script), patience);
  }
}

const treeChanges = ([added, changed, removed]) => [
  ['echo text > src/new', new RegExp(`${added}.*src/new`)],
  ['echo more >> src/a.ts', new RegExp(`${changed}.*src/a.ts`)],
  ['echo saved > src/t; mv src/t log', new RegExp(`(${changed}|${added}).*log`)],
  ['mkdir src/deep', /deep/],
  ['echo text > src/deep/file', new RegExp(`${added}.*deep/file`)],
  ['rm src/new', new RegExp(`${removed}.*src/new`)],
];

describe('a program that watches', { concurrency: 2 }, () => {
  // tail polls on any FUSE file system, and uses inotify only where the type is one that it knows as local.
  test('tail -F', async (t) => {
    const rig = await watchedMount(t, FILES);
    const tail = start(t, 'tail', ['-F', 'log'], { cwd: rig.mount.path });
    await eventually(() => assert.equal(tail.stdout, 'first\n'));
    await rig.onServer('echo second >> log');
    await eventually(() => assert.equal(tail.stdout, 'first\nsecond\n'));
    await rig.onServer('mv log log.1; echo third > log');
    await eventually(() => assert.equal(tail.stdout, 'first\nsecond\nthird\n'), { timeoutMs: 20_000 });
  });

  test('chokidar', (t) => {
    const script = `require(${library('chokidar')}).watch('.', { ignoreInitial: true })
      .on('ready', () => console.log('ready')).on('all', (kind, path) => console.log(kind, path))`;
    return follows(t, ['node', '-e', script], /ready/, treeChanges(['add', 'change', 'unlink']));
  });

  test('@parcel/watcher', (t) => {
    const script = `require(${library('@parcel/watcher')}).subscribe(process.cwd(), (_, events) => {
      for (const { type, path } of events) console.log(type, path);
    }, { backend: 'inotify' }).then(() => console.log('ready'))`;
    return follows(t, ['node', '-e', script], /ready/, treeChanges(['create', 'update', 'delete']));
  });

  test('tsc --watch', (t) => {
    const flags = [
      '--watch',
      '--noEmit',
      '--preserveWatchOutput',
      '--lib',
      'es5',
      '--skipLibCheck',
      'src/a.ts',
    ];
    return follows(t, [join(checkout, 'node_modules/.bin/tsc'), ...flags], /Found 0 errors/, [
      ['sed -i s/1/true/ src/a.ts', /Found 1 error/],
      ['echo "export const n = 2;" > src/a.ts', /Found 0 errors/],
    ]);
  });

  test('gio monitor', (t) =>
    follows(t, ['stdbuf', '-oL', 'gio', 'monitor', '--dir=src'], /^/, [
      ['echo text > src/new', /new: created[^]*new: changes done/],
      ['mv src/new src/other', /new: renamed to .*other/],
      ['chmod 600 src/a.ts', /a.ts: attributes changed/],
      ['rm src/other', /other: deleted/],
    ]));
});
