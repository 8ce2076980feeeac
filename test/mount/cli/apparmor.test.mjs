// AppArmor's part is played by a script in front of the real fusermount3, since few kernels that run tests have it.
import assert from 'node:assert/strict';
import { chownSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { account, checkout, needsRoot, run, shell, startServer, tempDir } from '../../support/index.mjs';
import { isolate, writeTempFile } from './helpers.mjs';

const STAND_IN = `#!/bin/sh
case "$*" in *"$REFUSED"*) echo 'fusermount3: mount failed: Permission denied' >&2; exit 1 ;; esac
exec "$STAGE/fusermount3" "$@"
`;

// An open /dev/fuse, a readable Node and NetFS, and the files by which Ubuntu's profile is known.
const PREPARE = `
  mount -t tmpfs -o mode=755 stage "$STAGE"; cd "$STAGE"
  mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse
  mkdir netfs; mount --bind "$CHECKOUT" netfs
  touch node; mount --bind "$NODE" node
  real=$(command -v fusermount3); cp -p "$real" fusermount3; mount --bind "$STAND_IN" "$real"
  mkdir etc; cp -a /etc/{passwd,group,nsswitch.conf,ld.so.cache} etc; ln -s /proc/mounts etc/mtab; mount --bind etc /etc
  mount -t tmpfs none /sys/module; mkdir -p /sys/module/apparmor/parameters /etc/apparmor.d
  echo "$ENABLED" > /sys/module/apparmor/parameters/enabled; touch /etc/apparmor.d/fusermount3`;

/** Gives a function that runs one of the commands as an ordinary user. Paths that hold `refused` cannot be mounted on. */
async function ubuntu(t, { refused, enabled = 'Y' }) {
  const [STAGE, home, user] = [tempDir(t), tempDir(t), account('nobody')];
  const world = await isolate(t);
  const { port } = await startServer(t, world);
  const standIn = writeTempFile(t, 'fusermount3', STAND_IN, 0o755);
  const env = { STAGE, CHECKOUT: checkout, NODE: process.execPath, STAND_IN: standIn, ENABLED: enabled };
  await shell(PREPARE, { prefix: world.prefix, env });
  const options = { ...user, prefix: world.prefix, check: false };
  const userEnv = { ...world.env, STAGE, REFUSED: refused, PATH: '/usr/bin:/bin', HOME: home };
  return {
    world,
    type: (name, ...args) =>
      run(join(STAGE, 'node'), [join(STAGE, 'netfs', name), ...args], { ...options, env: userEnv }),
    settingsFor(name) {
      const [mountPoint, file] = [join(home, name), join(home, `${name}.toml`)];
      mkdirSync(mountPoint);
      chownSync(mountPoint, user.uid, user.gid);
      writeFileSync(file, `server = "127.0.0.1"\nport = ${port}\nmountPoint = "${mountPoint}"\n`);
      return file;
    },
  };
}

test(
  'doctor and the client name the profile and the rule, for a place that it refuses',
  needsRoot,
  async (t) => {
    const { type, settingsFor, world } = await ubuntu(t, { refused: '/data' });
    const refused = settingsFor("data, Bob's");
    const cure =
      /AppArmor's profile .* echo 'mount fstype=fuse\.netfs\* -> \S+\/data\?\?Bob\?s\/, umount .* sudo apparmor_parser -r/;
    for (const result of [
      await type('netfs', 'doctor', refused),
      await type('netfs_client', `--config=${refused}`),
    ]) {
      assert.match(result.stdout + result.stderr, cure);
      assert.equal(result.status, 1);
    }
    assert.match((await type('netfs', 'doctor', settingsFor('allowed'))).stdout, /No problems found/);
    assert.doesNotMatch(await shell('cat /proc/self/mounts', world), /netfs-trial/);
  },
);

test(
  'doctor finds a fusermount3 that cannot mount at all, and blames no AppArmor that is off',
  needsRoot,
  async (t) => {
    const { type } = await ubuntu(t, { refused: '/', enabled: 'N' });
    const { status, stdout } = await type('netfs', 'doctor');
    assert.match(stdout, /FAIL +FUSE +fusermount3 cannot mount .*Permission denied.*setuid root/);
    assert.doesNotMatch(stdout, /AppArmor/);
    assert.equal(status, 1);
  },
);
