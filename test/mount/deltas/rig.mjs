// A mount with a disk cache over a slow link, and a large file `p/f` whose versions the test chooses.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readFile, readdir, readlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { seededRandom, tempDir } from '../../support/index.mjs';
import { trafficOf } from '../caching/rig.mjs';
import { pinnedMount } from '../pins/rig.mjs';

export const MiB = 2 ** 20;
export const SLOW_LINK = { roundTripMs: 4, megabitsPerSecond: 50 };

/** Scripts that save `$NEW` as `f`. */
export const SAVES = {
  truncating: 'cat $NEW > f',
  'truncating an open file': 'exec 3<>f; truncate -s 0 f; cat $NEW >&3',
  'in small writes': 'dd if=$NEW of=f bs=4k status=none',
  'in large writes': 'dd if=$NEW of=f bs=4M status=none',
  renaming: 'cat $NEW > .f.tmp; mv .f.tmp f',
  'renaming a file of any name': 'cat $NEW > tmpx81; mv tmpx81 f',
  'after a backup': 'mv f f~; cat $NEW > f; rm f~',
};

export const shifted = (data) => Buffer.concat([Buffer.from('one more line\n'), data]);

export async function deltaMount(t, { bytes = 6 * MiB, seed = 1, link = SLOW_LINK, ...options } = {}) {
  const random = seededRandom(seed);
  const next = join(tempDir(t), 'next');
  const data = random.bytes(bytes);
  await writeFile(next, data);
  const rig = await pinnedMount(t, { prepare: `cp ${next} f`, pins: [], link, ...options });
  const withData = (run) => async (script, given) => {
    await writeFile(next, (rig.data = given));
    return run(`NEW=${next}; ${script}`);
  };
  return Object.assign(rig, {
    random,
    /** The latest version. */
    data,
    saveHere: withData(rig.here),
    saveThere: withData(rig.there),
    /** The bytes that cross the link, both ways, as a share of the file's. */
    async shareOf(work) {
      const { up, down } = await trafficOf(rig.relay, work);
      return (up + down) / rig.data.length;
    },
    async assertCheap(work, most = 0.2) {
      const share = await rig.shareOf(work);
      assert.ok(share < most, `${(100 * share).toFixed(1)}% of the file crossed the link`);
    },
    async sync() {
      const { status, stderr } = await rig.netfs(['sync', rig.path]);
      assert.equal(status, 0, stderr);
    },
    /** Taking a lock brings all notices of earlier changes. */
    async assertReads(name = 'f') {
      const output = await rig.here(`touch lock; flock lock true; md5sum < ${name}`);
      assert.equal(output.slice(0, 32), createHash('md5').update(rig.data).digest('hex'));
    },
    async assertOnServer(name = 'f') {
      await rig.sync();
      assert.ok(
        (await readFile(join(rig.server.root, 'p', name))).equals(rig.data),
        'the server has other data',
      );
    },
    /** The exported files that the server has open. */
    async openOnServer() {
      const dir = `/proc/${rig.server.workerPids()[0]}/fd`;
      const links = await Promise.all(
        (await readdir(dir)).map((fd) => readlink(join(dir, fd)).catch(() => '')),
      );
      return links.filter((path) => path.startsWith(`${rig.server.root}/p/`));
    },
  });
}
