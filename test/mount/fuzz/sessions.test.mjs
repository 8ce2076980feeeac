// Seeded damage in a running session, for what test/mount/guards leaves out: older clients' steps and tickets,
// the replies to changes, events and heartbeats. NETFS_SEED picks other damage, and NETFS_FUZZ_SCALE adds rounds.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { withTicket } from '../../../dist/protocol/claims.js';
import { Feature } from '../../../dist/protocol/features.js';
import { HEADER_BYTES } from '../../../dist/protocol/frame.js';
import { CONTROL, FIRST_CONTROL_TYPE, NOTICES } from '../../../dist/protocol/messages.js';
import { OPERATION_NAMES } from '../../../dist/protocol/operations.js';
import { NO_FILE } from '../../../dist/protocol/changes.js';
import { bytesOf, startLyingServer } from '../guards/lying-server.mjs';
import { mutate } from '../guards/mutate.mjs';
import {
  journalOf,
  makeSampleFiles,
  openSampleFile,
  outcomeOf,
  sampleRequests,
} from '../guards/sample-requests.mjs';
import {
  eventually,
  mountClient,
  seedOr,
  seededRandom,
  shell,
  startServer,
  startSyscalls,
  tempDir,
} from '../../support/index.mjs';
import { at, connectRaw, frameBytes } from '../../support/raw-client.mjs';
import { inotifywait } from '../watch/rig.mjs';
import { scaled } from '../../unit/fuzz/fuzz.mjs';
import { assertMet } from '../../unit/fuzz/outcomes.mjs';

const STRAY_EXCEPTION = /TypeError|RangeError|ERR_[A-Z]|unexpected|worker failed|\n +at /;

const count = (outcomes, outcome) => (outcomes[outcome] = (outcomes[outcome] ?? 0) + 1);

/** One step of each kind, in a new directory of the export's root. */
function everyStep(root, name) {
  const after = (number) => ({ ...NO_FILE, after: number });
  const place = (entry) => ({ path: name, dir: after(1), name: entry });
  const mtime = { seconds: 1_000_000_000n, nanoseconds: 7 };
  const data = Buffer.from('text');
  return [
    {
      kind: 'mkdir',
      at: { path: '', dir: { ...after(0), ino: root.ino, generation: root.generation }, name },
      mode: 0o755,
    },
    { kind: 'create', at: place('file'), mode: 0o644, mtime },
    { kind: 'write', at: place('file'), file: after(2), data, mtime },
    { kind: 'append', at: place('file'), file: after(3), data, mtime },
    { kind: 'setattr', at: place('file'), file: after(4), mode: 0o600, size: 2, atime: mtime, mtime },
    { kind: 'link', at: place('file'), file: after(5), to: place('link') },
    { kind: 'rename', at: place('link'), file: after(6), to: place('moved') },
    { kind: 'unlink', at: place('moved'), file: after(7) },
    { kind: 'symlink', at: place('symlink'), data },
    { kind: 'mkdir', at: place('empty'), mode: 0o755 },
    { kind: 'rmdir', at: place('empty'), file: after(10) },
  ].map((step) => ({ offset: 0, data: Buffer.alloc(0), ...step }));
}

function withSpoiledBody(random, frame, length = frame.length) {
  const parts = [frame.subarray(0, HEADER_BYTES), mutate(random, frame.subarray(HEADER_BYTES, length))];
  const spoiled = Buffer.concat([...parts, frame.subarray(length)]);
  spoiled.writeUInt32LE(spoiled.length);
  return spoiled;
}

