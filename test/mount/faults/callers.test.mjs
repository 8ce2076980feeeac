// The client never waits on the programs that wait on it, and lets go of those that cannot wait.
import assert from 'node:assert/strict';
import { copyFileSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { makeFreezer } from '../../support/freezer.mjs';
import {
  eventually,
  fails,
  mountAt,
  mountClient,
  needsRoot,
  pollUntil,
  run,
  shell,
  start,
  startServer,
  startSyscalls,
  tempDir,
  withoutWriteBack,
  delivered,
} from '../../support/index.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';

const WRITE_THEN_SPAWN = `
import os
for turn in range(int(os.environ["TURNS"])):
    fd = os.open("file", os.O_WRONLY | os.O_CREAT | os.O_CLOEXEC)
    os.write(fd, b"data")
    os.waitpid(os.posix_spawn("/bin/true", ["true"], {}), 0)
    os.close(fd)`;

/** Opens the file, and reads it once told to, with the system's own cat. */
const READ_ON_CUE = 'exec 3<"$0"; echo open; read -r _; exec cat <&3';
const LARGE = 'x'.repeat(2 ** 20);

async function startWaitingReader(t, { relay, mounted }, options) {
  const reader = start(t, 'sh', ['-c', READ_ON_CUE, mounted('large')], options);
  await pollUntil('the file to be open', () => reader.stdout === 'open\n');
  relay.stall();
  reader.stdin.write('\n');
  assert.ok(await staysPending(reader.exited));
  return reader;
}

describe("the client's event loop", { concurrency: true }, () => {
  for (const [roundTripMs, turns] of [
    [10, 150],
    [400, 3],
  ]) {
    test(`goes on while an exec closes a written file, at ${roundTripMs} ms`, async (t) => {
      const { mount, onDisk } = await relayedMount(t, { link: { roundTripMs } });
      await run('python3', ['-ISc', WRITE_THEN_SPAWN], { cwd: mount.path, env: { TURNS: turns } });
      await delivered(mount);
      assert.equal(readFileSync(onDisk('file'), 'utf8'), 'data');
    });
  }

  test('goes on when the PATH and the settings file lead into the mount', async (t) => {
    const server = await startServer(t, { readWrite: true });
    const [path, config] = [tempDir(t), join(tempDir(t), 'client.toml')];
    // The file that is read at the start gets covered by the server's.
    writeFileSync(join(path, 'client.toml'), '');
    writeFileSync(join(server.root, 'client.toml'), 'readWrite = false');
    symlinkSync(join(path, 'client.toml'), config);
    const env = { PATH: `${path}/bin:${process.env.PATH}` };
    const mount = await mountClient(t, server, { path, env, flags: [`--config=${config}`] });
    mount.process.signal('SIGHUP');
    await pollUntil('the reload', () => mount.process.output.includes('readWrite = false'));
    await assert.rejects(shell('touch file', { cwd: path }), /Read-only/);
  });

  test('names no file, whatever its callers and its link do', needsRoot, async (t) => {
    const config = join(tempDir(t), 'client.toml');
    writeFileSync(config, '');
    const rig = await relayedMount(t, { files: { large: LARGE }, flags: [`--config=${config}`] });
    const { mount, relay, sys, mounted } = rig;
    await sys.listdir(mounted());
    // Without -f, only the main thread is traced.
    const tracer = start(t, 'strace', ['-e', 'trace=%file', '-e', 'signal=none', '-p', mount.pid]);
    await pollUntil('strace', () => tracer.stderr.includes('attached'));
    await shell('cp large copy; mkdir dir; mv copy dir; flock dir/copy ls -lR; rm -r dir', {
      cwd: mount.path,
    });
    mount.process.signal('SIGHUP');
    await pollUntil('the reload', () => mount.process.output.includes('reloaded'));
    relay.stall();
    await run('timeout', ['1.5', 'mkdir', mounted('unheard')], { check: false });
    relay.cut();
    relay.resume();
    await sys.mkdir(mounted('heard'), 0o755);
    await tracer.stop();
    // The C library reads these as it starts a thread or trims its heap.
    const named = tracer.stderr.split('\n').filter((line) => /"\/(?!sys\/|proc\/(sys|meminfo))/.test(line));
    assert.deepEqual(named, []);
  });
});

describe('while the server is away', { concurrency: true }, () => {
  const withoutCore = { prefix: ['prlimit', '--core=0', 'env', '--default-signal'] };

  for (const signal of ['SIGQUIT', 'SIGABRT', 'SIGTERM']) {
    test(`${signal} ends a program that waits in a call or for a page`, async (t) => {
      const rig = await relayedMount(t, { files: { large: LARGE } });
      const reader = await startWaitingReader(t, rig, withoutCore);
      const maker = start(t, 'mkdir', [rig.mounted('unheard')], withoutCore);
      assert.ok(await staysPending(maker.exited));
      for (const program of [reader, maker]) {
        program.signal(signal);
        assert.equal((await program.waitForExit()).signal, signal);
      }
    });
  }

  test('a program that dumps core into the mount ends too', async (t) => {
    const { relay, mounted } = await relayedMount(t);
    const prefix = ['prlimit', '--core=unlimited', 'env', '--default-signal'];
    const program = start(t, 'sh', ['-c', 'echo ready; exec sleep 60'], { prefix, cwd: mounted() });
    await pollUntil('the program', () => program.stdout === 'ready\n');
    relay.stall();
    program.signal('SIGQUIT');
    assert.equal((await program.waitForExit(20_000)).signal, 'SIGQUIT');
  });

  test('a signal that the program handles or ignores does not break the wait', async (t) => {
    const { relay, mount, mounted, onDisk } = await relayedMount(t);
    relay.stall();
    const script = 'trap : QUIT; trap "" INT; echo ready; echo text > "$0"';
    const program = start(t, 'bash', ['-c', script, mounted('file')], withoutCore);
    await pollUntil('the program', () => program.stdout === 'ready\n');
    await pollUntil('its wait', () =>
      /^State:\s+[SD]/m.test(readFileSync(`/proc/${program.pid}/status`, 'utf8')),
    );
    for (const signal of ['SIGQUIT', 'SIGINT', 'SIGWINCH']) program.signal(signal);
    assert.ok(await staysPending(program.exited, 1500));
    relay.resume();
    assert.equal((await program.waitForExit()).status, 0);
    await delivered(mount);
    assert.equal(readFileSync(onDisk('file'), 'utf8'), 'text\n');
  });

  test('a stat that times out leaves working directories and mounts in place', needsRoot, async (t) => {
    const flags = ['--timeout=2', '--consistency=strict'];
    const { relay, sys, mounted, onDisk } = await relayedMount(t, { flags });
    mkdirSync(onDisk('dir/disk'), { recursive: true });
    copyFileSync('/etc/passwd', onDisk('dir/file'));
    await run('mount', ['-t', 'tmpfs', 'tmpfs', mounted('dir/disk')]);
    const inside = await startSyscalls(t, mounted('dir'));
    await sys.lstat(mounted('dir/file'));
    relay.stall();
    for (const call of [
      () => sys.lstat(mounted('dir')),
      () => sys.readFile(mounted('dir/file')),
      () => sys.mkdir(mounted('dir/new'), 0o755),
    ]) {
      await fails('EIO', call());
      assert.equal(await inside.getcwdb(), mounted('dir'));
      assert.equal(mountAt(mounted('dir/disk'))?.type, 'tmpfs');
    }
    relay.resume();
    await eventually(async () => assert.deepEqual(await inside.listdir('.'), ['disk', 'file']));
    await run('umount', [mounted('dir/disk')]);
  });

  test('a waiting reader can be frozen, and reads on when thawed', needsRoot, async (t) => {
    const rig = await relayedMount(t, { files: { large: LARGE } });
    const freezer = makeFreezer(t);
    const reader = await startWaitingReader(t, rig, freezer);
    await freezer.freeze();
    rig.relay.resume();
    freezer.thaw();
    assert.equal((await reader.closed).status, 0);
    assert.ok(reader.stdout === `open\n${LARGE}`);
  });

  test(
    'a waiting change can be frozen, and is not repeated',
    { skip: needsRoot.skip || withoutWriteBack.skip },
    async (t) => {
      const { relay, mounted } = await relayedMount(t, { files: { file: '' } });
      const freezer = makeFreezer(t);
      await run('stat', [mounted('file')]);
      relay.stall();
      const program = start(t, 'chmod', ['600', mounted('file')], freezer);
      assert.ok(await staysPending(program.exited));
      await freezer.freeze();
      freezer.thaw();
      assert.equal((await program.closed).status, 1);
      assert.match(program.stderr, /Input\/output error/);
    },
  );
});
