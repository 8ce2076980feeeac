// The export is whatever is at its path now, and nothing is served under a disk that is absent.
import assert from 'node:assert/strict';
import {
  chmodSync,
  chownSync,
  existsSync,
  lchownSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  renameSync,
  statSync,
  symlinkSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountExt4, mountTmpfs } from '../../support/disks.mjs';
import {
  account,
  eventually,
  mountClient,
  needsRoot,
  pollUntil,
  run,
  serveAndMount,
  shell,
  start,
  startServer,
  startSyscalls,
  statusOf,
  tempDir,
  toolCommand,
  clientCommand,
} from '../../support/index.mjs';
import { startMachine } from '../../support/namespaces.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';

const [DAEMON, BIN] = [account('daemon'), account('bin')];
const ownedBy = ({ uid, gid }) => `size=1m,mode=755,uid=${uid},gid=${gid}`;
const shows = (sys, path, names) => eventually(async () => assert.deepEqual(await sys.listdir(path), names));

async function serveDirectory(t, { workers = 1, prepare } = {}) {
  const parent = tempDir(t);
  const root = join(parent, 'export');
  mkdirSync(root);
  await prepare?.(root);
  writeFileSync(join(root, 'first'), '');
  const { server, mount } = await serveAndMount(t, { root, workers, readWrite: true });
  const sys = await startSyscalls(t, mount.path);
  assert.deepEqual(await sys.listdir('.'), ['first']);
  return { parent, root, server, mount, sys };
}

