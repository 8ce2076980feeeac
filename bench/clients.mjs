// Measures one server with many clients and prints a Markdown report. See --help.
import { writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { cpus, release } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { program } from 'commander';
import { withScope } from '../test/support/cleanup.mjs';
import { COMMON, hasDescriptorsFor, startCrowd } from '../test/support/crowd.mjs';
import { peakMemoryBytes, serverTotal } from '../test/support/process-usage.mjs';
import { cpuMs } from './cpu-time.mjs';
import { duration, printTable, progress, size } from './format.mjs';
import { positiveInteger, someOf } from './options.mjs';

const WARM_UP_MS = 10_000;
const LOADS = {
  flat: { title: 'Flat out: each client always has one call in flight' },
  paced: { title: 'Paced: each client makes 2 calls a second, at random moments', callsPerSecond: 2 },
  watched: {
    title: 'Paced, while a directory that all have cached changes 5 times a second',
    callsPerSecond: 2,
    changesPerSecond: 5,
    onlyWithMost: true,
  },
};

const whole = (value) => Math.round(value).toLocaleString('en');
const ownCpuMs = () => Object.values(process.cpuUsage()).reduce((user, system) => user + system) / 1000;

function percentiles(times) {
  const sorted = Float64Array.from(times).sort();
  const at = (share) => duration(sorted[Math.ceil(share * sorted.length) - 1] ?? NaN);
  return { median: at(0.5), p99: at(0.99) };
}

/** Unlike RSS, it counts a page that the processes share only once. The kernel keeps no peak of it. */
async function pssBytes(server) {
  const read = (pid) => readFile(`/proc/${pid}/smaps_rollup`, 'latin1');
  const rollups = await Promise.all([server.pid, ...server.workerPids()].map(read));
  return rollups.reduce((sum, text) => sum + 1024 * Number(/^Pss:\s*(\d+)/m.exec(text)[1]), 0);
}

/** Makes files in the common directory, and gives `onHeard` the time until each client hears of each. */
function keepChanging({ server, clients }, changesPerSecond, onHeard) {
  const madeAt = new Map();
  for (const client of clients) {
    const heard = new Set();
    client.onChanges = (changes) => {
      for (const { name } of changes) {
        if (madeAt.has(name) && !heard.has(name)) onHeard(performance.now() - madeAt.get(name));
        heard.add(name);
      }
    };
  }
  return setInterval(() => {
    const name = `news-${madeAt.size}`;
    madeAt.set(name, performance.now());
    writeFileSync(join(server.root, COMMON, name), name);
  }, 1000 / changesPerSecond);
}

async function measureLoad(crowd, { callsPerSecond, changesPerSecond }, seconds) {
  const { server } = crowd;
  const [calls, news] = [[], []];
  const usage = () => ({ at: performance.now(), server: cpuMs(server.pid), own: ownCpuMs() });
  let [before, after, pss] = [undefined, undefined, 0];
  const recordIn = (times) => (ms) => before && !after && times.push(ms);
  await crowd.followCommon();
  const changing = changesPerSecond && keepChanging(crowd, changesPerSecond, recordIn(news));
  const failures = await crowd
    .work({ callsPerSecond, onCall: recordIn(calls) }, async () => {
      await sleep(WARM_UP_MS);
      before = usage();
      while (performance.now() < before.at + 1000 * seconds) {
        await sleep(1000);
        pss = Math.max(pss, await pssBytes(server));
      }
      after = usage();
    })
    .finally(() => clearInterval(changing));
  const elapsedMs = after.at - before.at;
  const cpuShare = (who) => `${whole((100 * (after[who] - before[who])) / elapsedMs)}%`;
  if (failures.length > 0) {
    console.error(failures[0]);
    process.exitCode = 1;
  }
  return {
    clients: whole(crowd.clients.length),
    'calls/s': whole((1000 * calls.length) / elapsedMs),
    ...percentiles(calls),
    ...(changing && {
      'change heard, median': percentiles(news).median,
      'heard, p99': percentiles(news).p99,
    }),
    'peak RSS': size(serverTotal(server, peakMemoryBytes)),
    'peak PSS': size(pss),
    'server CPU': cpuShare('server'),
    'load CPU': cpuShare('own'),
    errors: whole(failures.length),
    reconnects: whole(crowd.total(({ session }) => session.link.reconnects)),
  };
}

async function measureArrivals(crowd) {
  const dials = () => crowd.total((client) => client.dials);
  async function timed(event, arrive) {
    const [startedAt, dialsBefore] = [performance.now(), dials()];
    await arrive();
    await crowd.followCommon();
    const tookMs = performance.now() - startedAt;
    return { event, 'until all have an answer': duration(tookMs), dials: whole(dials() - dialsBefore) };
  }
  const connecting = await timed('all connect at once', () => crowd.connect(crowd.clients.length));
  const returning = await timed('the server is stopped and started', async () => {
    await crowd.server.stop();
    await crowd.server.start();
    await crowd.reachSession(2);
  });
  return [connecting, returning];
}

const options = program
  .name('node bench/clients.mjs')
  .description('Measures one server with many clients, which all run in this process.')
  .option(
    '--clients <list>',
    'numbers of clients',
    (list) => list.split(',').map(positiveInteger),
    [10, 100, 1000],
  )
  .addOption(someOf('loads', { ...LOADS, arrivals: {} }))
  .option('--seconds <count>', 'measured time for each row', positiveInteger, 15)
  .option('--workers <count>', "the server's workers (default: its own default)", positiveInteger)
  .parse()
  .opts();

const most = Math.max(...options.clients);
if (!hasDescriptorsFor(most))
  program.error(`error: too few descriptors for ${most} clients: raise ulimit -Hn`);

let workers;
/** Each row has a new server, so that the peak of memory is its own. */
const withCrowd = (count, measure) =>
  withScope(async (scope) => {
    const crowd = await startCrowd(scope, count, { workers: options.workers ?? null });
    workers = crowd.server.workerPids().length;
    return measure(crowd);
  });
const printRows = (title, rows) => printTable(title, Object.keys(rows[0]), rows.map(Object.values));

console.log(`${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.version}.`);
for (const [name, load] of Object.entries(LOADS).filter(([name]) => options.loads.includes(name))) {
  const rows = [];
  for (const count of load.onlyWithMost ? [most] : options.clients) {
    progress(`${name}, ${count} clients`);
    const measure = (crowd) => crowd.connect().then(() => measureLoad(crowd, load, options.seconds));
    rows.push(await withCrowd(count, measure));
  }
  printRows(load.title, rows);
}
if (options.loads.includes('arrivals'))
  printRows(`${whole(most)} clients arrive`, await withCrowd(most, measureArrivals));
console.log(
  `\nWorkers: ${workers}. Each load ran for ${options.seconds} s after ${WARM_UP_MS / 1000} s of warming up, ` +
    'over loopback with TLS. Memory is summed over the supervisor and its workers. 100% CPU is one core.',
);
