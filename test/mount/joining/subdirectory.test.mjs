// What sshfs users type: HOST:PORT, HOST:/subdir and containSymlinks.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { loadSettings } from '../../../dist/config/load.js';
import {
  clientCommand,
  defer,
  eventually,
  forceUnmountBeneath,
  mountAt,
  mountClient,
  run,
  shell,
  startServer,
  tempDir,
  toolCommand,
} from '../../support/index.mjs';

async function serving(t, script) {
  const root = tempDir(t);
  const onServer = (commands) => shell(commands, { cwd: root });
  await onServer(script);
  return { server: await startServer(t, { root, readWrite: true }), onServer };
}

test('server may give the port and the path', (t) => {
  const load = (flags, file) => {
    const {
      server,
      port,
      path = '',
    } = loadSettings('client', { file, flags: { mountPoint: '/mnt', ...flags } });
    return [server, port, path];
  };
  for (const [server, expected] of Object.entries({
    pi: ['pi', 5555, ''],
    'pi:': ['pi', 5555, ''],
    'pi:7': ['pi', 7, ''],
    'pi:/': ['pi', 5555, ''],
    'pi:/a//b/': ['pi', 5555, 'a/b'],
    'pi:a/b': ['pi', 5555, 'a/b'],
    'pi:/7': ['pi', 5555, '7'],
    'pi:7:/a:b': ['pi', 7, 'a:b'],
    'pi:7/a': ['pi', 7, 'a'],
    '::1': ['::1', 5555, ''],
    '[::1]:7': ['::1', 7, ''],
    '[::1]:/a': ['::1', 5555, 'a'],
  }))
    assert.deepEqual(load({ server }), expected, server);
  for (const [flags, message] of [
    [{ server: 'me@pi:/a' }, /takes no user name/],
    [{ server: 'pi:7', port: '8' }, /has the port 7, and port is set too/],
    [{ server: 'pi:70000' }, /--port must be/],
    [{ server: 'pi:/a/../..' }, /--path must be a path inside the export/],
    [{ server: 'http://pi' }, /--server must be a host name/],
  ])
    assert.throws(() => load(flags), message);
  const file = join(tempDir(t), 'client.toml');
  writeFileSync(file, 'server = "pi:7"');
  assert.deepEqual(
    [load({}, file), load({ port: '8' }, file)],
    [
      ['pi', 7, ''],
      ['pi', 8, ''],
    ],
  );
});

describe('a mount of a subdirectory', { concurrency: 2 }, () => {
  for (const flags of [[], ['--write-back']]) {
    test(`reads and changes only that ${flags.join(' ')}`, async (t) => {
      const { server, onServer } = await serving(
        t,
        "mkdir -p 'a/b é/d'; echo inner > 'a/b é/file'; echo outer > file",
      );
      const path = tempDir(t);
      defer(t, () => forceUnmountBeneath(path));
      await run(clientCommand, [`127.0.0.1:${server.port}:/a/b é`, path, ...flags]);
      const work = 'ls; cat file; echo new > d/new; mv d/new file; mkdir made; chmod 750 .; df . > /dev/null';
      assert.equal(await shell(work, { cwd: path }), 'd\nfile\ninner\n');
      await run(toolCommand, ['sync', path]);
      assert.equal(
        await onServer("ls; cat file; cd 'a/b é'; cat file; ls; stat -c %a ."),
        'a\nfile\nouter\nnew\nd\nfile\nmade\n750\n',
      );
      await onServer("echo pushed > 'a/b é/file'");
      await eventually(async () => assert.equal(await shell('cat file', { cwd: path }), 'pushed\n'));
      assert.match((await run(toolCommand, ['status'])).stdout, new RegExp(`:${server.port}:/a/b é`));
      await run('fusermount3', ['-u', path]);
    });
  }

  test('follows its path when another directory takes it', async (t) => {
    const { server, onServer } = await serving(t, 'mkdir site next; touch site/old next/new');
    const { path } = await mountClient(t, server, { flags: ['--path=site'] });
    assert.equal(await shell('ls', { cwd: path }), 'old\n');
    await onServer('mv site earlier; mv next site');
    await eventually(async () => assert.equal(await shell('ls; test ! -e old', { cwd: path }), 'new\n'));
  });

  test('that is missing, a file or a symlink says so', async (t) => {
    const { server } = await serving(t, 'touch file; ln -s / link');
    for (const name of ['missing', 'file', 'link', 'link/etc']) {
      const path = tempDir(t);
      const { status, stderr } = await run(clientCommand, [`127.0.0.1:${server.port}:/${name}`, path], {
        check: false,
      });
      assert.match(
        stderr,
        new RegExp(`^netfs_client: .* has no directory ${name} in its export.*export's root[^\n]*\n$`),
      );
      assert.deepEqual([status, mountAt(path)], [1, undefined]);
    }
  });
});

test('containSymlinks follows links inside the mount, and no others', async (t) => {
  const home = tempDir(t);
  const path = join(home, 'mount');
  await shell('mkdir mount; echo secret > secret', { cwd: home });
  const { server, onServer } = await serving(
    t,
    `mkdir -p d/e; echo text > file; ln -s file beside; ln -s ../../file d/e/up; ln -s ${path}/file absolute; ln -s .. d/top
     ln -s ../secret out; ln -s ${home}/secret absolute-out; ln -s ${path}/../secret absolute-up; ln -s d/top/../secret through
     ln -s ../../secret d/e/later`,
  );
  await mountClient(t, server, { path, flags: ['--contain-symlinks'] });
  const onMount = (script) => shell(script, { cwd: path });
  assert.equal(
    await onMount('cat beside d/e/up absolute d/top/file; readlink d/e/later'),
    `${'text\n'.repeat(4)}../../secret\n`,
  );
  await onServer('mv d/e e');
  await eventually(() => onMount('test -d e'));
  for (const link of ['out', 'absolute-out', 'absolute-up', 'through', 'e/later'])
    await assert.rejects(onMount(`cat ${link}`), /Operation not permitted/, link);
});
