// A directory with more names than the cache may hold is read page by page.
import assert from 'node:assert/strict';
import { before, describe, test } from 'node:test';
import { eventually, shell, startServer, statusOf, suiteScope, tempDir } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';

/** The client holds 8,192 names of a directory, however small its cache is. */
const NAMES = 20_000;

describe('a huge directory', () => {
  const scope = suiteScope();
  let rig;
  before(async () => {
    const root = tempDir(scope);
    await shell(`mkdir huge; cd huge; seq ${NAMES} | xargs touch`, { cwd: root });
    rig = await relayedMount(scope, { root, flags: ['--cache-size=16MiB'] });
  });

  const isSameOnBoth = async (script) =>
    assert.equal(
      await shell(script, { cwd: rig.mounted(), timeoutMs: 120_000 }),
      await shell(script, { cwd: rig.onDisk() }),
    );

  /** All the names, with a call of `midway` after a quarter of them. */
  async function readInParts(midway) {
    const { sys, mounted } = rig;
    const fd = await sys.open(mounted('huge'), 'O_RDONLY|O_DIRECTORY');
    const names = [];
    let pending = midway;
    try {
      for (let part; (part = await sys.getdents(fd, 32_768)).length > 0;) {
        names.push(...part.map(({ name }) => name));
        if (pending && names.length > NAMES / 4) pending = void (await pending(fd, names));
      }
      return names;
    } finally {
      await sys.close(fd);
    }
  }

  test('lists as on the server, with attributes too, and leaves no listing open', async () => {
    await isSameOnBoth('ls -a huge | cksum');
    await isSameOnBoth("find huge -type f -printf '%p %i %s %T@\\n' | sort | cksum");
    await shell('ls -f huge | head -1', { cwd: rig.mounted(), check: false });
    await eventually(async () => assert.equal((await statusOf(rig.server)).clients[0].openFiles, 0));
  });

  test('answers for the latest names without the server, and still hears of changes to them', async () => {
    const names = (await readInParts()).slice(-2000);
    const requests = async () => (await statusOf(rig.mount)).requests;
    const before = await requests();
    for (const name of names.slice(0, 1000)) await rig.sys.lstat(rig.mounted(`huge/${name}`));
    const made = (await requests()) - before;
    assert.ok(made < 10, `${made} requests`);
    const [gone, grown, last] = names.slice(-3);
    await shell(`rm ${gone}; echo text > ${grown}; echo text > ${last}`, { cwd: rig.onDisk('huge') });
    await eventually(async () => assert.equal(await rig.sys.readFile(rig.mounted(`huge/${last}`)), 'text\n'));
    await isSameOnBoth(`cat huge/${grown}; test ! -e huge/${gone}`);
    await shell(`touch ${gone}`, { cwd: rig.onDisk('huge') });
  });

  test('can be read again from the start', async () => {
    const names = await readInParts((fd, soFar) => rig.sys.lseek(fd, (soFar.length = 0), 'SEEK_SET'));
    assert.equal(new Set(names).size, NAMES + 2);
    assert.equal(names.length, NAMES + 2);
  });

  test('gives each name once, though the server restarts meanwhile', async () => {
    const names = await readInParts(async () => {
      await rig.server.stop();
      rig.server = await startServer(scope, {
        root: rig.server.root,
        port: rig.server.port,
        readWrite: true,
      });
    });
    assert.equal(new Set(names).size, NAMES + 2);
    assert.equal(names.length, NAMES + 2);
  });

  test('shows changes from either side', async () => {
    await shell('touch huge/here; rm huge/1', { cwd: rig.mounted() });
    await shell('touch huge/there; rm huge/2; echo text > huge/3', { cwd: rig.onDisk() });
    await eventually(() => isSameOnBoth('ls huge | cksum; cat huge/3; test ! -e huge/2'));
  });
});
