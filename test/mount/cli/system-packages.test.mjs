// The package managers are stand-ins that record their arguments. test/system/install uses the real apt.
import assert from 'node:assert/strict';
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { checkout, run, shell, tempDir } from '../../support/index.mjs';
import { assertFailure } from './helpers.mjs';

/** Runs the script on a machine that has only the `present` commands. */
async function install(t, group, present) {
  const bin = tempDir(t);
  const fake = (name, body) => writeFileSync(join(bin, name), `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  for (const name of ['cat', 'env']) symlinkSync((await shell(`command -v ${name}`)).trim(), join(bin, name));
  for (const name of present) fake(name, `echo ran ${name} "$@"`);
  fake('id', 'echo 1000');
  if (present.includes('sudo')) fake('sudo', 'exec "$@"');
  const script = join(checkout, 'src/setup/system-packages.sh');
  return run('/bin/sh', [script, group], { env: { PATH: bin, SBIN_PATH: bin }, check: false });
}

const COMMANDS = {
  'apt-get': /^ran apt-get install .* g\+\+ pkg-config fuse3 libfuse3-dev libsystemd-dev libsqlite3-0$/m,
  pacman: /^ran pacman -S --needed --noconfirm gcc pkgconf fuse3 systemd-libs sqlite$/m,
  dnf: /^ran dnf install -y gcc-c\+\+ pkgconf-pkg-config fuse3 fuse3-devel systemd-devel sqlite-libs$/m,
};

for (const [manager, command] of Object.entries(COMMANDS)) {
  test(`${manager} is asked for the missing packages only`, async (t) => {
    const { stdout } = await install(t, 'build', [manager, 'sudo', 'npm', 'make', 'python3', 'patch']);
    assert.match(stdout, command);
  });
}

test('nothing runs when nothing is missing', async (t) => {
  const { status, stdout } = await install(t, 'lint', ['dnf', 'shellcheck']);
  assert.deepEqual([status, stdout], [0, '']);
});

test('without a package manager or without root, the line says what to install', async (t) => {
  assertFailure(await install(t, 'lint', []), 1, /shellcheck is missing.*Install it/);
  assert.match((await install(t, 'lint', ['dnf'])).stderr, /As root, run: dnf install -y ShellCheck\n$/);
});
