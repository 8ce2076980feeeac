// What the quick tests of sleep and the one in real time share.
import assert from 'node:assert/strict';
import { renameSync, writeFileSync } from 'node:fs';
import { TRY_LOCK } from '../../support/file-calls.mjs';
import { fails, pollUntil, run, start, startSyscalls } from '../../support/index.mjs';

const countOf = (output, text) => output.split(text).length - 1;

/**
 * Stops the client until the server has let its locks go, and gives the function that wakes it.
 * `lastAct` is done just before, and does not reach the server. With `silently` the link is not cut.
 */
export async function putToSleep({ server, relay, mount }, { lastAct, silently = false } = {}) {
  const asleep = countOf(server.output, 'has not come back');
  const reconnected = countOf(mount.process.output, 'reconnected');
  if (lastAct) relay.stall();
  await lastAct?.();
  mount.process.signal('SIGSTOP');
  if (!silently) relay.cut();
  await pollUntil('the grace time to end', () => countOf(server.output, 'has not come back') > asleep, {
    timeoutMs: 120_000,
  });
  return async () => {
    relay.resume();
    mount.process.signal('SIGCONT');
    await pollUntil('the client to return', () => countOf(mount.process.output, 'reconnected') > reconnected);
  };
}

async function converse(program, line, answer) {
  program.stdin.write(`${line}\n`);
  await pollUntil(`the answer ${answer}`, () => program.stdout.includes(answer) || !program.running);
  assert.ok(program.running, program.output);
}

export async function assertProgramsSurvive(t, { sys, mounted, onDisk }, sleep) {
  const database = start(t, 'sqlite3', [mounted('db')]);
  await converse(
    database,
    "pragma journal_mode=wal; create table t(n); insert into t values (20); select 'made';",
    'made',
  );
  await run('cp', ['/bin/bash', mounted('program')]);
  const program = start(t, 'env', [mounted('program')]);
  await converse(program, 'echo started', 'started');
  const [locked, removed] = [
    await sys.open(mounted('lock'), 'O_RDONLY|O_CREAT'),
    await sys.open(mounted('gone'), 'O_RDWR|O_CREAT'),
  ];
  await TRY_LOCK.flock(sys, locked);
  await sys.write(removed, 'kept');
  await sys.unlink(mounted('gone'));
  await sys.fsync(removed);
  writeFileSync(onDisk('rebuilt'), 'another program');
  renameSync(onDisk('rebuilt'), onDisk('program'));

  await (
    await sleep()
  )();

  await sys.dropPages(removed);
  assert.equal(await sys.pread(removed, 4, 0), 'kept');
  await converse(database, "insert into t values (22); select 'sum ' || sum(n) from t;", 'sum 42');
  await converse(program, 'help | wc -l >/dev/null; printf "%(%Y)T is $((6 * 7))\\n" 0', 'is 42');
  await sys.fsync(locked);
  const local = await startSyscalls(t, onDisk());
  await fails('EAGAIN', TRY_LOCK.flock(local, await local.open('lock', 'O_RDONLY')));
  database.stdin.end();
  await database.waitForExit();
  assert.equal(
    (await run('sqlite3', [onDisk('db'), 'pragma integrity_check; select count(*) from t'])).stdout,
    'ok\n2\n',
  );
}
