// No edit changes who may read a file, and nobody reaches what the mount is not meant to show them.
import assert from 'node:assert/strict';
import { chownSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, it } from 'node:test';
import {
  account,
  eventually,
  fails,
  hasAttributes,
  mountAt,
  mountClient,
  needsRoot,
  run,
  serveAndMount,
  shell,
  startServer,
  startSyscalls,
  suiteScope,
  tempDir,
} from '../../support/index.mjs';
import { ALICE, BOB } from './posix/fixtures.mjs';

const [SERVER_USER, CLIENT_USER] = [account('daemon'), account('nobody')];
const SECOND_GROUP = 4321;
const aclOf = (cwd, name) => shell(`getfacl -nc ${name} | xargs`, { cwd });

/** Exports a directory of the server's user, who is also in a second group. */
async function exportOfUser(scope) {
  const root = tempDir(scope);
  chownSync(root, SERVER_USER.uid, SERVER_USER.gid);
  const groups = join(tempDir(scope), 'group');
  writeFileSync(groups, `second:x:${SECOND_GROUP}:${SERVER_USER.name}\n`);
  const script = 'umount -a -l -c -i -t fuse.netfs; mount --bind "$0" /etc/group; exec "$@"';
  return startServer(scope, {
    root,
    readWrite: true,
    prefix: ['unshare', '--mount', 'sh', '-c', script, groups],
  });
}

for (const [who, user] of [
  ['root', undefined],
  ['another user', CLIENT_USER],
]) {
  describe(`a mount for ${who}`, needsRoot, () => {
    const scope = suiteScope();
    let server, mount;
    const onMount = (script) => shell(script, { cwd: mount.path, uid: user?.uid, gid: user?.gid });
    const onDisk = (script) => shell(script, { cwd: server.root });
    const make = (name, script = '') =>
      onDisk(`echo old > ${name}; chown ${SERVER_USER.name}: ${name}; ${script}`).then(() =>
        eventually(async () =>
          assert.equal(await onMount(`stat -c %z ${name}`), await onDisk(`stat -c %z ${name}`)),
        ),
      );
    before(async () => {
      server = await exportOfUser(scope);
      mount = await mountClient(scope, server, { flags: user ? [`--user=${user.name}`] : [] });
    });

    // Among these are the numbers that mean the server's account here.
    const ENTRIES = `u:${ALICE.uid}:rw,u:0:r,u:${CLIENT_USER.uid}:r,g:${BOB.gid}:r,g:${CLIENT_USER.gid}:r`;
    for (const [name, command] of Object.entries({
      sed: 'sed -i s/old/new/ $f',
      cp: 'cp -a $f $f.copy; mv $f.copy $f',
      rsync: 'rsync -aA $f $f.copy; mv $f.copy $f',
      setfacl: 'getfacl $f > $f.acl; setfacl -b $f; setfacl --set-file=$f.acl $f',
    })) {
      it(`keeps an ACL through ${name}`, async () => {
        await make(name, `chmod 600 ${name}; setfacl -m ${ENTRIES} ${name}`);
        const acl = await aclOf(server.root, name);
        await onMount(`f=${name}; ${command}`);
        assert.equal(await aclOf(server.root, name), acl);
      });
    }

    it('maps ids in an ACL, and shows the mode that it sets at once', async () => {
      const script = `touch set; chmod 600 set; stat -c %a set; setfacl -m u:$(id -u):rw,u:${ALICE.uid}:r set; stat -c %a set`;
      assert.equal(await onMount(script), '600\n660\n');
      const entries = (uid) => new RegExp(`(?=.*user:${uid}:rw-)(?=.*user:${ALICE.uid}:r--)`);
      assert.match(await aclOf(server.root, 'set'), entries(SERVER_USER.uid));
      assert.match(await onMount('getfacl -nc set | xargs'), entries(user?.uid ?? 0));
      assert.match(await onMount('ls -l set; getfattr -m - set'), /^-rw-rw----\+[^]*system.posix_acl_access/);
    });

    it('carries an ACL too long to come with the attributes', async () => {
      await make('long', `setfacl -m $(seq -s, -f u:%g:r 5000 5099) long`);
      const acl = await aclOf(server.root, 'long');
      await onMount('sed -i s/old/new/ long');
      assert.equal(await aclOf(server.root, 'long'), acl);
    });

    it('lets a default ACL override the umask, which holds elsewhere', async () => {
      const making = 'umask 077; touch file; mkdir dir; mkfifo fifo; stat -c %a file dir fifo | xargs';
      assert.equal(
        await onMount(`mkdir team; setfacl -dm u::rwx,g::rwx,o::rx team; cd team; ${making}`),
        '664 775 664\n',
      );
      assert.equal(await onMount(`mkdir plain; cd plain; ${making}`), '600 700 600\n');
    });

    for (const [name, command] of Object.entries({
      'in-place': 'sed -i s/old/new/ $f',
      backup: 'sed -i.bak s/old/new/ $f',
      perl: 'perl -pi -e s/old/new/ $f',
      copied: 'cp -p $f $f.copy; rm $f; mv $f.copy $f',
      'as-editors-do':
        'echo new > $f.tmp; chown --reference=$f $f.tmp || true; chmod --reference=$f $f.tmp; mv $f.tmp $f',
      'removed-first': 'rm $f; (umask 027; exec 3>$f; chgrp 0 $f || true)',
      'moved-aside': 'mv $f $f~; (umask 027; exec 3>$f; chgrp 0 $f || true)',
    })) {
      it(`keeps a second group, which shows as root: ${name}`, async () => {
        await make(name, `chgrp ${SECOND_GROUP} ${name}; chmod 640 ${name}`);
        assert.equal(await onMount(`stat -c %g ${name}; f=${name}; ${command}; stat -c %g $f`), '0\n0\n');
        assert.equal(await onDisk(`stat -c '%g %a' ${name}`), `${SECOND_GROUP} 640\n`);
      });
    }

    it('keeps it through many edits at once', async () => {
      await onDisk(
        `mkdir many; cd many; for n in $(seq 24); do echo old > $n; done; chown -R daemon:${SECOND_GROUP} .; chmod 640 *`,
      );
      await eventually(async () =>
        assert.equal(await onMount('stat -c %a many/* | uniq -c | xargs'), '24 640\n'),
      );
      await onMount('cd many; seq 24 | xargs -P8 -n1 sed -i.bak s/old/new/');
      assert.equal(await onDisk('stat -c %g many/* | sort -u'), `${SECOND_GROUP}\n`);
    });

    it('does not give that group another file that takes the name', async () => {
      await make('replaced', `chgrp ${SECOND_GROUP} replaced; chmod 660 replaced`);
      await onMount('umask 027; echo other > other; mv other replaced');
      assert.equal(await onDisk('stat -c %g replaced'), `${SERVER_USER.gid}\n`);
    });
  });
}

