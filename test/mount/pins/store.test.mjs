// The pins' stored files: after a power cut, damaged, and as a release has written them.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { mountExt4 } from '../../support/disks.mjs';
import { freePort, mountClient, needsRoot, run, shell, tempDir } from '../../support/index.mjs';
import { pinnedMount } from './rig.mjs';

const storeOf = ({ stateDir }) => join(stateDir, 'pins', readdirSync(join(stateDir, 'pins'))[0]);

function spoil(path, text) {
  const bytes = readFileSync(path);
  assert.ok(bytes.includes(text));
  bytes[bytes.indexOf(text)] ^= 1;
  writeFileSync(path, bytes);
}

describe('a pin store', { concurrency: 3 }, () => {
  test('keeps what was synced through a power cut, and delivers it', needsRoot, async (t) => {
    const home = join(tempDir(t), 'disk');
    const disk = await mountExt4(t, home);
    const rig = await pinnedMount(t, {
      prepare: 'git init -q; head -c 1M /dev/urandom > large; git add .; git commit -qm one',
      stateDir: join(home, 'state'),
      cacheDir: join(home, 'cache'),
    });
    await rig.leave();
    await rig.here(`echo more >> large; git commit -qam two
      sqlite3 db 'create table t (x); insert into t values (1)'; sync .`);
    const expected = await rig.treeHere();
    await rig.here('echo last > last; sync last');
    await disk.cutPower(() => rig.kill());
    await rig.mountAgain();
    assert.equal(await rig.here('cat last; rm last'), 'last\n');
    assert.equal(await rig.treeHere(), expected);
    assert.equal((await rig.comeBack()).status, 0);
    assert.equal(await rig.treeThere(), expected);
  });

  test('never gives damaged data, and fetches it again', async (t) => {
    const rig = await pinnedMount(t, { prepare: 'echo precious words > f; echo other > g' });
    await rig.leave();
    await rig.mount.unmount();
    const data = join(rig.cacheDir, 'pinned-1');
    spoil(join(data, readdirSync(data).sort()[0]), 'precious words');
    await rig.mountAgain();
    assert.equal(await rig.here('cat f g 2>&1 || true'), 'cat: f: No route to host\nother\n');
    assert.equal((await rig.status()).pinning.pins[0].complete, false);
    await rig.comeBack();
    await rig.assertConverged();
  });

  test('delivers no damaged data, and says so', async (t) => {
    const rig = await pinnedMount(t, { prepare: 'echo old > f' });
    await rig.leave();
    await rig.here('echo precious words > f; echo other > g; echo one > h; echo appended words >> h');
    await rig.mount.unmount();
    for (const text of ['precious words', 'appended words']) spoil(join(storeOf(rig), 'pins.db'), text);
    await rig.mountAgain();
    assert.equal((await rig.comeBack()).status, 1);
    assert.equal(await rig.there('ls; cat f g'), 'f\ng\nold\nother\n');
    assert.deepEqual((await rig.conflicts()).map(({ path }) => path).sort(), [
      join(rig.path, 'p/f'),
      join(rig.path, 'p/h'),
    ]);
  });

  test('that cannot be opened is named and left alone, and still counts as undelivered', async (t) => {
    const rig = await pinnedMount(t);
    await rig.leave();
    await rig.here('echo text > f');
    await rig.mount.unmount();
    const file = join(storeOf(rig), 'pins.db');
    spoil(file, 'SQLite format');
    const spoiled = readFileSync(file);
    rig.relay.resume();
    await rig.mountAgain();
    assert.ok(rig.mount.process.output.includes(`cannot open the pins in ${storeOf(rig)}`));
    const sync = await rig.netfs(['sync', rig.path]);
    assert.ok(sync.stderr.includes(storeOf(rig)), sync.stderr);
    assert.equal(sync.status, 1);
    assert.deepEqual(readFileSync(file), spoiled);
  });

  test('of netfs-pins-1 opens whole', async (t) => {
    const [stateDir, cacheDir, path, port] = [tempDir(t), tempDir(t), tempDir(t), await freePort()];
    const id = '0'.repeat(32);
    const [store, data] = [join(stateDir, 'pins', id), join(cacheDir, 'pinned-1')];
    const recorded = (name) => readFileSync(new URL(`recorded/${name}`, import.meta.url), 'utf8');
    for (const directory of [store, data]) mkdirSync(directory, { recursive: true, mode: 0o700 });
    for (const [name, file] of [
      ['pins.sql', join(store, 'pins.db')],
      ['data.sql', join(data, `${id}.db`)],
    ])
      await run('sqlite3', [file, recorded(name)]);
    writeFileSync(
      join(store, 'label'),
      JSON.stringify({ ...JSON.parse(recorded('label')), port, mountPoint: path }),
    );
    await mountClient(t, { port }, { path, flags: [`--state-dir=${stateDir}`, `--cache-dir=${cacheDir}`] });
    const show = `cd p; find . -mindepth 1 -printf '%p %y %m %l\\n' | LC_ALL=C sort; cat kept edited new moved/f
      getfattr --only-values -n user.note kept`;
    assert.equal(
      await shell(show, { cwd: path }),
      './edited f 644 \n./kept f 600 \n./link l 777 kept\n./moved d 755 \n./moved/f f 644 \n./new f 644 \n' +
        'kept\nold\nmore\nnew\ninside\nvalue',
    );
  });
});
