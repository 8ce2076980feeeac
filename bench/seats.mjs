// Tables with a column for each system. A seat is one system's directory for such a table, and mounts of it.
import { mkdtempSync } from 'node:fs';
import { basename, join } from 'node:path';
import { arrivalTime, describeTree } from './arrival.mjs';
import { duration, multiple, printTable, progress, verdict } from './format.mjs';
import { canMeasure, connect, metered } from './measure.mjs';
import { shell, timeScript } from './programs.mjs';

// The flush keeps the disk's work on these files out of the first row.
const refill = (directory, script) =>
  shell(`cd "$1"; find . -mindepth 1 -delete; ${script}; sync -f .`, directory);

async function seatOf(system, link) {
  const onServer = mkdtempSync(join(system.files.exported, 'seat-'));
  const route = await connect(system, link);
  let mount;
  const onClient = (place = '.') => join(mount.path, basename(onServer), place);
  async function unmount() {
    await mount?.unmount();
    mount = undefined;
  }
  return {
    system,
    fill: (script) => unmount().then(() => refill(onServer, script)),
    async remount() {
      await unmount();
      mount = await system.mount(route.port);
      await mount.pin?.(basename(onServer));
    },
    async close() {
      await unmount();
      await route.close();
      await shell('rm -rf "$1"', onServer);
    },
    /** A script that only reads must print what it prints on the server. */
    async look(script, afterwards) {
      const { output, ...used } = await metered(route, mount, () =>
        timeScript(script, onClient()).finally(afterwards),
      );
      if (output !== (await timeScript(script, onServer)).output)
        throw new Error(`${script} printed other text`);
      return used;
    },
    /** Takes what `rehearse` gives. Timed until the server has the result, and `programMs` until the script ends. */
    change: ({ script, place, expected }) =>
      metered(route, mount, async () => {
        const { ms, endedAt } = await timeScript(script, onClient(place));
        await mount.deliver?.(join(basename(onServer), place));
        const arrivedAt = await arrivalTime(join(onServer, place), expected);
        return { ms: ms + Math.max(0, arrivedAt - endedAt), programMs: ms };
      }),
    /** The same with the link down. Timed from the first connection, which comes `waitMs` after the link is back. */
    async changeAway({ script, place, expected }) {
      const inExport = join(basename(onServer), place);
      const programMs = await route.whileDown(async () => {
        await mount.leave();
        const { ms } = await timeScript(script, onClient(place));
        await mount.scan?.(inExport);
        // Client and server share a disk here, so the server's first sync would pay for the client's work.
        await shell('sync -f "$1"', onServer);
        return ms;
      });
      const backAt = Date.now();
      const [connectedAt] = await Promise.all([route.firstConnection(), mount.comeBack?.(inExport)]);
      const arrivedAt = await arrivalTime(join(onServer, place), expected);
      await mount.confirm?.();
      return { ms: arrivedAt - connectedAt, waitMs: connectedAt - backAt, programMs };
    },
  };
}

/** Seats those of the systems `names` that take part, and gives `work` the means to make a table of them. */
export async function withSeats({ fixture, lineUp, showTargets }, names, link, work) {
  if (!canMeasure(link)) return;
  const seats = [];
  for (const system of await lineUp(names)) seats.push(await seatOf(system, link));
  if (seats.length === 0) return;
  const reference = mkdtempSync(join(fixture.scratch, 'reference-'));
  const failures = new Set();
  let fillReference;

  await work({
    seats,

    /** Empties each seat, runs `script` in it on the server, and mounts it afresh. */
    async fill(script = ':') {
      fillReference = () => refill(reference, script);
      for (const seat of seats) await seat.fill(script);
      for (const seat of seats) await seat.remount();
    },

    /** Makes a change on the local disk first, in the directory `place`, to learn what its result is. */
    async rehearse(script, place = '.') {
      await fillReference?.();
      fillReference = undefined;
      await timeScript(script, join(reference, place));
      return { script, place, expected: await describeTree(join(reference, place)) };
    },

    /** Gives the `results` by system. A peer that cannot do the work has none. */
    async row(title, measure, order = seats) {
      const results = {};
      for (const seat of order) {
        progress(`${title}: ${seat.system.title}`);
        try {
          results[seat.system.name] = await measure(seat);
        } catch (error) {
          if (!seat.system.isPeer) throw error;
          const reason = (error.stderr || error.stdout || error.message).trim().split('\n').at(-1);
          failures.add(`${seat.system.title} failed at ${title}: ${reason}`);
        }
      }
      progress('');
      return { title, results };
    },

    /** Each of a row's `targets` is `[text, isMet]`, or undefined. Its `cell` words a result. */
    print(title, rows) {
      const header = ['work', ...seats.map(({ system }) => system.title), 'target'];
      const lines = rows.map(({ title, results, targets = [], cell = ({ ms }) => duration(ms) }) => [
        title,
        ...seats.map(({ system }) => (results[system.name] ? cell(results[system.name]) : 'failed')),
        targets.flatMap((target) => (target ? verdict(...target) : [])).join('; '),
      ]);
      printTable(title, header, lines, showTargets);
      for (const failure of failures) console.log(`\n${failure}`);
    },
  });
  for (const seat of seats) await seat.close();
}

/** The least time that any of those systems took in a row. NaN if none has one. */
export function timeOf({ results }, ...names) {
  const times = names.flatMap((name) => results[name]?.ms ?? []);
  return times.length > 0 ? Math.min(...times) : NaN;
}

/** No target is given where a system that it needs took no part. */
const target = (text, ratio, isMet) =>
  Number.isNaN(ratio) ? undefined : [`${text}, is ${multiple(ratio)}`, isMet];

export const atLeast = (least, what, ratio) => target(`${least}× ${what}`, ratio, ratio >= least);
export const within = (most, what, ratio) => target(`within ${most}× of ${what}`, ratio, ratio <= most);
