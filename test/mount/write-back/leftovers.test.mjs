// What the server lacks is never passed over, whether or not a client runs.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { account } from '../../support/accounts.mjs';
import {
  clientCommand,
  mountClient,
  needsRoot,
  pollUntil,
  run,
  start,
  startServer,
  statusOf,
  toolCommand,
} from '../../support/index.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';
import { journalsOf, largestJournalOf, writingBack } from './rig.mjs';

const FILES = 'mkdir d; for n in $(seq 100); do echo "text $n." > d/$n; done';

const netfs = (args, options) => run(toolCommand, args, { check: false, ...options });
const syncAt = (rig, options) => netfs(['sync', `--state-dir=${rig.stateDir}`, rig.mount.path], options);
const statusAt = async (rig) => (await netfs(['status', `--state-dir=${rig.stateDir}`])).stdout;

/** The lines of `netfs status` about that mount. */
const blockOf = (text, { path }) => text.split('\n\n').find((block) => block.startsWith(`Mount ${path}\n`));

/** How many of the hundred texts are there. */
const countIn = async (rig, directory) =>
  Number(await rig.onServer(`(grep -rhs '^text .*\\.$' ${directory} || true) | sort -u | wc -l`));

function rewrite(path, change) {
  const bytes = readFileSync(path);
  change(bytes);
  writeFileSync(path, bytes);
}

describe('a damaged journal', { concurrency: 2 }, () => {
  const lengthOfRecordWith = (bytes, text) => {
    let at = bytes.indexOf('\n') + 1;
    while (at + 4 + bytes.readUInt32LE(at) < bytes.indexOf(text)) at += 12 + bytes.readUInt32LE(at);
    return at;
  };
  for (const [damage, arrived, rescued, spoil] of [
    [
      'a flipped bit in a length',
      100,
      0,
      (path) => rewrite(path, (b) => (b[lengthOfRecordWith(b, 'text 25.') + 2] ^= 16)),
    ],
    ['a flipped bit in data', 24, 75, (path) => rewrite(path, (b) => (b[b.indexOf('text 25.')] ^= 1))],
    [
      'a cut between two records',
      24,
      0,
      (path) => truncateSync(path, lengthOfRecordWith(readFileSync(path), 'text 25.')),
    ],
  ])
    test(`with ${damage} is saved as far as it can be, kept, and reported until it is removed`, async (t) => {
      const rig = await writingBack(t);
      await rig.killAfter(FILES);
      spoil(largestJournalOf(rig));
      assert.match((await syncAt(rig)).stderr, /is damaged, so changes may be missing: mount again/);
      await rig.mountAgain();
      const rescuedDirectory = join(rig.stateDir, 'rescued');
      assert.deepEqual([await countIn(rig, '.'), await countIn(rig, rescuedDirectory)], [arrived, rescued]);
      assert.match(rig.mount.process.output, /journal of an earlier mount is damaged.*\.0\.damaged/);
      assert.equal(/d\/25 may be incomplete/.test((await rig.sync()).stderr), arrived < 100);
      assert.equal((await rig.sync()).status, 1);
      assert.doesNotMatch(blockOf(await statusAt(rig), rig.mount), /has every change/);
      const [, cure] = /then run: (.*)/.exec((await rig.sync()).stderr);
      await rig.onServer(`${cure}; rm -rf ${rescuedDirectory}`);
      assert.equal((await rig.sync()).status, 0);
    });

  test('with its older file cut short gives a prompt start, and what the newer one has', async (t) => {
    const rig = await writingBack(t);
    await rig.killAfter(`mkdir d; head -c 17M /dev/zero > d/large; ${FILES.replace('mkdir d;', '')}`);
    truncateSync(largestJournalOf(rig), 8 << 20);
    await rig.mountAgain();
    assert.match(rig.mount.process.output, /is damaged, so its last changes are missing \(\d+ lost\)/);
    assert.deepEqual([await countIn(rig, '.'), await countIn(rig, join(rig.stateDir, 'rescued'))], [0, 100]);
    assert.equal((await rig.sync()).status, 1);
  });
});

