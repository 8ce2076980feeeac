// The arm64 package, emulated, against this machine's own build. Open flags, system call
// numbers and the layout of struct stat all differ between the two.
import assert from 'node:assert/strict';
import { readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeKey, run, serveAndMount, shell, tempDir } from '../../support/index.mjs';
import { packageFor } from './clean-root.mjs';

const ARM_LIBRARIES = '/usr/aarch64-linux-gnu';

/** Gives the commands of the arm64 package. */
async function emulatePackage(t) {
  const stage = tempDir(t);
  await run('dpkg-deb', ['--extract', packageFor('arm64'), stage], { timeoutMs: 120_000 });
  const home = join(stage, 'usr/lib/netfs');

  const script = (name, text) => {
    writeFileSync(join(stage, name), text, { mode: 0o755 });
    return join(stage, name);
  };
  // Workers are forked through the same wrapper, so the test needs no binfmt_misc entry on the host.
  const preload = script('preload.js', `process.execPath = '${stage}/arm-node'; process.execArgv = [];`);
  const node = script(
    'arm-node',
    `#!/bin/sh\nexec /usr/bin/qemu-aarch64 -L ${ARM_LIBRARIES} ${home}/netfs-node -r ${preload} "$@"`,
  );
  assert.equal((await run(node, ['-p', 'process.arch'])).stdout, 'arm64\n');
  const command = (name) => script(name, `#!/bin/sh\nexec ${node} ${home}/${name} "$@"`);
  return { server: command('netfs_server'), client: command('netfs_client') };
}

test("an arm64 client mounts this machine's server", async (t) => {
  const client = { command: (await emulatePackage(t)).client };
  const { server, mount } = await serveAndMount(t, { keyFile: await makeKey(t), readWrite: true, client });
  assert.match(readlinkSync(`/proc/${mount.pid}/exe`), /qemu-aarch64/);
  const work = `cp -a /usr/include/linux/netfilter .; echo one > log; echo two >> log; flock log true
    diff -r /usr/include/linux/netfilter netfilter; diff -r . "$DISK"; cat log`;
  assert.equal(
    await shell(work, { cwd: mount.path, env: { DISK: server.root }, timeoutMs: 300_000 }),
    'one\ntwo\n',
  );
});

test('an arm64 server serves this client', async (t) => {
  const options = { command: (await emulatePackage(t)).server, keyFile: await makeKey(t), readWrite: true };
  const { server, mount } = await serveAndMount(t, options);
  assert.match(readlinkSync(`/proc/${server.workerPids()[0]}/exe`), /qemu-aarch64/);
  const sh = (script) => shell(script, { cwd: mount.path, env: { DISK: server.root }, timeoutMs: 120_000 });

  await t.test('reads a tree, with its attributes', async () => {
    await sh('cp -a /usr/include/linux/netfilter* "$DISK"; ln -s netfilter "$DISK/link"');
    const listing = "find . -mindepth 1 -printf '%p %y %m %s %n %T@ %l\\n' | sort";
    await sh('for try in $(seq 100); do [ -L link ] || sleep 0.1; done; diff -r --no-dereference . "$DISK"');
    assert.equal(await sh(listing), await shell(listing, { cwd: server.root }));
  });

  await t.test('writes data, names and times', async () => {
    await sh(`head -c 8M /dev/urandom > "$DISK/source"; cp "$DISK/source" copy; cmp "$DISK/source" "$DISK/copy"
      mkdir made; mv copy made/moved; ln made/moved hard; echo one > log; echo two >> log
      touch -d '1960-01-02 03:04:05.123456789 UTC' log; truncate -s 5G sparse`);
    assert.equal(
      await sh('cd "$DISK"; cat log; TZ=UTC stat -c %y log; stat -c %h hard; stat -c %s sparse'),
      `one\ntwo\n1960-01-02 03:04:05.123456789 +0000\n2\n${5 * 2 ** 30}\n`,
    );
  });

  await t.test('understands the open flags whose numbers differ', async () => {
    const attempt = (flags) => sh(`LC_ALL=C dd ${flags} count=0 status=none 2>&1 && echo opened || true`);
    assert.match(await attempt('if=log iflag=directory'), /Not a directory/);
    assert.match(await attempt('if=link iflag=nofollow'), /Too many levels of symbolic links/);
    assert.match(await attempt('if=hard iflag=direct'), /opened/);
    assert.match(await attempt('if=/dev/null of=log conv=excl'), /File exists/);
  });

  await t.test("holds locks in the server's kernel", async () => {
    assert.equal(await sh('flock log sh -c \'flock -n "$DISK/log" true || echo held\''), 'held\n');
  });
});
