// Close-to-open: what one client has closed, the next open on a strict mount sees, with no wait.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { exists } from '../../support/file-calls.mjs';
import { mountClient, suiteScope } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';

describe('strict consistency', () => {
  const scope = suiteScope();
  let rig, written;
  before(async () => {
    // The writer has no delay, so it is always done before any notice can reach the reader.
    const link = { roundTripMs: 10 };
    rig = await relayedMount(scope, {
      workers: 2,
      files: { mapped: 'old' },
      link,
      flags: ['--consistency=strict'],
    });
    const writer = await mountClient(scope, rig.server);
    written = (name) => join(writer.path, name);
  });

  test('each open sees the last close', async () => {
    for (const text of ['one', 'two', 'a longer text', 'six', '', 'ten']) {
      await rig.sys.writeFile(written('file'), text);
      assert.equal(await rig.sys.readFile(rig.mounted('file')), text);
    }
  });

  test('each lookup and listing sees names come and go', async () => {
    const { sys, mounted } = rig;
    await sys.mkdir(written('dir'));
    for (let round = 0; round < 3; round++) {
      await sys.writeFile(written('dir/name'));
      assert.ok(await exists(sys, mounted('dir/name')));
      await sys.rename(written('dir/name'), written('dir/renamed'));
      assert.deepEqual(await sys.listdir(mounted('dir')), ['renamed']);
      assert.ok(await exists(sys, mounted('dir/renamed')));
      await sys.unlink(written('dir/renamed'));
      assert.ok(!(await exists(sys, mounted('dir/renamed'))));
      assert.ok(!(await exists(sys, mounted('dir/name'))));
    }
  });

  test('an open sees even a write that moved no time and raised no event', async () => {
    const { sys, onDisk, mounted } = rig;
    const mapping = await sys.mmap(await sys.open(onDisk('mapped'), 'O_RDWR'), 3);
    for (const text of ['one', 'two', 'six']) {
      await sys.store(mapping, 0, text);
      assert.equal(await sys.readFile(mounted('mapped')), text);
    }
  });
});