describe('undelivered changes', { concurrency: 2 }, () => {
  test('are reported with no client, and under another export, and go to any name of their own', async (t) => {
    const rig = await writingBack(t);
    await rig.killAfter(FILES);
    const stranded = /201 changes made on .* have not reached 127\.0\.0\.1:\d+: mount that export again/;
    const { status, stderr } = await syncAt(rig);
    assert.equal(status, 1);
    assert.match(stderr, stranded);
    assert.match(await statusAt(rig), stranded);
    const { leftovers } = JSON.parse(
      (await netfs(['status', '--json', `--state-dir=${rig.stateDir}`])).stdout,
    );
    const { kind, changes } = leftovers.find(({ mountPoint }) => mountPoint === rig.mount.path);
    assert.deepEqual([kind, changes], ['undelivered', 201]);
    assert.match(
      (await netfs(['doctor', `--state-dir=${rig.stateDir}`])).stdout,
      /FAIL +changes +201 changes/,
    );
    assert.equal((await netfs(['sync', `--state-dir=${rig.stateDir}/missing`])).status, 2);

    await rig.mountAgain(await startServer(t, { readWrite: true }));
    assert.match((await rig.sync()).stderr, stranded);
    const block = blockOf(await statusAt(rig), rig.mount);
    assert.match(block, stranded);
    assert.doesNotMatch(block, /has every change/);
    await rig.mount.unmount();

    const flags = [`--state-dir=${rig.stateDir}`];
    await mountClient(t, rig.server, { path: rig.mount.path, host: 'localhost', flags });
    assert.deepEqual([(await syncAt(rig)).status, await countIn(rig, '.'), journalsOf(rig)], [0, 100, []]);
  });

  test('that a user cannot read make netfs sync say so', needsRoot, async (t) => {
    const { name, uid } = account('nobody');
    const rig = await writingBack(t, '', { flags: [`--user=${name}`] });
    await rig.onServer(`chmod 755 ${rig.stateDir}/..`);
    assert.equal((await syncAt(rig, { uid })).status, 0);
    await rig.killAfter('echo text > file');
    const { status, stderr } = await syncAt(rig, { uid });
    assert.equal(status, 1);
    assert.match(stderr, /cannot tell whether .* holds undelivered changes \(EACCES\): run this with sudo/);
  });

  test('are in the status while a new client delivers them, and netfs sync waits', async (t) => {
    const rig = await writingBack(t);
    await rig.killAfter('echo text > file');
    // The server does nothing of a journal while another process has its ledger.
    const id = /([0-9a-f]{32})\.0/.exec(journalsOf(rig).join())[1];
    const { stdout } = await run('sh', ['-c', `echo "$XDG_STATE_HOME"/netfs/receipts-*/${id}`]);
    const holder = start(t, 'flock', [stdout.trim(), 'sh', '-c', 'echo locked; exec sleep 600']);
    await pollUntil('the lock', () => holder.output.includes('locked'));
    const flags = ['--server=127.0.0.1', `--port=${rig.server.port}`, `--state-dir=${rig.stateDir}`];
    const client = start(t, clientCommand, [...flags, '-f', rig.mount.path]);
    const { starting, writeBack } = await pollUntil('its status', () => statusOf(client));
    assert.deepEqual([starting, writeBack.changes], ['delivering 2 changes of an earlier mount', 2]);
    const sync = start(t, toolCommand, ['sync', rig.mount.path]);
    assert.ok(await staysPending(sync.exited, 1000));
    await holder.kill();
    assert.equal((await sync.waitForExit()).status, 0);
    assert.equal(await rig.onServer('cat file'), 'text\n');
    await client.stop();
  });
});

test('a refusal outlasts its client: until its file is removed or, if it has none, a sync has named it', async (t) => {
  const rig = await writingBack(t);
  await rig.withoutServer('echo mine > taken; mkdir directory');
  await rig.onServer('touch taken directory');
  rig.relay.resume();
  await pollUntil('the refusals', async () => (await statusOf(rig.mount))?.writeBack.refused === 2);
  assert.equal((await rig.mount.unmount()).status, 1);
  const both = (text) => [/create taken: .* kept in /.test(text), /create directory: /.test(text)];
  assert.deepEqual(both((await syncAt(rig)).stderr), [true, true]);

  await rig.mountAgain();
  assert.deepEqual(both(blockOf(await statusAt(rig), rig.mount)), [true, true]);
  assert.deepEqual(both((await rig.sync()).stderr), [true, true]);
  assert.equal((await rig.mount.unmount()).status, 0);
  const { status, stderr } = await syncAt(rig);
  assert.deepEqual([status, ...both(stderr)], [1, true, false]);

  rmSync(join(rig.stateDir, 'rescued'), { recursive: true });
  await netfs(['resolve', `--state-dir=${rig.stateDir}`, '--keep=theirs', `${rig.mount.path}/directory`]);
  await rig.mountAgain();
  assert.deepEqual([(await rig.sync()).status, readdirSync(join(rig.stateDir, 'refusals'))], [0, []]);
});
