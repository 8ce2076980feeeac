// Pinned directories: filling and checking a large one, work without the server, and its delivery.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../dist/protocol/limits.js';
import { peakMemoryBytes } from '../test/support/process-usage.mjs';
import { describeTree } from './arrival.mjs';
import { dayFiles } from './day-fixture.mjs';
import { CHANGES } from './day.mjs';
import { duration, printTable, progress, size, verdict } from './format.mjs';
import { LINKS } from './links.mjs';
import { connect, mediansBySystem, metered, takingTurns } from './measure.mjs';
import { run, shell, timeScript } from './programs.mjs';
import { atLeast, timeOf, withSeats, within } from './seats.mjs';
import { PIN_LIMIT_MS } from './systems/netfs.mjs';
import { writeTree } from './tree.mjs';

export const PINNED_FILES = 50_000;
const LINK = LINKS['10ms'];
const OWN = 'netfs-pinned';
const WRITE_BACK = 'netfs-write-back';
const COPYING_PEERS = ['syncthing', 'unison'];
const TREE = 'large';
const FILES_IN_A_DIRECTORY = 10;
const MOUNT_TARGET_MS = 2000;
const CHECK_TARGET_BYTES = 1e6;
const MEMORY_TARGET = 300 * 2 ** 20;

/** Each commit changes three headers and a C file. Fixed dates give the commits the same names everywhere. */
const HOUR = {
  title: 'a clone, ten commits and a build',
  script: `export GIT_AUTHOR_DATE=$GIT_COMMITTER_DATE
    git clone -q --no-local $DAY/origin clone; cd clone; cp -r $DAY/c src
    for n in $(seq 10); do
      git ls-files '*.h' | sed -n $((3 * n)),+2p | xargs sed -i '$a/* changed */'
      echo "int added$n;" >> src/main.c
      git add .; git commit -qm "change $n"
    done
    make -s -C src 2>&1`,
};

const HOW_EACH_RECONNECTS = `Each is timed from its first connection after the link is back, with its handshake, until the server has all of the work.
The wait before that is shown apart. NetFS is told nothing, and connects at its next retry. Syncthing has scanned while away, and is
told to dial as soon as the link is back. Unison is started then, with a new ssh connection, and scans only once it has that.`;

const mebibytes = (bytes) => `${(bytes / 2 ** 20).toFixed(0)} MiB`;

async function timed(work) {
  const start = performance.now();
  await work();
  return { ms: performance.now() - start };
}

/** Writes the same tree into the export of each of `systems`, for as long as `work` runs. */
async function withTree(fixture, systems, files, work) {
  const tops = systems.map((system) => join(system.files.exported, TREE));
  let bytes;
  progress(`writing ${files} files`);
  for (const top of tops)
    bytes = await writeTree(fixture, top, { files, inADirectory: FILES_IN_A_DIRECTORY, areDistinct: true });
  // A pin checks the data of very new files once more, which a real tree would not need.
  await sleep(LIMITS.timesReliableAfterMs + 1000);
  await work(`${files} files of ${size(bytes)} in all`);
  progress('');
  await shell('rm -rf "$@"', ...tops);
}

/** Keeps the disk's work on earlier files out of what comes next. */
const flush = ({ files }) => run('sync', ['-f', files.home]);

async function verifyCopy({ system }, mount) {
  const [expected, found] = await Promise.all(
    [system.files.exported, mount.path].map((top) => describeTree(join(top, TREE))),
  );
  const wrong = [...expected, ...found].find((line) => expected.has(line) !== found.has(line));
  if (wrong !== undefined) throw new Error(`${system.title} and its server differ in "${wrong}"`);
}

/** Starts a new client, and so a new session. Adds to what `work` returns how long mounting took. */
async function whileMounted(device, route, work) {
  const start = performance.now();
  const mount = await device.mount(route.port);
  const mountMs = performance.now() - start;
  const result = await work(mount);
  await mount.unmount();
  return { ...result, mountMs };
}

const sampleRsync = (route) =>
  whileMounted(route.system, route, async (mount) => {
    const used = await metered(route, mount, () => timed(() => mount.fetch(TREE)));
    await verifyCopy(route, mount);
    return used;
  });