describe('a server', { concurrency: 2 }, () => {
  async function serving(t) {
    const top = tempDir(t);
    const root = join(top, 'export');
    mkdirSync(root);
    // The limit on file size keeps a lucky length from filling the disk.
    const options = { root, readWrite: true, prefix: ['prlimit', '--fsize=10000000'] };
    const server = await startServer(t, { ...options, env: { XDG_STATE_HOME: tempDir(t) } });
    const workers = server.workerPids();
    return {
      root,
      connect: () => connectRaw(t, server, { hello: { features: Feature.writeBack | Feature.claims } }),
      assertUnharmed() {
        assert.doesNotMatch(server.output, STRAY_EXCEPTION);
        assert.deepEqual([server.workerPids(), readdirSync(top)], [workers, ['export']]);
      },
    };
  }

  test('answers spoiled steps of every kind, also when they come again', async (t) => {
    const [server, random, outcomes] = [await serving(t), seededRandom(seedOr(1)), {}];
    const client = await server.connect();
    const { attr: root } = await client.call('getattr', { target: at('') });
    const request = (name) => ({ journal: journalOf(name), first: 1, steps: everyStep(root, name) });
    const assertDoesAll = async (name) => {
      const { receipts } = await client.call('deliver', request(name));
      assert.deepEqual(
        receipts.map(({ outcome }) => outcome),
        Array(11).fill('done'),
      );
    };
    await assertDoesAll('before');
    for (let round = 0; round < scaled(60); round++) {
      for (let times = 0; times < 2; times++) {
        const frame = withSpoiledBody(random, client.encode('deliver', request(`${round}`)));
        count(outcomes, await outcomeOf(client.exchange(frame, client.lastId)));
      }
      await client.call('endJournal', { journal: journalOf(`${round}`) });
    }
    await assertDoesAll('after');
    assertMet(outcomes, 'success', 'EINVAL');
    server.assertUnharmed();
  });

  test('answers changes with spoiled tickets', async (t) => {
    const [server, random, outcomes] = [await serving(t), seededRandom(seedOr(1)), {}];
    const sys = await startSyscalls(t, server.root);
    for (let round = 0; round < scaled(4); round++) {
      const [client, dir] = [await server.connect(), `${round}`];
      await makeSampleFiles(sys, dir);
      await openSampleFile(client, dir);
      const { claim, ...samples } = sampleRequests(dir);
      await client.call('claim', claim);
      for (let left = 50; left > 0; left--) {
        const name = random.pick(Object.keys(samples));
        const head = client.encode(name, samples[name]);
        // So few that a repeat meets the note of quite another change.
        const ticket = { slot: random.int(0, 1), number: random.int(0, 2), isRepeat: random.chance(0.5) };
        const whole = frameBytes(withTicket({ head, length: head.length }, ticket));
        const ticketEnd = HEADER_BYTES + whole.length - head.length;
        const frame = random.chance(0.5) ? whole : withSpoiledBody(random, whole, ticketEnd);
        count(outcomes, await outcomeOf(client.exchange(frame, client.lastId)));
      }
      await client.leave();
    }
    assertMet(outcomes, 'success', 'EINVAL');
    server.assertUnharmed();
  });
});

// Any call may fail. A spoiled size may be petabytes, so nothing reads to the end of a file.
const WORK = `
  set +e; exec 2>&1; mkdir "$DIR"; cd "$DIR" || exit 0
  echo text > file; echo more >> file; chmod 600 file; ln file link; mv link moved; ln -s file symlink
  truncate -s 3 moved; setfattr -n user.note -v text file; getfattr -d file; fallocate -l 100 file
  flock -n file head -c 100 file; mkfifo fifo; mkdir empty; rmdir empty; rm moved; sync file; ls -l; true`;

/** test/mount/guards spoils these. Here that would only keep the work from getting far. */
const LEFT_ALONE = new Set(['lookup', 'getattr', 'list']);

describe('a client', { concurrency: 2 }, () => {
  for (const [mode, flags, expected] of [
    ['that waits for each change', [], ['change', 'events']],
    ['with write-back', ['--write-back'], ['change', 'room', 'events']],
  ]) {
    test(`${mode} outlasts spoiled replies and events`, async (t) => {
      const server = await startServer(t, { readWrite: true });
      const liar = await startLyingServer(t, server);
      const [random, told] = [seededRandom(seedOr(1)), {}];
      mkdirSync(join(server.root, 'watched'));
      const mount = await mountClient(t, liar, {
        flags: [...flags, '--timeout=1', '--compression=off', `--state-dir=${tempDir(t)}`],
      });
      await inotifywait(t, mount.path, ['watched']);
      liar.lie = (frame) => {
        const name = frame.type === NOTICES.events.type ? 'events' : OPERATION_NAMES.get(frame.type);
        const isHandshake = frame.type >= FIRST_CONTROL_TYPE && frame.type !== CONTROL.heartbeat.type;
        if (isHandshake || LEFT_ALONE.has(name) || frame.body.length === 0 || !random.chance(0.2))
          return undefined;
        count(told, name ?? 'other');
        return bytesOf({ ...frame, body: mutate(random, frame.body) });
      };
      const hasToldAll = () => expected.every((name) => told[name] > 0);
      for (let round = 0; round < scaled(4) || (!hasToldAll() && round < 200); round++) {
        const file = join(server.root, 'watched', `${round}`);
        writeFileSync(file, 'text');
        renameSync(file, `${file}.moved`);
        await shell(WORK, { env: { DIR: join(mount.path, `${round}`) }, timeoutMs: 60_000 });
        assert.ok(mount.process.running, mount.process.output.slice(-2000));
      }
      assertMet(told, ...expected);

      // A well-formed lie stays cached until the session ends.
      liar.lie = undefined;
      for (const pid of server.workerPids()) process.kill(pid, 'SIGKILL');
      await eventually(
        () => shell('echo text > "$FILE"; sync "$FILE"', { env: { FILE: join(mount.path, 'last') } }),
        {
          timeoutMs: 30_000,
        },
      );
      assert.equal(readFileSync(join(server.root, 'last'), 'utf8'), 'text\n');
      assert.doesNotMatch(mount.process.output, STRAY_EXCEPTION);
    });
  }
});
