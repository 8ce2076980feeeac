// The kernel keeps the listing of a warm directory, and must still show every change.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, statSync, truncateSync, unlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { eventually, shell, suiteScope, tempDir } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';

const COUNTER = fileURLToPath(new URL('../../support/count-kernel-requests.cjs', import.meta.url));
const NAMES = Array.from({ length: 400 }, (_, index) => `file-${index}`).sort();

describe('a listing that the kernel keeps', () => {
  const scope = suiteScope();
  let rig, log;
  before(async () => {
    log = join(tempDir(scope), 'requests');
    const clientEnv = { NODE_OPTIONS: `--require=${JSON.stringify(COUNTER)}`, KERNEL_REQUESTS: log };
    rig = await relayedMount(scope, { clientEnv });
  });

  async function warmDirectory(name) {
    mkdirSync(rig.onDisk(name));
    for (const file of NAMES) writeFileSync(rig.onDisk(`${name}/${file}`), '');
    await eventually(async () => {
      truncateSync(log);
      assert.deepEqual(await rig.sys.listdir(rig.mounted(name)), NAMES);
      assert.doesNotMatch(readFileSync(log, 'utf8'), /readdirplus/);
    });
    return rig.mounted(name);
  }

  async function readOn(fd) {
    const names = [];
    for (let part; (part = await rig.sys.getdents(fd, 4096)).length > 0;)
      names.push(...part.map(({ name }) => name));
    return names.filter((name) => !name.startsWith('.'));
  }

  test('costs only an open and a close, also with the attributes of every file', async () => {
    const dir = await warmDirectory('counted');
    await rig.sys.stat(dir);
    truncateSync(log);
    for (const name of await rig.sys.listdir(dir)) await rig.sys.lstat(join(dir, name));
    await rig.sys.stat(dir);
    // The kernel sends a release in the background, so the one before may have come late.
    await eventually(() => assert.match(readFileSync(log, 'utf8'), /^(releasedir\n)?opendir\nreleasedir\n$/));
  });

  test('shows a change that leaves the time of the directory as it was', async () => {
    const dir = await warmDirectory('same-time');
    const fd = await rig.sys.open(dir, 'O_RDONLY|O_DIRECTORY');
    await readOn(fd);
    await shell('touch -r same-time time; touch same-time/new; touch -r time same-time', {
      cwd: rig.onDisk(),
    });
    await eventually(async () => assert.ok((await rig.sys.listdir(dir)).includes('new')));
    await eventually(async () => {
      await rig.sys.lseek(fd, 0, 'SEEK_SET');
      assert.ok((await readOn(fd)).includes('new'));
    });
    await rig.sys.close(fd);
  });

  test('gives each lasting name once to a reader, while others change and list the directory', async () => {
    const { sys } = rig;
    const dir = await warmDirectory('busy');
    const fd = await sys.open(dir, 'O_RDONLY|O_DIRECTORY');
    const first = (await sys.getdents(fd, 2048)).slice(2).map(({ name }) => name);
    await sys.unlink(join(dir, first.at(-1)));
    for (const name of first.slice(0, 10)) unlinkSync(rig.onDisk(`busy/${name}`));
    await eventually(async () => assert.equal((await sys.listdir(dir)).length, NAMES.length - 11));
    assert.deepEqual([...first, ...(await readOn(fd))].sort(), NAMES);
    await sys.close(fd);
  });

  test('has the new parent as `..` after a move', async () => {
    const { sys, mounted, onDisk } = rig;
    await sys.mkdir(mounted('parent'), 0o755);
    await sys.rename(await warmDirectory('moved'), mounted('parent/moved'));
    const fd = await sys.open(mounted('parent/moved'), 'O_RDONLY|O_DIRECTORY');
    const [, dotDot] = await sys.getdents(fd, 4096);
    await sys.close(fd);
    assert.equal(`${dotDot.ino}`, `${statSync(onDisk('parent')).ino}`);
  });
});