async function samplePin(route) {
  const device = route.system.newDevice();
  const pinned = await whileMounted(device, route, (mount) =>
    metered(route, mount, () => timed(() => mount.pin(TREE))),
  );
  const away = await route.whileDown(() => whileMounted(device, route, (mount) => verifyCopy(route, mount)));
  const back = await whileMounted(device, route, (mount) => mount.untilCurrent().then(route.counts));
  await device.discard();
  return {
    ...pinned,
    awayMountMs: away.mountMs,
    mountMs: back.mountMs,
    checkBytes: back.bytesUp + back.bytesDown,
  };
}

async function pinning({ fixture, lineUp, pinnedFiles, runs, showTargets }) {
  const systems = await lineUp([OWN, 'rsync']);
  await withTree(fixture, systems, pinnedFiles, async (tree) => {
    const samples = [];
    for (let turn = 0; turn < runs; turn++) {
      samples.push({});
      for (const system of takingTurns(systems, turn)) {
        progress(`fetching ${tree}: ${system.title}`);
        await flush(system);
        const route = await connect(system, LINK);
        samples[turn][system.name] = await (system.name === OWN ? samplePin : sampleRsync)(route);
        await route.close();
      }
    }
    const row = { results: mediansBySystem(samples) };
    const own = row.results[OWN];
    const asFast = within(1, 'rsync', timeOf(row, OWN) / timeOf(row, 'rsync'));
    const fetching = systems.map(
      ({ name }) => `${duration(row.results[name].ms)}, ${size(row.results[name].bytes)}`,
    );
    const alone = (title, cell, target) => [title, cell, ...systems.slice(1).map(() => ''), target];
    const mounting = (title, ms) =>
      alone(title, duration(ms), verdict(duration(MOUNT_TARGET_MS), ms < MOUNT_TARGET_MS));
    printTable(
      `A pin of ${tree}, ${LINK.title}`,
      ['work', ...systems.map(({ title }) => title), 'target'],
      [
        ['fetch all of it', ...fetching, asFast ? verdict(...asFast) : ''],
        mounting('mount with the server', own.mountMs),
        mounting('mount without the server', own.awayMountMs),
        alone(
          'check it after an absence',
          size(own.checkBytes),
          verdict(size(CHECK_TARGET_BYTES), own.checkBytes < CHECK_TARGET_BYTES),
        ),
      ],
      showTargets,
    );
  });
}

/** Saves small files beside a pin, with the pin current and while it fetches a large new file. */
async function following({ netfs, runs }) {
  const link = LINKS['50mbit'];
  const { exported } = netfs.files;
  const saves = 'for n in $(seq 200); do echo $n > $n; done';
  const samples = [];
  for (let turn = 0; turn < runs; turn++) {
    await shell('cd "$1"; mkdir pinned idle busy; head -c 64M /dev/urandom > new; sync -f .', exported);
    const [route, device] = [await connect(netfs, link), netfs.newDevice()];
    const sample = await whileMounted(device, route, async (mount) => {
      const save = (place) => metered(route, mount, () => timeScript(saves, join(mount.path, place)));
      await mount.pin('pinned');
      const idle = await save('idle');
      await shell('cd "$1"; mv new pinned; sleep 1', exported);
      return { idle, busy: await save('busy') };
    });
    samples.push({ idle: sample.idle, busy: sample.busy });
    await route.close();
    await device.discard();
    await shell('cd "$1"; rm -r pinned idle busy', exported);
  }
  const { idle, busy } = mediansBySystem(samples);
  printTable(
    `Work while a pin follows the server, ${link.title}`,
    ['work', 'the pin is current', 'it is fetching 64 MiB'],
    [['save 200 small files', ...[idle, busy].map(({ ms, bytes }) => `${duration(ms)}, ${size(bytes)}`)]],
  );
}

/** A checksum of the names and sizes of all files. */
async function findAll(top) {
  const script = String.raw`cd "$0"; find . -type f -printf '%p %s\n' | sort | cksum`;
  return (await run('bash', ['--norc', '-euo', 'pipefail', '-c', script, join(top, TREE)], {}, PIN_LIMIT_MS))
    .stdout;
}

