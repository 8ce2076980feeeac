// A descriptor that only writes goes past the kernel's pages. Readers and mappings that come later must not notice.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { before, describe, test } from 'node:test';
import { WritesPastPages } from '../../../dist/client/operations/past-pages.js';
import { suiteScope } from '../../support/index.mjs';
import { relayedMount } from '../../support/relayed-mount.mjs';

for (const flags of [[], ['--write-back']]) {
  describe(`a writer that came first ${flags}`, () => {
    const scope = suiteScope();
    let rig;
    before(async () => (rig = await relayedMount(scope, { flags, link: { roundTripMs: 10 } })));

    async function writerOf(name) {
      const writer = await rig.sys.open(rig.mounted(name), 'O_WRONLY|O_CREAT', 0o644);
      await rig.sys.pwrite(writer, '.'.repeat(10_000), 0);
      return writer;
    }

    test('shows at once to a reader and in a mapping', async () => {
      const { sys, mounted } = rig;
      const writer = await writerOf('read');
      const reader = await sys.open(mounted('read'), 'O_RDONLY');
      const mapping = await sys.mmap(reader, 10_000, 'private');
      for (const text of ['one', 'two', 'six']) {
        await sys.load(mapping, 4094, 3);
        await sys.pwrite(writer, text, 4094);
        assert.deepEqual([await sys.load(mapping, 4094, 3), await sys.pread(reader, 3, 4094)], [text, text]);
      }
      await sys.pwrite(writer, 'end', 10_000);
      assert.equal(await sys.pread(reader, 100, 9999), '.end');
    });

    test('shares a page with a mapping, and neither loses its bytes', async () => {
      const { sys, mounted, onDisk } = rig;
      const writer = await writerOf('mapped');
      const mapper = await sys.open(mounted('mapped'), 'O_RDWR');
      const mapping = await sys.mmap(mapper, 10_000);
      await sys.store(mapping, 0, 'a');
      await sys.pwrite(writer, 'b', 1);
      await sys.store(mapping, 2, 'c');
      await sys.msync(mapping);
      await sys.fsync(writer);
      assert.equal(await sys.load(mapping, 0, 4), 'abc.');
      assert.equal(readFileSync(onDisk('mapped'), 'latin1').slice(0, 4), 'abc.');
    });
  });
}

// Linux 6.6 and later write such a page out before the write, so only a race reaches this on a real mount.
test('a page that is written out during such a write gets its bytes', async () => {
  const [node, other] = [{}, {}];
  const [first, second, third, others] = Array.from({ length: 4 }, () => Buffer.from('....'));
  const writes = new WritesPastPages({
    cache: { kernel: { dropAnyPages() {} } },
    drops: {
      whenDropped() {
        [first, second, third].forEach((page, index) => writes.mend(node, 4 * index, page));
        writes.mend(other, 0, others);
      },
    },
  });
  await writes.dropOldPages(node, 2, Buffer.from('abc'));
  writes.mend(node, 0, others);
  assert.deepEqual([first, second, third, others].map(String), ['..ab', 'c...', '....', '....']);
});
