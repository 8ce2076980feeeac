// The figures that are not races against sshfs: mounting, scaling, idling and freshness.
import { mkdtempSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { LIMITS } from '../dist/protocol/limits.js';
import { wakeUps } from '../test/support/process-usage.mjs';
import { duration, multiple, printTable, progress, size, verdict } from './format.mjs';
import { LINKS } from './links.mjs';
import { connect, measure, median, medians } from './measure.mjs';
import { family } from './processes.mjs';
import { run, timeScript } from './programs.mjs';
import { cpuMs } from './cpu-time.mjs';
import { watchers } from './watchers.mjs';
import { listTree, readLarge, readTree, writeLarge } from './workloads.mjs';

const LINK = LINKS['10ms'];
const MOUNT_TARGET_MS = 500;
const FRESHNESS_TARGET_MS = 100;
/** The default `cacheSize`, and the allowance beyond it. */
const MEMORY_TARGET = 128 * 2 ** 20 + 150e6;
const SCALING_BASE_MIB = 64;
const IDLE_MS = 30_000;
const CHANGE_PROBE = fileURLToPath(new URL('change-probe.mjs', import.meta.url));

async function inTurn(count, step) {
  const results = [];
  while (results.length < count) results.push(await step());
  return results;
}

async function mountTime({ lineUp, runs, showTargets }) {
  const rows = [];
  for (const system of await lineUp(['netfs', 'sshfs'])) {
    const route = await connect(system, LINK);
    const ms = median(await inTurn(runs, () => system.timeMount(route.port)));
    const target = system.name === 'netfs' ? verdict(duration(MOUNT_TARGET_MS), ms < MOUNT_TARGET_MS) : '';
    rows.push([system.title, duration(ms), target]);
    await route.close();
  }
  printTable(`Time to mount, ${LINK.title}`, ['system', 'time', 'target'], rows, showTargets);
}

async function scaling({ netfs, runs, showTargets }) {
  const plans = {
    '`ls -lR`': async (scale) => listTree(netfs.files, await netfs.files.copiesOfTree(scale)),
    'read every file': async (scale) => readTree(netfs.files, await netfs.files.copiesOfTree(scale)),
    [`read ${SCALING_BASE_MIB} MiB`]: (scale) => readLarge(netfs.files, scale * SCALING_BASE_MIB),
    [`write ${SCALING_BASE_MIB} MiB`]: (scale) => writeLarge(netfs.files, scale * SCALING_BASE_MIB),
  };
  const route = await connect(netfs, LINK);
  const measureCold = async (plan) =>
    medians(await inTurn(runs, async () => (await measure(route, plan)).cold));
  const rows = [];
  for (const [title, planAt] of Object.entries(plans)) {
    const once = await measureCold(await planAt(1));
    const tenfold = await measureCold(await planAt(10));
    const growth = tenfold.ms / once.ms;
    rows.push([
      title,
      duration(once.ms),
      duration(tenfold.ms),
      multiple(growth),
      verdict('10×', growth <= 10),
      size(once.peakMemory),
      size(tenfold.peakMemory),
      verdict(size(MEMORY_TARGET), tenfold.peakMemory <= MEMORY_TARGET),
    ]);
  }
  await route.close();
  printTable(
    `NetFS with ten times the files or bytes, ${LINK.title}`,
    ['work', 'time', 'time, tenfold', 'growth', 'target', 'peak client memory', 'memory, tenfold', 'target'],
    rows,
    showTargets,
  );
}

const wakeUpsOfFamily = (pid) => family(pid).reduce((sum, member) => sum + wakeUps(member), 0);

async function usageWhileIdle(pid) {
  const [cpuMsBefore, wakeUpsBefore] = [cpuMs(pid), wakeUpsOfFamily(pid)];
  await sleep(IDLE_MS);
  const share = (100 * (cpuMs(pid) - cpuMsBefore)) / IDLE_MS;
  const perSecond = (1000 * (wakeUpsOfFamily(pid) - wakeUpsBefore)) / IDLE_MS;
  return `${share.toFixed(2)}%, ${perSecond.toFixed(1)}`;
}

async function idle({ netfs }) {
  const route = await connect(netfs, LINK);
  const mount = await netfs.mount(route.port);
  await timeScript((await readTree(netfs.files, 'tree')).script, mount.path);
  const usage = () => Promise.all([mount.pid, netfs.serverPid].map(usageWhileIdle));
  progress('an idle mount');
  const renewing = await usage();
  await sleep(LIMITS.renewalMs + LIMITS.watchedAgeMs);
  const atRest = await usage();
  await mount.unmount();
  await route.close();
  printTable(
    `An idle NetFS mount: share of one core and wake-ups a second, over ${duration(IDLE_MS)}`,
    ['', 'client', 'server and workers'],
    [
      ['right after reading the tree', ...renewing],
      ['once it no longer renews the tree', ...atRest],
    ],
  );
}

async function freshness({ netfs, runs, showTargets }) {
  const route = await connect(netfs, LINK);
  const reader = await netfs.mount(route.port);
  const otherMount = await netfs.mount(route.port);
  async function probe(writer) {
    const name = basename(mkdtempSync(join(netfs.files.exported, 'changing-')));
    writeFileSync(join(netfs.files.exported, name, 'file'), 'old', { mode: 0o644 });
    await sleep(FRESHNESS_TARGET_MS);
    const { stdout } = await run(process.execPath, [
      CHANGE_PROBE,
      join(writer, name),
      join(reader.path, name),
    ]);
    return JSON.parse(stdout);
  }
  const fromServer = await inTurn(runs, () => probe(netfs.files.exported));
  const fromMount = await inTurn(runs, () => probe(otherMount.path));
  for (const mount of [reader, otherMount]) await mount.unmount();
  await route.close();
  printTable(
    `Time until a finished change shows on a NetFS mount, ${LINK.title}`,
    ['change', 'made on the server', 'made through another mount', 'slowest', 'target'],
    Object.keys(fromServer[0]).map((kind) => {
      const slowest = Math.max(...[...fromServer, ...fromMount].map((delays) => delays[kind]));
      const times = [medians(fromServer)[kind], medians(fromMount)[kind], slowest].map(duration);
      return [kind, ...times, verdict(duration(FRESHNESS_TARGET_MS), slowest <= FRESHNESS_TARGET_MS)];
    }),
    showTargets,
  );
}

const ofNetfsAlone = (report) => async (context) => {
  const [netfs] = await context.lineUp(['netfs'], { withOtherBuilds: false });
  if (netfs) await report({ ...context, netfs });
};

export const EXTRAS = {
  mount: mountTime,
  scaling: ofNetfsAlone(scaling),
  idle: ofNetfsAlone(idle),
  freshness: ofNetfsAlone(freshness),
  watchers: ofNetfsAlone(watchers),
};
