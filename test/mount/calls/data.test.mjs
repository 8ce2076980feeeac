// Less common ways to the same data: mappings, synchronous writes, programs, and unusual disks.
import assert from 'node:assert/strict';
import { readFileSync, statSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { OPERATIONS } from '../../../dist/protocol/operations.js';
import { mountExfat, mountExt4 } from '../../support/disks.mjs';
import { exists } from '../../support/file-calls.mjs';
import {
  eventually,
  fails,
  needsRoot,
  run,
  serveAndMount,
  shell,
  startSyscalls,
  suiteScope,
  tempDir,
} from '../../support/index.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';
import { requestTap } from '../../support/request-tap.mjs';

const MIB = 2 ** 20;

describe('at a 40 ms round trip', () => {
  const scope = suiteScope();
  const requests = [];
  let rig, sys;
  before(async () => {
    const tap = requestTap(({ type }) => requests.push(type));
    rig = await relayedMount(scope, { link: { roundTripMs: 40, tap } });
    sys = await startSyscalls(scope, rig.mount.path);
  });

  for (const [name, copy] of Object.entries({ cp: 'cp $f $to', tar: 'tar -cS $f | tar -xO > $to' })) {
    it(`${name} copies what a live mapping has stored in a sparse file`, async (t) => {
      const fd = await sys.open(name, 'O_RDWR|O_CREAT');
      await sys.ftruncate(fd, 4 * MIB);
      const mapping = await sys.mmap(fd, 4 * MIB);
      await sys.close(fd);
      await sys.lstat(name);
      await sys.store(mapping, 2 * MIB, 'stored');
      const to = join(tempDir(t), 'copy');
      await shell(copy, { cwd: rig.mount.path, env: { f: name, to } });
      assert.equal(readFileSync(to).toString('latin1', 2 * MIB, 2 * MIB + 6), 'stored');
    });
  }

  const SYNCHRONOUS = {
    'io_submit and O_DIRECT': ['O_DIRECT', (fd) => sys.submitWrite(fd, 4096)],
    'O_APPEND cleared': [
      'O_APPEND',
      (fd) => sys.setFlags(fd, '').then(() => sys.write(fd, 'x'.repeat(4096))),
    ],
    'a plain write': ['', (fd) => sys.write(fd, 'x'.repeat(4096))],
  };
  for (const [name, [flag, write]] of Object.entries(SYNCHRONOUS)) {
    it(`O_SYNC waits for the server's disk with ${name}`, async () => {
      const fd = await sys.open(name, `O_WRONLY|O_CREAT|O_SYNC|${flag}`);
      rig.relay.stall(['down']);
      const writing = write(fd);
      const waited = await staysPending(writing);
      rig.relay.resume();
      assert.equal(await writing, 4096);
      assert.ok(waited);
      assert.ok(requests.lastIndexOf(OPERATIONS.fsync.code) > requests.lastIndexOf(OPERATIONS.write.code));
    });
  }

  it('a program runs on the server as soon as it is closed', async () => {
    const script = `cp /bin/true $M/a; $E/a; install /bin/true $M/b; $E/b
      cat /bin/true > $M/c; chmod +x $M/c; $E/c; cat /bin/true > $M/c; $E/c`;
    await shell(script, { env: { M: rig.mount.path, E: rig.server.root } });
  });

  it('a copy of its descriptor can still write, read, truncate and lock', async () => {
    const fd = await sys.open('script', 'O_RDWR|O_CREAT', 0o555);
    for (const use of [
      () => sys.write(fd, 'one two'),
      () => sys.ftruncate(fd, 3),
      () => sys.fallocate(fd, '', 0, 4),
      () => sys.lock(fd, 'F_SETLK', 'F_WRLCK'),
      () => sys.fsync(fd),
    ]) {
      await sys.close(await sys.dup(fd));
      await use();
    }
    await sys.close(fd);
    assert.equal(readFileSync(rig.onDisk('script'), 'utf8'), 'one\0');
  });

  it('a file has its time of birth', async () => {
    await shell('echo text > born; sleep 0.05; touch born; mknod device c 259 70000 || true', {
      cwd: rig.server.root,
    });
    const stat = (cwd) => shell("stat -c '%w %x %y %z %s %b %a %h %i %F %t %T' born dev*", { cwd });
    await eventually(async () => assert.equal(await stat(rig.mount.path), await stat(rig.server.root)));
  });
});

describe('on ext4', needsRoot, () => {
  const scope = suiteScope();
  let root, mount, sys;
  const accessed = (name) => statSync(join(root, name)).atimeMs !== 0;
  before(async () => {
    root = tempDir(scope);
    await mountExt4(scope, root, 'strictatime');
    await shell(
      'mkdir -p tree/sub; for n in $(seq 30); do echo text > tree/$n; done; head -c 1M /dev/zero > large; echo text > small',
      { cwd: root },
    );
    for (const name of [
      'large',
      'small',
      'tree/sub',
      ...Array.from({ length: 30 }, (_, n) => `tree/${n + 1}`),
    ])
      utimesSync(join(root, name), 0, 0);
    ({ mount } = await serveAndMount(scope, { root, readWrite: true }));
    sys = await startSyscalls(scope, mount.path);
  });

  it('fetching ahead leaves access times alone', async () => {
    await shell('ls tree; cat tree/{1..5}', { cwd: mount.path });
    await sleep(300);
    assert.ok(accessed('tree/1'));
    for (let n = 6; n <= 30; n++) assert.ok(!accessed(`tree/${n}`), `tree/${n}`);
    assert.ok(!accessed('tree/sub'));
  });

  it('so does O_NOATIME', async () => {
    for (const name of ['small', 'large']) {
      await sys.digest(await sys.open(name, 'O_RDONLY|O_NOATIME'));
      assert.ok(!accessed(name), name);
    }
  });

  it('an append-only file takes appends and nothing else', async () => {
    await sys.writeFile('log', 'one ');
    await run('chattr', ['+a', join(root, 'log')]);
    await shell('echo -n two >> log', { cwd: mount.path });
    await fails('EPERM', sys.open('log', 'O_WRONLY'));
    const fd = await sys.open('log', 'O_WRONLY|O_APPEND');
    await sys.setFlags(fd, '');
    await fails(
      'EPERM',
      sys.pwrite(fd, 'x', 0).then(() => sys.close(fd)),
    );
    assert.equal(readFileSync(join(root, 'log'), 'utf8'), 'one two');
  });
});

describe('on exFAT', needsRoot, () => {
  const scope = suiteScope();
  let sys;
  before(async () => {
    const root = tempDir(scope);
    await mountExfat(scope, root);
    await shell('echo -n text > notes; mkdir docs', { cwd: root });
    sys = await startSyscalls(scope, (await serveAndMount(scope, { root, readWrite: true })).mount.path);
  });

  it('any spelling finds a file after a listing, which shows it once', async () => {
    await sys.listdir('.');
    assert.equal(await sys.readFile('NOTES'), 'text');
    assert.deepEqual(await sys.listdir('.'), ['docs', 'notes']);
  });

  it('making or removing one spelling does so for all', async () => {
    await sys.mkdir('new', 0o755);
    assert.ok(!(await exists(sys, 'new/FILE')));
    await sys.writeFile('new/file');
    assert.ok(await exists(sys, 'new/FILE'));
    await sys.unlink('new/File');
    // The server's own kernel goes on finding the others for a second.
    for (const name of ['file', 'FILE'])
      await eventually(() => fails('ENOENT', sys.lstat(`new/${name}`)), { timeoutMs: 5000 });
    assert.deepEqual(await sys.listdir('new'), []);
  });

  it('a working directory under another spelling outlasts a listing of its parent', async () => {
    await sys.chdir('DOCS');
    await sys.writeFile('../changes-the-listing');
    await sys.listdir('..');
    await sys.writeFile('inside');
    assert.deepEqual(await sys.listdir('../docs'), ['inside']);
  });
});