describe('a mount that root makes for one user', needsRoot, () => {
  const scope = suiteScope();
  let mount, sys, owner, stranger;
  before(async () => {
    mount = await mountClient(scope, await exportOfUser(scope), { flags: [`--user=${CLIENT_USER.name}`] });
    sys = await startSyscalls(scope, '/');
    [owner, stranger] = [sys.as(CLIENT_USER), sys.as(ALICE)];
  });

  async function furnish(dir) {
    await owner.mkdir(dir, 0o700);
    await owner.mkdir(`${dir}/inner`, 0o777);
    await owner.mkfifo(`${dir}/fifo`, 0o666);
    await owner.listen(`${dir}/socket`);
    await owner.listdir(dir);
  }

  async function assertOutOfReach(dir) {
    for (const attempt of [
      () => stranger.connect(`${dir}/socket`),
      () => stranger.open(`${dir}/fifo`, 'O_RDONLY|O_NONBLOCK'),
      () => stranger.watch(dir),
      () => stranger.watch(`${dir}/inner`),
      () => stranger.lstat(`${dir}/inner`),
    ]) {
      // What the kernel has just seen, it would not ask about again.
      await owner.connect(`${dir}/socket`);
      await sys.lstat(`${dir}/fifo`);
      await owner.watch(`${dir}/inner`);
      await fails('EACCES', attempt());
    }
  }

  it('lets nobody else reach its sockets, FIFOs and directories', async () => {
    await furnish(join(mount.path, 'private'));
    await assertOutOfReach(join(mount.path, 'private'));
  });

  it('nor in a directory that has just been moved to the top', async () => {
    await owner.mkdir(join(mount.path, 'outer'), 0o700);
    await furnish(join(mount.path, 'outer/moved'));
    await owner.rename(join(mount.path, 'outer/moved'), join(mount.path, 'moved'));
    await assertOutOfReach(join(mount.path, 'moved'));
  });

  it("does not let a refused stranger disturb the user's programs and mounts", async (t) => {
    const [work, disk] = ['work', 'base/disk'].map((name) => join(mount.path, name));
    for (const dir of [work, join(mount.path, 'base'), disk]) await owner.mkdir(dir, 0o755);
    await run('mount', ['-t', 'tmpfs', 'tmpfs', disk]);
    t.after(() => run('umount', [disk]));
    const inside = await startSyscalls(t, work);
    for (const path of [work, disk]) await fails('ENOMEM', stranger.lstat(path));
    assert.equal(await inside.getcwdb(), work);
    assert.equal(mountAt(disk)?.type, 'tmpfs');
  });
});

