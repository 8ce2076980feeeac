// Each way to install gives commands that mount, which the client does only with the patched addon.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { account, checkout, run, shell, tempDir } from '../../support/index.mjs';
import { packageFor } from './clean-root.mjs';
import { assertCommandsMount } from './installed.mjs';
import { QUICK_BUILD, copySources } from './source-copy.mjs';

const timeoutMs = 600_000;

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

for (const architecture of ['amd64', 'arm64']) {
  test(`lintian finds no error in the ${architecture} package`, async () => {
    // Only the tests' packages are not compressed.
    const expected =
      '--suppress-tags=uses-no-compression-for-control-tarball,uses-no-compression-for-data-tarball';
    const { status, stdout } = await run('lintian', ['--fail-on=error', expected, packageFor(architecture)], {
      timeoutMs,
      check: false,
    });
    assert.equal(status, 0, stdout);
  });
}

// Debian's makepkg cannot check Arch's names for the dependencies.
test('the PKGBUILD builds a package whose commands mount', async (t) => {
  const [sources, stage, user] = [tempDir(t), tempDir(t), account('nobody')];
  await copySources(sources);
  await shell(`git init -q; mkdir home; cp ~/.npmrc home 2> /dev/null || true; chown -R ${user.uid} .`, {
    cwd: sources,
  });
  const env = { ...QUICK_BUILD, HOME: join(sources, 'home'), PKGEXT: '.pkg.tar', PACMAN: 'true' };
  await run('makepkg', ['--nodeps'], { cwd: join(sources, 'packaging/arch'), ...user, env, timeoutMs });
  await shell(`tar -x -f ${sources}/packaging/arch/netfs-*.pkg.tar`, { cwd: stage });
  const { version } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'));
  assert.ok(readFileSync(join(stage, '.PKGINFO'), 'utf8').includes(`pkgver = ${version}-`));
  assert.ok(existsSync(join(stage, 'usr/lib/systemd/system/netfs-server.service')));
  await assertCommandsMount(t, join(stage, 'usr'));
});

test('bash and zsh complete commands and flags', async () => {
  const env = { PATH: `${checkout}:${process.env.PATH}` };
  const inBash = (words) =>
    `source etc/completion/netfs.bash; COMP_WORDS=(${words}); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
     _netfs \${COMP_WORDS[0]} \${COMP_WORDS[-1]}; echo "\${COMPREPLY[*]}"`;
  const inZsh = (words) =>
    `words=(${words}); service=$words[1] CURRENT=$#words PREFIX=$words[-1]
     compadd() { echo \${(M)\${(P)2}:#$PREFIX*} }; complete() { source etc/completion/_netfs }; complete`;
  for (const [words, expected] of Object.entries({
    'netfs s': 'share set status sync',
    'netfs devices --j': '--json',
    'netfs_client --write': '--write-back',
  })) {
    assert.equal((await run('bash', ['-c', inBash(words)], { cwd: checkout, env })).stdout, `${expected}\n`);
    assert.equal((await run('zsh', ['-fc', inZsh(words)], { cwd: checkout, env })).stdout, `${expected}\n`);
  }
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
