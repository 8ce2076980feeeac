// How soon a file watcher on the mount hears of a change on the server, and what a burst costs other calls.
import { spawn } from 'node:child_process';
import { on } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { duration, printTable, verdict } from './format.mjs';
import { LINKS } from './links.mjs';
import { connect, median } from './measure.mjs';
import { shell, timeScript, undoLater } from './programs.mjs';

const LINK = LINKS['10ms'];
const TARGET_MS = 100;
const CHANGES = 50;
const BURST_FILES = 10_000;
const GIVE_UP_MS = 180_000;

/** `heard(count)` resolves after that many more closed files. */
async function watchCloses(path) {
  const child = spawn('inotifywait', ['-m', '-e', 'close_write', path]);
  const stop = undoLater(() => child.kill());
  const lines = on(createInterface(child.stdout), 'line', { signal: AbortSignal.timeout(GIVE_UP_MS) });
  for await (const line of createInterface(child.stderr)) if (line.includes('established')) break;
  const names = new Set();
  async function heard(count) {
    for (const goal = names.size + count; names.size < goal;) names.add((await lines.next()).value[0]);
  }
  return { heard, stop };
}

export async function watchers({ netfs, showTargets }) {
  const route = await connect(netfs, LINK);
  const onServer = mkdtempSync(join(netfs.files.exported, 'watched-'));
  const mount = await netfs.mount(route.port);
  await sleep(1000);
  const { heard, stop } = await watchCloses(join(mount.path, basename(onServer)));
  const delays = [];
  while (delays.length < CHANGES) {
    const startedAt = performance.now();
    writeFileSync(join(onServer, `file-${delays.length}`), 'text');
    await heard(1);
    delays.push(performance.now() - startedAt);
    await sleep(50);
  }

  const list = async () => (await timeScript('ls -l tree', mount.path)).ms;
  const quiet = median([await list(), await list(), await list()]);
  const startedAt = performance.now();
  let burstMs;
  const burst = Promise.all([
    shell(`cd "$1"; for n in $(seq ${BURST_FILES}); do echo $n > $n; done`, onServer),
    heard(BURST_FILES),
  ]).finally(() => (burstMs = performance.now() - startedAt));
  // It is waited for below.
  burst.catch(() => undefined);
  const meanwhile = [];
  while (burstMs === undefined) meanwhile.push(await sleep(50).then(list));
  await burst;

  await stop();
  await mount.unmount();
  await route.close();
  rmSync(onServer, { recursive: true });
  const slowest = Math.max(...delays);
  printTable(
    `File watchers, ${LINK.title}`,
    ['what', 'median', 'slowest', 'target'],
    [
      [
        'from a write on the server to its event',
        duration(median(delays)),
        duration(slowest),
        verdict(duration(TARGET_MS), slowest <= TARGET_MS),
      ],
      [`until ${BURST_FILES} new files are told`, duration(burstMs), '', ''],
      ['`ls -l` before', duration(quiet), '', ''],
      ['`ls -l` meanwhile', duration(median(meanwhile)), duration(Math.max(...meanwhile)), ''],
    ],
    showTargets,
  );
}
