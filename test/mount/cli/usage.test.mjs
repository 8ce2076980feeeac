import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, join } from 'node:path';
import { describe, test } from 'node:test';
import {
  checkout,
  clientCommand,
  freePort,
  mountAt,
  run,
  serverCommand,
  startServer,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';
import { assertFailure } from './helpers.mjs';

const attempt = (command, args) => run(command, args, { check: false });

for (const command of [serverCommand, clientCommand, toolCommand]) {
  test(`${basename(command)} has --help with examples, and --version`, async () => {
    const { version } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'));
    assert.match((await run(command, ['--help'])).stdout, /^Usage: [^]*\nExamples:\n {2}(sudo )?netfs/);
    assert.equal((await run(command, ['--version'])).stdout, `${basename(command)} ${version}\n`);
  });
}

test('each subcommand has an example in its help, a part of the manual page, and completion', async () => {
  const manual = readFileSync(join(checkout, 'docs/man/netfs.1'), 'utf8').replaceAll('\\-', '-');
  const complete = async (...words) => {
    const script = `source etc/completion/netfs.bash; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
      _netfs "$1" "\${@: -1}" "\${@: -2:1}"; printf '%s\\n' "\${COMPREPLY[@]}"`;
    const { stdout } = await run('bash', ['-c', script, '-', toolCommand, ...words], { cwd: checkout });
    return stdout.trim().split('\n');
  };
  const commands = (await complete('')).filter((name) => name !== 'help');
  for (const name of ['grant', 'set', 'leave', 'unshare']) assert.ok(commands.includes(name));
  for (const name of commands) {
    const { stdout } = await run(toolCommand, [name, '--help']);
    assert.match(stdout, new RegExp(`\\nExamples:\\n {2}(sudo )?netfs ${name}\\b`));
    assert.ok(manual.includes(`.B netfs ${name}\n`) && manual.includes(`.TP\n.B ${name}\n`), name);
  }
  assert.deepEqual(await complete('grant', 'tv', '--read'), ['--read-only', '--read-write']);
  assert.deepEqual(await complete('join', '--write'), ['--write-back']);
  assert.deepEqual(await complete('set', '/mnt/pi', 'w'), ['workers=', 'writeBack=', 'watchEvents=']);
});

describe('wrong usage is one line and status 2', () => {
  const cases = [
    [serverCommand, ['/nowhere', 'http'], /--port must be a whole number from 1 to 65535, not "http"/],
    [serverCommand, ['/nowhere', '--prot=1'], /unknown option '--prot=1'\. Did you mean --port\?/],
    [serverCommand, ['/nowhere', '1', '--port=2'], /--port is given twice/],
    [serverCommand, ['/nowhere', '--read-write=maybe'], /--read-write must be true or false/],
    [serverCommand, ['--port=1'], /the exported directory is missing/],
    [serverCommand, ['--config=/nowhere.toml'], /cannot read \/nowhere\.toml: it does not exist/],
    [serverCommand, ['--config=/dev/zero'], /not a settings file/],
    [clientCommand, ['/nowhere'], /Give --server=HOST/],
    [clientCommand, ['-f', '--server=127.0.0.1'], /the directory to mount on is missing/],
    [
      clientCommand,
      ['--server=127.0.0.1', '/nowhere', '--uid-map=1'],
      /--uid-map must be a list of id pairs/,
    ],
    [toolCommand, [], /name a command/],
    [toolCommand, ['stats'], /Did you mean status\?/],
  ];
  for (const [command, args, pattern] of cases) {
    test([basename(command), ...args].join(' '), async () =>
      assertFailure(await attempt(command, args), 2, pattern),
    );
  }
});

test('control characters in a name reach the terminal as text', async () => {
  const result = await attempt(serverCommand, ['--config=/no\nsuch\x1b[2J\u202e']);
  assertFailure(result, 2, /\/no\\nsuch\\u001b\[2J\\u202e/);
});

test('the server names a missing directory and a busy port', async (t) => {
  const { root, port } = await startServer(t);
  const serve = (directory) => attempt(serverCommand, [directory, port, '--listen=127.0.0.1']);
  assertFailure(await serve(join(root, 'absent')), 1, /absent \(no such directory\)/);
  assertFailure(await serve(root), 1, new RegExp(`port ${port} is already in use`));
});

for (const [mode, flags] of Object.entries({ foreground: ['-f'], background: [] })) {
  test(`in the ${mode}, the client names a refused connection and a missing mount point`, async (t) => {
    const path = tempDir(t);
    const mount = (port, at) =>
      attempt(clientCommand, ['--server=127.0.0.1', `--port=${port}`, at, ...flags]);
    assertFailure(await mount(await freePort(), path), 1, /connection refused/);
    assertFailure(await mount((await startServer(t)).port, join(path, 'absent')), 1, /absent/);
    assert.equal(mountAt(path), undefined);
  });
}

describe("mount(8)'s arguments", () => {
  const { clientArgumentsFor } = createRequire(import.meta.url)(
    '../../../dist/cli/arguments/mount-helper.js',
  );

  test("become the client's", () => {
    const options = 'ro,_netdev,nofail,x-systemd.automount,allow_other,keyFile=/k,uid-map=1:2,user=me';
    assert.deepEqual(clientArgumentsFor(['[::1]:7', '/m', '-n', '-o', options]), [
      ...['--server=[::1]', '--port=7', '--no-read-write', '--allow-other'],
      ...['--key-file=/k', '--uid-map=1:2', '--user=me', '--', '/m'],
    ]);
  });

  test('are refused if NetFS cannot honour them, unless mount is sloppy', () => {
    assert.throws(() => clientArgumentsFor(['pi', '/m', '-o', 'keyfil=/k']), /Did you mean "keyFile"/);
    assert.throws(() => clientArgumentsFor(['pi', '/m', '-o', 'noexec']), /no mount option "noexec"/);
    assert.throws(() => clientArgumentsFor(['pi/home', '/m']), /must be HOST, HOST:PORT/);
    assert.deepEqual(clientArgumentsFor(['pi', '/m', '-s', '-o', 'soft']), ['--server=pi', '--', '/m']);
  });
});
