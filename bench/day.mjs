// A working day against the peers at their best, with a local disk as the limit.
import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BULK_MIB, C_FILES, HEADERS, createDayFiles } from './day-fixture.mjs';
import { duration, multiple, printTable, progress, size, verdict } from './format.mjs';
import { LINKS } from './links.mjs';
import { connect, median } from './measure.mjs';
import { shell, timeScript } from './programs.mjs';
import { SYSTEMS, startSystem } from './systems.mjs';

const PAUSE_MS = 120_000;
const WARM_RUNS = 5;
const ARRIVAL_LIMIT_MS = 120_000;

/** Each is a script for the mount, and one that passes on the server once the result is there. */
const changes = (local) => ({
  '`tar x`': [`tar -xf ${local}/headers.tar --no-same-owner`, `diff -r ${local}/headers headers`],
  '`git clone`': [`git clone -q --no-local ${local}/origin clone`, `diff -r -x .git ${local}/headers clone`],
  '`git checkout`': [
    'git -C clone checkout -q -f other',
    `test "$(grep -rlF --exclude-dir=.git '/* changed */' clone | wc -l)" = ${HEADERS / 2}`,
  ],
  '`npm ci`': [
    'cd npm; npm ci --offline --no-audit --no-fund --loglevel=error',
    `diff -r -x .package-lock.json ${local}/installed/node_modules npm/node_modules`,
  ],
  '`make`': ['make -s -C c 2>&1', `test -s c/program -a "$(ls c/*.o | wc -l)" = ${C_FILES}`],
  '`rm -rf`': ['rm -rf headers', 'test ! -e headers'],
});

const WRITE_BACK_TARGETS = {
  '`tar x`': 5,
  '`git clone`': 4,
  '`git checkout`': 15,
  '`npm ci`': 2,
  '`make`': 1.5,
  '`rm -rf`': 12,
};

const LOOKS = {
  'read a tree': 'find tree -type f -exec cksum {} + | sort',
  '`git status`': 'git -C repository --no-optional-locks status --porcelain; echo end',
};

/** One system's own directory in the export, and mounts of it over one link. */
async function seatOf({ fixture, local }, system, linkName) {
  const name = `day-${system?.name ?? 'local'}-${linkName}`;
  const onServer = join(fixture.exported, name);
  const route = system && (await connect(system, LINKS[linkName]));
  rmSync(onServer, { recursive: true, force: true });
  mkdirSync(onServer);
  let mount;
  const bytes = async () => {
    const { bytesUp = 0, bytesDown = 0 } = (await route?.relay.counts()) ?? {};
    return bytesUp + bytesDown;
  };
  return {
    title: system ? SYSTEMS[system.name].title : 'local disk',
    fill: (script) => shell(`cd "$1"; ${script}`, onServer, local),
    async remount() {
      await mount?.unmount();
      mount = await system?.mount(route.relay.port);
    },
    async close() {
      await mount?.unmount();
      await route?.close();
    },
    /** A script that only reads must print what it prints on the server. */
    async look(script) {
      const before = await bytes();
      const { ms, output } = await timeScript(script, mount ? join(mount.path, name) : onServer);
      const used = (await bytes()) - before;
      if (output !== (await timeScript(script, onServer)).output)
        throw new Error(`${script} is wrong on ${name}`);
      return { ms, bytes: used };
    },
    /** Timed until the server has the result. */
    async change([script, hasArrived]) {
      const { ms } = await timeScript(script, mount ? join(mount.path, name) : onServer);
      const endedAt = performance.now();
      for (let waited = 0; waited < ARRIVAL_LIMIT_MS; waited = performance.now() - endedAt) {
        if (
          await shell(`cd "$1"; ${hasArrived}`, onServer).then(
            () => true,
            () => false,
          )
        )
          return { ms: ms + waited };
        await sleep(5);
      }
      throw new Error(`the result of ${script} never reached ${name}`);
    },
  };
}

async function withSeats(context, names, linkName, work) {
  const seats = [];
  for (const name of context.lineUp(names)) {
    if (name !== 'local') context.started[name] ??= await startSystem(name, context.fixture);
    seats.push(await seatOf(context, context.started[name], linkName));
  }
  /** Measures one row, system by system. */
  async function row(title, measure) {
    const results = [];
    for (const seat of seats) {
      progress(`${title}: ${seat.title}`);
      results.push(await measure(seat));
    }
    progress('');
    return { title, results };
  }
  await work(seats, row);
  for (const seat of seats) await seat.close();
}

/** A row's `target`, or each of its `targets`, is `[text, isMet]`. */
function print({ showTargets }, title, seats, rows, cell = ({ ms }) => duration(ms)) {
  const header = ['work', ...seats.map((seat) => seat.title), 'target'];
  const lines = rows.map((row) => [
    row.title,
    ...row.results.map(cell),
    (row.targets ?? (row.target ? [row.target] : [])).map((target) => verdict(...target)).join('; '),
  ]);
  printTable(title, header, lines, showTargets);
}

const timesOf = ({ results }) => results.map(({ ms }) => ms);