async function memory({ fixture, netfs, pinnedFiles, showTargets }) {
  await withTree(fixture, [netfs], 10 * pinnedFiles, async (tree) => {
    const expected = await findAll(netfs.files.exported);
    await flush(netfs);
    const [route, device, rows] = [await connect(netfs, LINK), netfs.newDevice(), []];
    const measure = (title, work) =>
      whileMounted(device, route, async (mount) => {
        progress(`${tree}: ${title}`);
        const { ms } = await timed(() => work(mount));
        const peak = peakMemoryBytes(mount.pid);
        rows.push([
          title,
          duration(ms),
          mebibytes(peak),
          verdict(mebibytes(MEMORY_TARGET), peak < MEMORY_TARGET),
        ]);
      });
    await measure('pin it', (mount) => mount.pin(TREE));
    await measure('mount again, and check it', (mount) => mount.untilCurrent());
    await route.whileDown(() =>
      measure('`find` without the server', async (mount) => {
        if ((await findAll(mount.path)) !== expected) throw new Error('find saw other files in the pin');
      }),
    );
    await route.close();
    await device.discard();
    printTable(
      `Memory with a pin of ${tree}, ${LINK.title}`,
      ['work', 'time', 'peak client memory', 'target'],
      rows,
      showTargets,
    );
  });
}

/** The medians of one piece of work, each run in an empty directory on a fresh mount. */
async function repeat({ fixture, runs }, { seats, fill, rehearse, row }, { title, script }, measure) {
  const inDay = await dayFiles(fixture);
  const samples = [];
  for (let turn = 0; turn < runs; turn++) {
    await fill();
    const change = await rehearse(inDay(script));
    samples.push((await row(title, (seat) => measure(seat, change), takingTurns(seats, turn))).results);
  }
  return { title, results: mediansBySystem(samples) };
}

const comingBack = (context) =>
  withSeats(context, [OWN, ...COPYING_PEERS], LINK, async (table) => {
    const row = await repeat(context, table, HOUR, (seat, change) => seat.changeAway(change));
    const targets = table.seats
      .filter(({ system }) => system.isPeer)
      .map(({ system }) => atLeast(1, system.title, timeOf(row, system.name) / timeOf(row, OWN)));
    table.print(`Delivering work that was done with the link down, ${LINK.title}`, [
      { ...row, targets },
      { ...row, title: 'the wait before it connects', cell: ({ waitMs }) => duration(waitMs) },
    ]);
    console.log(`\n${HOW_EACH_RECONNECTS}`);
  });

const workingAway = (context) =>
  withSeats(context, [OWN, WRITE_BACK], LINK, async (table) => {
    async function measure(seat, change) {
      const { programMs } = await (seat.system.name === OWN ? seat.changeAway(change) : seat.change(change));
      return { ms: programMs };
    }
    const rows = [];
    for (const work of [HOUR, CHANGES.tar]) {
      const row = await repeat(context, table, work, measure);
      rows.push({ ...row, targets: [within(1, 'write-back', timeOf(row, OWN) / timeOf(row, WRITE_BACK))] });
    }
    table.print(`Work in a pin without the server, and with write-back and the server, ${LINK.title}`, rows);
    console.log(
      '\nEach is timed until the program has ended, so neither waits for the server to have the result.',
    );
  });

/** Leaves other builds out, and shows the logs if NetFS fails. */
const ofPins = (report) => async (context) => {
  const lineUp = (names) => context.lineUp(names, { withOtherBuilds: false });
  const [netfs] = await lineUp([OWN]);
  if (!netfs) return;
  await report({ ...context, lineUp, netfs }).catch((error) => {
    console.error(netfs.logs());
    throw error;
  });
};

export const PINS = {
  pin: ofPins(pinning),
  'pin-follow': ofPins(following),
  'pin-back': ofPins(comingBack),
  'pin-away': ofPins(workingAway),
  'pin-memory': ofPins(memory),
};
