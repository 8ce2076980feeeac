// A waiting change leaves right behind the backlog, and is made only if the backlog was.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { eventually, statusOf } from '../../support/index.mjs';
import { staysPending } from '../../support/relayed-mount.mjs';
import { writingBack } from './rig.mjs';

const EXCLUSIVE = 'O_WRONLY|O_CREAT|O_EXCL';

test('a lock file is asked for before the backlog is answered, and made after it', async (t) => {
  const { sys, relay, mount, mounted, onDisk, onMount } = await writingBack(t);
  relay.stall(['down']);
  await onMount('echo text > earlier');
  const taken = sys.open(mounted('index.lock'), EXCLUSIVE);
  await eventually(() => assert.ok(existsSync(onDisk('index.lock'))));
  assert.equal(readFileSync(onDisk('earlier'), 'utf8'), 'text\n');
  assert.ok((await statusOf(mount)).writeBack.changes > 0);
  relay.resume();
  await taken;
});

test('it is not made behind a refused change until the client has heard of that', async (t) => {
  const rig = await writingBack(t, 'echo old > file');
  const { sys, relay, mounted, onDisk } = rig;
  await rig.withoutServer('echo mine > file');
  writeFileSync(onDisk('file'), 'theirs\n');
  const taken = sys.open(mounted('index.lock'), EXCLUSIVE);
  assert.ok(await staysPending(taken));
  relay.resume();
  relay.stall(['down']);
  assert.ok(await staysPending(taken, 500));
  assert.ok(!existsSync(onDisk('index.lock')));
  relay.resume();
  await taken;
  assert.ok(existsSync(onDisk('index.lock')));
  assert.equal((await rig.sync()).status, 1);
});
