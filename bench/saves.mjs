// A large file that is written anew with a small edit, on either side. Only the edit need cross the link.
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { duration, printTable, progress, size, verdict } from './format.mjs';
import { LINKS } from './links.mjs';
import { canMeasure, connect, medians, metered, takingTurns } from './measure.mjs';
import { quote, shell, timeScript } from './programs.mjs';
import { atLeast, timeOf, within } from './seats.mjs';

const MiB = 2 ** 20;
const WIFI = { title: '50 Mbit/s, 10 ms round trip', relay: { roundTripMs: 10, megabitsPerSecond: 50 } };
/** For the notice of a change, and so that rsync sees a new second. */
const SETTLE_MS = 1100;

const EDITS = {
  '4 bytes changed': (data) => {
    const edited = Buffer.from(data);
    randomBytes(4).copy(edited, data.length >> 1);
    return edited;
  },
  '100 bytes inserted': (data) => Buffer.concat([randomBytes(100), data]),
  'all new': (data) => randomBytes(data.length),
};
const SAVES = { truncating: 'cat $NEW > file', renaming: 'cat $NEW > file.tmp; mv file.tmp file' };

/** One system with one mount for a whole table. The file starts out on both sides. */
async function seatOf(system, link, first) {
  const onServer = mkdtempSync(join(system.files.exported, 'saves-'));
  const place = basename(onServer);
  const route = await connect(system, link);
  await shell('cp "$1" "$2/file"', first, onServer);
  const mount = await system.mount(route.port);
  const onClient = join(mount.path, place);
  const timed = async (work) => {
    const startedAt = performance.now();
    await work();
    return { ms: performance.now() - startedAt };
  };
  const read = () => timeScript('cksum file', onClient);
  if (mount.fetch) await shell('cp -a "$1" "$2"', onServer, onClient);
  else if (!system.isPeer) await read();
  const expect = async (directory, next) => {
    await shell('cmp "$1/file" "$2"', directory, next);
  };
  return {
    system,
    /** rsync is timed alone, without the program. The others are timed until the server has the file. */
    async up(script, next) {
      if (mount.send) await timeScript(script, onClient);
      const used = await metered(route, mount, async () => {
        if (mount.send) return timed(() => mount.send(place));
        const { ms, endedAt } = await timeScript(script, onClient);
        await shell('sync "$1/file"', onClient);
        const arrivedAt = 1000 * (await shell('stat -c %.6Z "$1/file"', onServer));
        return { ms: ms + Math.max(arrivedAt - endedAt, 0) };
      });
      await expect(onServer, next);
      return used;
    },
    /** Timed until a program has read all of it. */
    async down(script, next) {
      await timeScript(script, onServer);
      await shell('sync -f "$1"', onServer);
      await sleep(SETTLE_MS);
      const { output, ...used } = await metered(route, mount, () =>
        mount.fetch ? timed(() => mount.fetch(place)) : read(),
      );
      if (mount.fetch) await expect(onClient, next);
      else if (parseInt(output) !== parseInt(await shell('cksum "$1"', next)))
        throw new Error(`${system.title} read other data`);
      return used;
    },
    async close() {
      await mount.unmount();
      await route.close();
      rmSync(onServer, { recursive: true });
    },
  };
}

function targetsOf(row, bytes) {
  const own = row.results['netfs-disk'];
  const share = (100 * own?.bytes) / bytes;
  return [
    own && [`2% of the bytes, is ${share.toFixed(2)}%`, share < 2],
    atLeast(10, 'sshfs', timeOf(row, 'sshfs-tuned') / timeOf(row, 'netfs-disk')),
    within(1.5, 'rsync', timeOf(row, 'netfs-disk') / timeOf(row, 'rsync')),
  ];
}

async function table(
  { fixture, lineUp, runs, showTargets },
  { link, mebibytes, edits, systems, hasTargets },
) {
  if (!canMeasure(link)) return;
  const next = join(fixture.scratch, 'next-version');
  let data = randomBytes(mebibytes * MiB);
  writeFileSync(next, data);
  const seats = [];
  for (const system of await lineUp(systems)) seats.push(await seatOf(system, link, next));
  const rows = [];
  for (const [direction, side] of Object.entries({ down: 'on the server', up: 'on the client' }))
    for (const [save, script] of Object.entries(SAVES))
      for (const edit of edits) {
        const title = `${edit} ${side}, ${save}`;
        const samples = new Map(seats.map((seat) => [seat, []]));
        for (let run = 0; run < runs; run++) {
          writeFileSync(next, (data = EDITS[edit](data)));
          // sshfs fills the link for most of a minute each time, and keeps nothing from one run to the next.
          for (const seat of takingTurns(seats, run).filter(
            ({ system }) => run === 0 || system.name !== 'sshfs-tuned',
          )) {
            progress(`${title}: ${seat.system.title}`);
            await shell('sync -f "$1"', next);
            samples.get(seat).push(await seat[direction](`NEW=${quote(next)}; ${script}`, next));
          }
        }
        rows.push({
          title,
          results: Object.fromEntries(seats.map((seat) => [seat.system.name, medians(samples.get(seat))])),
        });
      }
  progress('');
  const lines = rows.map((row) => [
    row.title,
    ...Object.values(row.results).map(({ ms, bytes }) => `${duration(ms)}, ${size(bytes)}`),
    (hasTargets ? targetsOf(row, data.length) : [])
      .flatMap((target) => (target ? verdict(...target) : []))
      .join('; '),
  ]);
  const header = ['work', ...seats.map(({ system }) => system.title), 'target'];
  if (seats.length > 0) printTable(`Saving ${mebibytes} MiB anew: ${link.title}`, header, lines, showTargets);
  for (const seat of seats) await seat.close();
  rmSync(next);
}

const SMALL_EDITS = ['4 bytes changed', '100 bytes inserted'];
const ALONE = { systems: ['netfs-disk'], edits: ['100 bytes inserted', 'all new'] };

export const SAVING = {
  saves: (context) =>
    table(context, {
      link: WIFI,
      mebibytes: 256,
      edits: SMALL_EDITS,
      systems: ['netfs-disk', 'sshfs-tuned', 'rsync'],
      hasTargets: true,
    }),
  // Where searching cannot pay. These tell something only beside another build.
  'saves-fast': (context) => table(context, { ...ALONE, link: LINKS['0ms'], mebibytes: 256 }),
  'saves-slow': (context) => table(context, { ...ALONE, link: LINKS['0ms-slow'], mebibytes: 64 }),
  'saves-new': (context) => table(context, { ...ALONE, link: WIFI, mebibytes: 16, edits: ['all new'] }),
};