describe('a root server with identity and allowOther', needsRoot, () => {
  const scope = suiteScope();
  let disk, sys, mount;
  before(async () => {
    const client = { flags: ['--id-map=identity', '--allow-other'] };
    const rig = await serveAndMount(scope, { readWrite: true, client });
    mount = rig.mount;
    [disk, sys] = [await startSyscalls(scope, rig.server.root), await startSyscalls(scope, mount.path)];
  });

  const writing = (flags) => async (user, name) => {
    const fd = await user.open(name, flags);
    await user.write(fd, 'text').finally(() => user.close(fd));
  };
  const CHANGES = {
    write: writing('O_WRONLY'),
    append: writing('O_WRONLY|O_APPEND'),
    emptying: async (user, name) => user.close(await user.open(name, 'O_WRONLY|O_TRUNC')),
    truncate: (user, name) => user.truncate(name, 1),
    fallocate: async (user, name) => user.fallocate(await user.open(name, 'O_WRONLY'), '', 0, 100),
  };
  for (const [name, change] of Object.entries(CHANGES)) {
    it(`clears setgid at ${name} only for a user outside the group`, async () => {
      for (const [groups, mode] of [
        [[], 0o666],
        [[BOB.gid], 0o2666],
      ]) {
        const file = `${name}-${groups.length}`;
        await sys.writeFile(file, 'old');
        await sys.chown(file, BOB.uid, BOB.gid);
        await sys.chmod(file, 0o2666);
        await change(sys.as({ ...ALICE, groups }), file);
        for (const view of [disk, sys]) await hasAttributes(view, file, { mode });
      }
    });
  }

  it('clears it at a truncation while a mapping has unsaved stores', async () => {
    await sys.writeFile('mapped', 'x'.repeat(4096));
    await sys.chmod('mapped', 0o2666);
    const fd = await sys.as(ALICE).open('mapped', 'O_RDWR');
    await sys.store(await sys.mmap(fd, 4096), 0, 'y');
    await sys.as(ALICE).ftruncate(fd, 16384);
    await hasAttributes(disk, 'mapped', { mode: 0o666, size: 16384 });
  });

  it('has the kernel enforce ACLs, whose mask is not the rights of the group', async () => {
    await shell(`echo text > acl; chgrp ${BOB.gid} acl; chmod 600 acl; setfacl -m u:${ALICE.uid}:rw acl`, {
      cwd: mount.path,
    });
    assert.equal(await sys.as(ALICE).readFile('acl'), 'text\n');
    await fails('EACCES', sys.as(BOB).readFile('acl'));
    await disk.removexattr('acl', 'system.posix_acl_access');
    await eventually(() => fails('EACCES', sys.as(ALICE).readFile('acl')), { timeoutMs: 3000 });
  });
});

describe('a root server with mapped ids', needsRoot, () => {
  it('gives a file to root when asked, unless it is an edit of the one before', async (t) => {
    const root = tempDir(t);
    await shell(`touch program secret; chown ${BOB.uid}:${BOB.gid} *; chmod 755 program; chmod 600 secret`, {
      cwd: root,
    });
    const { mount } = await serveAndMount(t, { root, readWrite: true });
    const script = `install -b -o 0 -g 0 -m 4755 /bin/true program
      mv secret old; echo text > secret; chmod 600 secret; chown 0:0 secret`;
    await shell(script, { cwd: mount.path });
    assert.equal(await shell('stat -c %u:%g program secret | xargs', { cwd: root }), '0:0 0:0\n');
  });

  it("keeps a hidden owner through an edit, and gives an ACL's unpaired id to no local user", async (t) => {
    const { server, mount } = await serveAndMount(t, {
      readWrite: true,
      client: { flags: ['--allow-other'] },
    });
    await shell(`echo old > f; chown ${BOB.uid}:${BOB.gid} f; chmod 600 f; setfacl -m u:${ALICE.uid}:r f`, {
      cwd: server.root,
    });
    const state = () => shell('getfacl -n f', { cwd: server.root });
    const original = await state();
    await eventually(() => shell('sed -i s/old/new/ f', { cwd: mount.path }));
    assert.equal(await state(), original);
    await assert.rejects(shell('cat f', { cwd: mount.path, ...ALICE }), /Permission denied/);
  });
});