const workingDay = (context) =>
  withSeats(
    context,
    ['local', 'netfs', 'netfs-write-back', 'rclone', 'sshfs-tuned'],
    '10ms',
    async (seats, row) => {
      for (const seat of seats) {
        await seat.fill('cp -r "$2/c" "$2/npm" .');
        await seat.remount();
      }
      const rows = [];
      for (const [title, scripts] of Object.entries(changes(context.local)))
        rows.push(await row(title, (seat) => seat.change(scripts)));
      for (const each of rows) {
        const [, own, writingBack, rclone, sshfs] = timesOf(each);
        const [least, is] = [WRITE_BACK_TARGETS[each.title], Math.min(rclone, sshfs) / writingBack];
        each.targets = [[`write-back ${least}× the faster peer, is ${multiple(is)}`, is >= least]];
        if (each.title === '`make`')
          each.targets.push([`3× sshfs, is ${multiple(sshfs / own)}`, sshfs / own >= 3]);
      }
      print(context, `A working day, ${LINKS['10ms'].title}`, seats, rows);
    },
  );

const manyChanges = (context) =>
  withSeats(context, ['local', 'netfs-write-back'], '10ms', async (seats, row) => {
    const { local } = context;
    const rows = [];
    for (const copies of [1, 10]) {
      const each = (script) => `for n in $(seq ${copies}); do ${script}; done`;
      const unpack = [
        each(`mkdir $n; tar -C $n -xf ${local}/headers.tar --no-same-owner`),
        `test "$(find -type f | wc -l)" = ${copies * HEADERS}; diff -r ${local}/headers ${copies}/headers`,
      ];
      for (const seat of seats) await seat.remount();
      rows.push(await row(`\`tar x\`, ${copies * HEADERS} files`, (seat) => seat.change(unpack)));
      rows.push(
        await row(`\`rm -rf\`, ${copies * HEADERS} files`, (seat) =>
          seat.change(['rm -rf *', 'test -z "$(ls)"']),
        ),
      );
    }
    for (const [index, each] of rows.slice(2).entries()) {
      const growth = timesOf(each)[1] / timesOf(rows[index])[1];
      each.target = [`10× the time, is ${multiple(growth)}`, growth <= 10];
    }
    print(context, `Ten times the changes, ${LINKS['10ms'].title}`, seats, rows);
  });

const pauses = (context) =>
  withSeats(context, ['local', 'netfs', 'rclone', 'sshfs-tuned'], '10ms', async (seats, row) => {
    for (const seat of seats) {
      await seat.fill('cp -a "$2/headers" tree; cp -a "$2/origin" repository; git -C repository status');
      await seat.remount();
    }
    async function warmly(seat, script) {
      await seat.look(script);
      const times = [];
      // A peer that takes seconds each time shows that in one run.
      while (times.length < WARM_RUNS && !(times[0] > 1000)) times.push((await seat.look(script)).ms);
      return { ms: median(times) };
    }
    const [warm, paused] = [[], []];
    for (const [title, script] of Object.entries(LOOKS))
      warm.push(await row(`${title}, warm`, (seat) => warmly(seat, script)));
    progress('a pause');
    await sleep(PAUSE_MS);
    for (const [title, script] of Object.entries(LOOKS))
      paused.push(await row(`${title}, after ${duration(PAUSE_MS)}`, (seat) => seat.look(script)));
    for (const [index, each] of warm.entries()) {
      const [local, own] = timesOf(each);
      const later = timesOf(paused[index])[1];
      each.target = [`3× local, is ${multiple(own / local)}`, own <= 3 * local];
      paused[index].target = [`1.5× warm, is ${multiple(later / own)}`, later <= 1.5 * own];
    }
    print(context, `Pauses, ${LINKS['10ms'].title}`, seats, [...warm, ...paused]);
  });

const bulkData = (context) =>
  withSeats(
    context,
    ['netfs', 'netfs-disk', 'rclone', 'sshfs-tuned', 'sshfs-c'],
    '50mbit',
    async (seats, row) => {
      for (const seat of seats) await seat.fill('cp "$2/text" "$2/noise" .');
      const rows = [];
      for (const [file, kind] of Object.entries({ text: 'text', noise: 'random data' })) {
        const source = join(context.local, file);
        const read = (seat) => seat.remount().then(() => seat.look(`cksum ${file}`));
        const write = (seat) => seat.change([`cat ${source} > ${file}.copy`, `cmp ${source} ${file}.copy`]);
        for (const each of [await row(`read ${kind}`, read), await row(`write ${kind}`, write)]) {
          const [own, , , plain, compressing] = timesOf(each);
          const [peer, title, least] = file === 'text' ? [compressing, 'sshfs -C', 1.2] : [plain, 'sshfs', 1];
          rows.push({
            ...each,
            target: [`${least}× ${title}, is ${multiple(peer / own)}`, peer / own >= least],
          });
        }
      }
      const again = await row('read it after a remount', (seat) =>
        seat.remount().then(() => seat.look('cksum noise')),
      );
      const share = (100 * again.results[1].bytes) / (BULK_MIB * 2 ** 20);
      again.target = [`2% of the bytes, is ${share.toFixed(2)}%`, share < 2];
      const cell = ({ ms, bytes }, column, results) =>
        results === again.results ? `${duration(ms)}, ${size(bytes)}` : duration(ms);
      print(context, `${BULK_MIB} MiB at ${LINKS['50mbit'].title}`, seats, [...rows, again], cell);
    },
  );

let dayFiles;

const withDayFiles = (report) => async (context) => {
  dayFiles ??= { local: await createDayFiles(context.fixture), started: { netfs: context.netfs } };
  await report({ ...context, ...dayFiles });
};

export const DAY = {
  day: { report: withDayFiles(workingDay), needsNetfs: true },
  many: { report: withDayFiles(manyChanges), needsNetfs: true },
  pauses: { report: withDayFiles(pauses), needsNetfs: true },
  bulk: { report: withDayFiles(bulkData), needsNetfs: true },
};
