// Each way to install gives commands that mount, which the client does only with the patched addon.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { checkout, run, serveAndMount, shell, tempDir } from '../support/index.mjs';
import { copySources } from './source-copy.mjs';

const timeoutMs = 600_000;

async function assertCommandsMount(t, prefix) {
  const command = (name) => join(prefix, 'bin', name);
  const keyFile = join(tempDir(t), 'key');
  await run(command('netfs'), ['keygen', keyFile]);
  const client = { command: command('netfs_client') };
  const { server, mount } = await serveAndMount(t, { command: command('netfs_server'), keyFile, client });
  writeFileSync(join(server.root, 'hello'), 'installed');
  assert.equal(await shell('cat hello', { cwd: mount.path }), 'installed');
}

async function installGlobally(t, source) {
  const prefix = tempDir(t);
  await run('npm', ['install', '--global', `--prefix=${prefix}`, source], { cwd: prefix, timeoutMs });
  return prefix;
}

test('npm install -g of a packed tarball', async (t) => {
  const sources = tempDir(t);
  await copySources(sources);
  const tarball = (await shell('npm pack --silent | tail -n 1', { cwd: sources, timeoutMs })).trim();
  const prefix = await installGlobally(t, join(sources, tarball));
  rmSync(sources, { recursive: true });
  await assertCommandsMount(t, prefix);
});

test('npm install -g of a git URL', async (t) => {
  const sources = tempDir(t);
  await copySources(sources);
  await shell('git init -q; git add -A; git -c user.name=test -c user.email=test@localhost commit -qm test', {
    cwd: sources,
  });
  const prefix = await installGlobally(t, `git+file://${sources}`);
  rmSync(sources, { recursive: true });
  await assertCommandsMount(t, prefix);
});

test('make install and uninstall honour DESTDIR and PREFIX', async (t) => {
  const stage = tempDir(t);
  const make = (goal) =>
    run('make', ['--assume-old=all', goal, `DESTDIR=${stage}`, 'PREFIX=/opt/netfs'], { cwd: checkout });
  await make('install');
  const prefix = join(stage, 'opt/netfs');
  const unit = readFileSync(join(prefix, 'lib/systemd/system/netfs-server@.service'), 'utf8');
  assert.match(unit, /^ExecStart=\/opt\/netfs\/bin\/netfs_server --config=\/etc\/netfs\/%i\.toml$/m);
  const helper = (await shell(`find ${stage} -path '*/sbin/mount.netfs'`)).trim();
  assert.equal(readlinkSync(helper), '/opt/netfs/lib/netfs/mount.netfs');
  assert.ok(existsSync(join(prefix, 'share/man/man8/mount.netfs.8')));
  await assertCommandsMount(t, prefix);

  await make('uninstall');
  assert.equal(
    await shell('find . ! -type d | sort', { cwd: stage }),
    './etc/netfs/client.toml\n./etc/netfs/server.toml\n',
  );
});

for (const role of ['server', 'client']) {
  test(`the ${role}'s template unit differs from the plain one only in its names`, () => {
    const read = (name) => readFileSync(join(checkout, 'systemd', name), 'utf8');
    const instance = read(`netfs-${role}@.service`)
      .replace('%i.toml', `${role}.toml`)
      .replace(/[ @]%i$/gm, '');
    assert.equal(instance, read(`netfs-${role}.service`));
  });
}
