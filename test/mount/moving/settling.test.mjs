// A change that is under way when its server is killed happens once, if the server's state can prove it.
import assert from 'node:assert/strict';
import {
  existsSync,
  linkSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  rmSync,
  rmdirSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { UNREPEATABLE, replyCatcher } from '../faults/changes-in-flight.mjs';
import { appendFile } from '../../support/file-calls.mjs';
import {
  defer,
  eventually,
  fails,
  needsRoot,
  pollUntil,
  run,
  shell,
  start,
  tempDir,
} from '../../support/index.mjs';
import { relayedMount, staysPending } from '../../support/relayed-mount.mjs';
import { writingBack } from '../write-back/rig.mjs';
import { localCluster, stopper } from './rig.mjs';

const killWorkers = (server) => server.workerPids().forEach((pid) => process.kill(pid, 'SIGKILL'));

/** Holds a read lease until a moment after somebody wants to write. The dying worker may still have the file open. */
const HOLD_LEASE = `
import fcntl, os, signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
fd = os.open(sys.argv[1], os.O_RDONLY)
for attempt in range(500):
    try:
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        print('held', flush=True)
        break
    except BlockingIOError:
        time.sleep(0.01)
signal.sigtimedwait([signal.SIGIO], 30)
time.sleep(0.2)
`;

const CHANGES = {
  ...UNREPEATABLE,
  link: {
    prepare: (path) => writeFileSync(`${path}-source`, 'text'),
    make: (sys, path) => sys.link(`${path}-source`, path),
    isDone: existsSync,
  },
};

function preparedRoot(t) {
  const root = tempDir(t);
  for (const [name, { prepare }] of Object.entries(CHANGES)) prepare?.(join(root, name));
  return root;
}

/** Kills the worker at that moment of `change`, and runs `meanwhile` before the client can come back. */
async function interrupted(t, moment, change, meanwhile) {
  const stop = stopper(t);
  const rig = await relayedMount(t, { env: stop.env, files: { log: 'first;' } });
  rig.relay.refuse();
  stop.arm(moment, 'SIGKILL');
  const outcome = change(rig);
  outcome.catch(() => {});
  await stop.untilStopped();
  await meanwhile(rig);
  rig.relay.resume();
  return { ...rig, outcome };
}

describe('a change under way at a kill', { concurrency: 2 }, () => {
  for (const moment of ['before', 'after']) {
    test(`is made once, if the worker dies just ${moment} its system call`, async (t) => {
      const stop = stopper(t);
      const { sys, mounted, onDisk } = await relayedMount(t, { root: preparedRoot(t), env: stop.env });
      for (const [name, { make, isDone }] of Object.entries(CHANGES)) {
        stop.arm(moment, 'SIGKILL');
        await make(sys, mounted(name));
        await stop.untilStopped();
        assert.ok(isDone(onDisk(name)), name);
      }
      const list = "find -mindepth 1 -printf '%p %y %s %n\\n' | sort";
      assert.equal(await shell(list, { cwd: mounted() }), await shell(list, { cwd: onDisk() }));
    });
  }

  test('is made once, if its reply dies with the whole server', async (t) => {
    const { tap, catchReply } = replyCatcher();
    const rig = await relayedMount(t, { root: preparedRoot(t), link: { tap } });
    for (const [name, { isDone }] of Object.entries(UNREPEATABLE)) {
      const { outcome } = await catchReply(rig, name);
      await rig.server.kill();
      rig.relay.cut();
      await rig.server.start();
      rig.relay.resume();
      await outcome;
      assert.ok(isDone(rig.onDisk(name)), name);
    }
  });

  test('loses to a rival, if it had not reached the server', async (t) => {
    const { server, relay, sys, mounted, onDisk } = await relayedMount(t);
    await fails('ENOENT', sys.lstat(mounted('dir')));
    relay.stall(['up']);
    const made = sys.mkdir(mounted('dir'));
    assert.ok(await staysPending(made));
    killWorkers(server);
    mkdirSync(onDisk('dir'));
    relay.cut();
    relay.resume();
    await fails('EEXIST', made);
  });

  test('gives a descriptor that can write a file which was made without write bits', async (t) => {
    const open = ({ sys, mounted }) => sys.open(mounted('file'), 'O_WRONLY|O_CREAT|O_TRUNC', 0o444);
    const { sys, onDisk, outcome } = await interrupted(t, 'after', open, () => {});
    await sys.write(await outcome, 'text');
    await sys.close(await outcome);
    assert.equal(readFileSync(onDisk('file'), 'utf8'), 'text');
  });

  test('leaves a file open that a settled rename has moved', async (t) => {
    const rotate = async ({ sys, mounted }) => {
      const fd = await sys.open(mounted('log'), 'O_WRONLY|O_APPEND');
      await sys.rename(mounted('log'), mounted('log.1'));
      return fd;
    };
    const { sys, onDisk, outcome } = await interrupted(t, 'after', rotate, () => {});
    await sys.write(await outcome, 'second;');
    await sys.close(await outcome);
    assert.equal(readFileSync(onDisk('log.1'), 'utf8'), 'first;second;');
  });

  test('is made without a ledger once the disk that has it turns read-only', needsRoot, async (t) => {
    const stateHome = tempDir(t);
    await run('mount', ['-t', 'tmpfs', 'tmpfs', stateHome]);
    defer(t, () => run('umount', ['-l', stateHome]));
    const { sys, mounted, onDisk } = await relayedMount(t, { env: { XDG_STATE_HOME: stateHome } });
    await sys.mkdir(mounted('first'));
    await eventually(() => run('mount', ['-o', 'remount,ro', stateHome]));
    await fails('EIO', sys.mkdir(mounted('second')));
    await sys.mkdir(mounted('third'));
    assert.deepEqual(readdirSync(onDisk()), ['first', 'third']);
  });

  test('does not hide a file that has taken a removed name since', async (t) => {
    const remove = ({ sys, mounted }) => sys.unlink(mounted('log'));
    const rig = await interrupted(t, 'after', remove, ({ onDisk }) => writeFileSync(onDisk('log'), 'theirs'));
    await rig.outcome;
    await eventually(async () => assert.equal(await rig.sys.readFile(rig.mounted('log')), 'theirs'));
  });

  const mkdir = (name) => (rig) => rig.sys.mkdir(rig.mounted(name));
  const UNPROVEN = {
    'a rival may have taken that lock': [
      'before',
      mkdir('a.lock'),
      ({ onDisk }) => mkdirSync(onDisk('a.lock')),
    ],
    'somebody has made that name later': [
      'before',
      mkdir('dir'),
      ({ onDisk }) => sleep(1200).then(() => mkdirSync(onDisk('dir'))),
    ],
    'somebody has taken the result away': [
      'after',
      mkdir('dir'),
      ({ onDisk }) => sleep(50).then(() => rmdirSync(onDisk('dir'))),
    ],
    'somebody else has appended too': [
      'before',
      ({ sys, mounted }) => appendFile(sys, mounted('log'), 'second;'),
      ({ onDisk }) => writeFileSync(onDisk('log'), 'theirs;', { flag: 'a' }),
    ],
  };
  for (const [reason, [moment, change, meanwhile]] of Object.entries(UNPROVEN)) {
    test(`fails with EIO, and is not made, if ${reason}`, async (t) => {
      const state = ({ onDisk }) => [readdirSync(onDisk()), readFileSync(onDisk('log'), 'utf8')];
      let expected;
      const rig = await interrupted(t, moment, change, async (given) => {
        await meanwhile(given);
        expected = state(given);
      });
      await fails('EIO', rig.outcome);
      assert.deepEqual(state(rig), expected);
    });
  }

  for (const [when, before, after] of [
    ['was there before', 'touch new', 'true'],
    ['has come a second later', 'true', 'sleep 1; touch new'],
  ]) {
    test(`with write-back does not adopt somebody else's empty file that ${when}`, async (t) => {
      const stop = stopper(t);
      const rig = await writingBack(t, '', { env: stop.env });
      await rig.withoutServer('echo mine > new');
      await rig.onServer(before);
      stop.arm('before', 'SIGKILL');
      rig.relay.resume();
      rig.relay.refuse();
      await stop.untilStopped();
      await rig.onServer(after);
      assert.equal((await rig.sync()).status, 1);
      assert.deepEqual(await rig.refused(), { new: ['EEXIST', 'mine\n'] });
      assert.equal(await rig.onServer('cat new'), '');
    });
  }

  for (const zeros of [0, 20_000_000]) {
    test(`with write-back is not appended again if it may have landed behind another append and ${zeros} zeros`, async (t) => {
      const stop = stopper(t);
      const rig = await writingBack(t, 'echo first > log', { env: stop.env });
      await rig.withoutServer('echo mine >> log');
      stop.arm('after', 'SIGKILL');
      rig.relay.resume();
      rig.relay.refuse();
      await stop.untilStopped();
      // As if the other writer had come between the note and the append.
      await rig.onServer(`printf 'first\\ntheirs\\n' > log; truncate -s +${zeros} log; echo mine >> log`);
      assert.equal((await rig.sync()).status, 1);
      assert.deepEqual(await rig.refused(), { log: ['ESTALE', 'mine\n'] });
      assert.equal(readFileSync(rig.onDisk('log'), 'latin1'), `first\ntheirs\n${'\0'.repeat(zeros)}mine\n`);
    });
  }

  test('is still known as made while a lease keeps its new file from being opened again', async (t) => {
    const open = ({ sys, mounted }) => sys.open(mounted('file'), 'O_WRONLY|O_CREAT|O_EXCL', 0o644);
    const { outcome, sys, onDisk } = await interrupted(t, 'after', open, async (rig) => {
      const holder = start(t, 'python3', ['-c', HOLD_LEASE, rig.onDisk('file')]);
      await pollUntil('the lease', () => holder.output.includes('held'));
    });
    await sys.write(await outcome, 'text');
    await sys.close(await outcome);
    assert.equal(readFileSync(onDisk('file'), 'utf8'), 'text');
  });

  test("fails with EIO if a cluster's volume has left a renamed file with both names", async (t) => {
    const stop = stopper(t);
    const { mount, sys, onDisk, used, other } = await localCluster(t, { env: stop.env });
    await sys.writeFile(mount.at('old'), 'text');
    for (const { relay } of [used, other]) relay.refuse();
    stop.arm('after', 'SIGKILL');
    const renamed = sys.rename(mount.at('old'), mount.at('new'));
    renamed.catch(() => {});
    await stop.untilStopped();
    linkSync(onDisk('new'), onDisk('old'));
    other.relay.resume();
    await fails('EIO', renamed);
    for (const name of ['old', 'new']) assert.equal(readFileSync(onDisk(name), 'utf8'), 'text');
  });

  test('fails with EIO if the ledger has gone, and later changes get a new one', async (t) => {
    const [stop, stateHome] = [stopper(t), tempDir(t)];
    const { relay, sys, mounted, mount } = await relayedMount(t, {
      env: { ...stop.env, XDG_STATE_HOME: stateHome },
    });
    const ledgers = join(stateHome, 'netfs', `ledgers-${process.getuid()}`);
    relay.refuse();
    stop.arm('after', 'SIGKILL');
    const made = sys.mkdir(mounted('first'));
    made.catch(() => {});
    await stop.untilStopped();
    for (const name of readdirSync(ledgers)) rmSync(join(ledgers, name));
    relay.resume();
    await fails('EIO', made);
    stop.arm('after', 'SIGKILL');
    await sys.mkdir(mounted('second'));
    assert.equal(readdirSync(ledgers).length, 1);
    await mount.unmount();
    await pollUntil('the ledger to go with its mount', () => readdirSync(ledgers).length === 0);
  });

  test('does not stop cp -r, mv or rm -r', async (t) => {
    const source = tempDir(t);
    await shell('for d in $(seq 30); do mkdir $d; for f in $(seq 10); do seq $f$d > $d/$f; done; done', {
      cwd: source,
    });
    const { server, relay, mounted, onDisk } = await relayedMount(t, { link: { roundTripMs: 2 } });
    let isDone = false;
    const script = 'cp -r "$SOURCE" a; cp -r a b; for d in a/*; do mv $d $d-moved; done; rm -r a';
    const work = shell(script, { cwd: mounted(), env: { SOURCE: source }, timeoutMs: 180_000 }).finally(
      () => (isDone = true),
    );
    work.catch(() => {});
    // By the work's progress, so that the kills are spread over all of it, however busy the machine is.
    for (let kills = 1; !isDone && kills <= 12; kills++) {
      const due = relay.counts().roundTrips + 150;
      await pollUntil('more work', () => isDone || relay.counts().roundTrips >= due, { timeoutMs: 60_000 });
      killWorkers(server);
    }
    await work;
    assert.ok(server.output.split('starting another').length > 5, 'the work must have met several kills');
    assert.deepEqual(readdirSync(onDisk()), ['b']);
    await run('diff', ['-r', source, onDisk('b')]);
  });
});
