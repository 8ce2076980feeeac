// Like jest's, these watchers add a directory when they hear of it, and never look at what is in it by then.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { eventually, start } from '../../support/index.mjs';
import { untilWatched, watchedMount } from './rig.mjs';

const WATCHER = `
const fs = require('node:fs');
const watches = new Map();
function add(dir) {
  watches.set(dir, fs.watch(dir, (kind, name) => {
    const path = dir + '/' + name;
    const found = fs.lstatSync(path, { throwIfNoEntry: false });
    if (!found) {
      watches.get(path)?.close();
      watches.delete(path);
    } else if (found.isDirectory() && !watches.has(path)) add(path);
    if (kind === 'rename') console.log(found ? 'new' : 'gone', path);
  }));
}
process.argv.slice(1).forEach(add);
fs.readdirSync('.');`;

const fill = (dir) => `mkdir -p ${dir}; for n in $(seq 60); do echo $n > ${dir}/$n; done`;
const namesIn = (dir) => Array.from({ length: 60 }, (_, n) => `new ./${dir}/${n + 1}`);

async function watchTree(t, script, dirs) {
  const rig = await watchedMount(t, script);
  const watcher = start(t, 'node', ['-e', WATCHER, ...dirs], { cwd: rig.mount.path });
  await untilWatched(rig.mount, dirs.length);
  const unheard = (lines) => lines.filter((line) => !watcher.stdout.includes(`${line}\n`));
  return {
    rig,
    hears: (lines) => eventually(() => assert.deepEqual(unheard(lines), []), { timeoutMs: 60_000 }),
  };
}

describe('a watcher of a tree hears of every file', { concurrency: 2 }, () => {
  test('in a directory that is removed and made again', async (t) => {
    const { rig, hears } = await watchTree(t, 'mkdir d; touch d/old', ['.', './d']);
    await rig.onServer('rm -r d');
    await hears(['gone ./d']);
    await rig.onServer(fill('d'));
    await hears(namesIn('d'));
  });

  test('in a tree that was complete before the server watched it', async (t) => {
    const { rig, hears } = await watchTree(t, '', ['.']);
    const [worker] = rig.server.workerPids();
    process.kill(worker, 'SIGSTOP');
    await rig.onServer(`${fill('a')}; ${fill('a/b/c')}`).finally(() => process.kill(worker, 'SIGCONT'));
    await hears([...namesIn('a'), ...namesIn('a/b/c')]);
  });
});