describe("the export's path", { concurrency: 3, ...needsRoot }, () => {
  test('a disk mounted on it takes the very next write, in all workers, as its owner', async (t) => {
    const { root, server, sys } = await serveDirectory(t, { workers: 2 });
    const other = await startSyscalls(t, (await mountClient(t, server)).path);
    await other.listdir('.');
    await mountTmpfs(root, ownedBy(DAEMON));
    await sys.writeFile('new', 'text');
    assert.equal(statSync(join(root, 'new')).uid, DAEMON.uid);
    await shows(other, '.', ['new']);
    assert.equal((await statusOf(server)).user, DAEMON.name);
    await run('umount', [root]);
    assert.deepEqual(readdirSync(root), ['first']);
  });

  test('a directory that takes its place is served, as whom it is given to', async (t) => {
    const { parent, root, server, sys } = await serveDirectory(t, {
      prepare: (dir) => chownSync(dir, DAEMON.uid, DAEMON.gid),
    });
    renameSync(root, join(parent, 'old'));
    await eventually(async () => assert.match((await statusOf(server)).unavailable, /no such directory/));
    const writing = sys.writeFile('waited');
    assert.ok(await staysPending(writing));
    mkdirSync(root);
    await writing;
    chownSync(root, BIN.uid, BIN.gid);
    await pollUntil('the new owner', () => server.output.includes(`as user ${BIN.name}`));
    await sys.writeFile('new');
    assert.equal(statSync(join(root, 'new')).uid, BIN.uid);
    await shows(sys, '.', ['new', 'waited']);
    assert.deepEqual(readdirSync(join(parent, 'old')), ['first']);
  });

  test('a chown of it never makes the server root', async (t) => {
    const { root, server, sys } = await serveDirectory(t, {
      prepare: (dir) => chownSync(dir, DAEMON.uid, DAEMON.gid),
    });
    chownSync(root, 0, 0);
    await sleep(800);
    assert.equal((await statusOf(server)).user, DAEMON.name);
    await assert.rejects(sys.writeFile('new'), { code: 'EACCES' });
  });

  test("nor does a directory of root's that the owner of the parent moves into place", async (t) => {
    const { parent, server, sys } = await serveDirectory(t, {
      prepare: (dir) => chownSync(dir, DAEMON.uid, DAEMON.gid),
    });
    await shell('mkdir roots; touch roots/second; chown daemon .', { cwd: parent });
    await shell('mv export old; mv roots export', { cwd: parent, ...DAEMON });
    await shows(sys, '.', ['second']);
    assert.equal((await statusOf(server)).user, DAEMON.name);
  });

  test("a symlink is followed to its new target, unless it is another user's", async (t) => {
    const parent = tempDir(t);
    const root = join(parent, 'link');
    await shell('mkdir a b c; touch a/first b/second c/secret; ln -s a link', { cwd: parent });
    const { server, mount } = await serveAndMount(t, { root });
    const sys = await startSyscalls(t, mount.path);
    await shell('ln -sfT b link', { cwd: parent });
    await shows(sys, '.', ['second']);
    symlinkSync('c', join(parent, 'theirs'));
    lchownSync(join(parent, 'theirs'), DAEMON.uid, DAEMON.gid);
    renameSync(join(parent, 'theirs'), root);
    await eventually(async () =>
      assert.match((await statusOf(server)).unavailable, /another user's symlink/),
    );
    unlinkSync(root);
    symlinkSync('a', root);
    await shows(sys, '.', ['first']);
  });

  test('its disk can be unmounted, calls wait meanwhile, and status says why', async (t) => {
    const parent = tempDir(t);
    const [mountPoint, project] = [join(parent, 'media/usb'), join(parent, 'media/usb/project')];
    // The account may not search the directories above, and the bare mount point has the same path in it.
    chmodSync(parent, 0o700);
    mkdirSync(project, { recursive: true });
    const plugIn = () => mountTmpfs(mountPoint).then(() => shell(`install -d -o daemon ${project}`));
    await plugIn();
    const { server, mount } = await serveAndMount(t, { root: project, readWrite: true });
    await shell('echo text > file; mkdir dir; ls -lR; cat file', { cwd: mount.path });
    await eventually(() => run('umount', [mountPoint]), { timeoutMs: 2000 });

    const writing = shell('echo text > late', { cwd: mount.path });
    await eventually(async () => {
      assert.match((await statusOf(server)).unavailable, /the disk at \S+usb is not mounted/);
      assert.match((await statusOf(mount)).linkProblem, /waiting for its exported directory or disk/);
    });
    assert.ok(await staysPending(writing));
    assert.deepEqual(readdirSync(project), []);
    await plugIn();
    await writing;
    assert.equal(readFileSync(join(project, 'late'), 'utf8'), 'text\n');
  });

  test('a disk that fstab names is waited for from the start, and doctor says so', async (t) => {
    const machine = await startMachine(t);
    const { prefix } = machine;
    const [mountPoint, path] = [join(tempDir(t), 'my disk'), tempDir(t)];
    const root = join(mountPoint, 'project');
    mkdirSync(root, { recursive: true });
    (await machine.overlay('/etc/fstab'))(
      `# disks\nUUID=1 ${mountPoint.replace(' ', '\\040')}/ ext4 nofail 0 0\n`,
    );
    const server = await startServer(t, { root, readWrite: true, prefix, config: {} });
    assert.match(server.output, /not serving .*my disk is not mounted/);
    assert.deepEqual(server.workerPids(), []);
    assert.match(readFileSync(`/proc/${server.pid}/status`, 'utf8'), /^Uid:\t65534\t65534/m);
    for (const port of [server.port, server.port + 1]) {
      writeFileSync(server.configFile, `root = "${root}"\nport = ${port}\nlisten = "127.0.0.1"`);
      const { stdout } = await run(toolCommand, ['doctor', server.configFile], { prefix, check: false });
      assert.match(stdout, /FAIL +root +the disk at .*my disk is not mounted/);
    }
    const early = start(t, clientCommand, ['--server=127.0.0.1', `--port=${server.port}`, '-f', path], {
      prefix,
    });
    assert.equal((await early.closed).status, 1);
    assert.match(early.stderr, /waiting for its exported directory or disk/);

    await machine.shell(`mount -t tmpfs x "${mountPoint}"; install -d -o daemon "${root}"`);
    await pollUntil('the server', () => server.output.includes('as user daemon'));
    await mountClient(t, server, { path, prefix });
    assert.equal(await machine.shell(`touch ${path}/new; stat -c %U "${root}/new"`), 'daemon\n');
    assert.ok(!existsSync(join(root, 'new')));
  });

  test('disks that come and go below it show, and can be unmounted', async (t) => {
    const { root, sys } = await serveDirectory(t);
    await sys.mkdir('usb', 0o755);
    await sys.writeFile('usb/hidden');
    await sys.listdir('usb');
    await mountExt4(t, join(root, 'usb'));
    await eventually(async () => assert.deepEqual(await sys.listdir('usb'), ['lost+found']), {
      timeoutMs: 5000,
    });
    await sys.writeFile('usb/new', 'text');
    assert.ok(existsSync(join(root, 'usb/new')));
    await eventually(() => run('umount', [join(root, 'usb')]), { timeoutMs: 2000 });
    await eventually(async () => assert.deepEqual(await sys.listdir('usb'), ['hidden']), { timeoutMs: 5000 });
  });
});
