// What one file costs each side: processor time, and the server's system calls.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { QUIET_MS } from './arrival.mjs';
import { HEADERS, dayFiles } from './day-fixture.mjs';
import { duration, printTable, threeDigits } from './format.mjs';
import { LINKS } from './links.mjs';
import { mediansBySystem, takingTurns } from './measure.mjs';
import { withSeats, within } from './seats.mjs';
import { countSystemCalls } from './system-calls.mjs';

const LINK = LINKS['0ms'];
const SYSTEMS = ['netfs', 'netfs-write-back', 'sshfs'];
/** A new client goes on starting for a moment after its first answer, which is no file's cost. */
const START_UP_MS = 1000;
const COMMONEST = 8;

/** Each step leaves what the next one needs. What follows from the work, such as a late close, counts too. */
async function stepsOf(inDay, rehearse) {
  const unpack = await rehearse(inDay('tar -xf $DAY/headers.tar --no-same-owner'));
  const remove = await rehearse('rm -rf headers');
  return {
    unpack: (seat) => seat.change(unpack),
    'read, cold': (seat) => seat.look('find headers -type f -exec cksum {} + | sort', () => sleep(QUIET_MS)),
    remove: (seat) => seat.change(remove),
  };
}

const traced = (step) => (seat) =>
  countSystemCalls(seat.system.serverPid, join(seat.system.files.home, 'calls'), () => step(seat));

function rowsOf(work, times, calls) {
  const serverMs = (name) => times[name]?.serverCpuMs;
  const targets = [
    within(1, 'sshd', serverMs('netfs') / serverMs('sshfs')),
    within(1, 'sshd with write-back', serverMs('netfs-write-back') / serverMs('sshfs')),
  ];
  return [
    { title: `${work}: client`, results: times, cell: (used) => duration(used.clientCpuMs / HEADERS) },
    {
      title: `${work}: server`,
      results: times,
      cell: (used) => duration(used.serverCpuMs / HEADERS),
      targets,
    },
    {
      title: `${work}: server's system calls`,
      results: calls,
      cell: ({ total }) => threeDigits(total / HEADERS),
    },
  ];
}

const commonest = (calls = {}) =>
  Object.entries(calls)
    .filter(([name]) => name !== 'total')
    .sort(([, a], [, b]) => b - a)
    .slice(0, COMMONEST)
    .map(([name, count]) => `${name} ${(count / HEADERS).toFixed(1)}`)
    .join(', ');

export const cost = (context) =>
  withSeats(context, SYSTEMS, LINK, async ({ seats, rehearse, row, print }) => {
    const steps = await stepsOf(await dayFiles(context.fixture), rehearse);
    const works = Object.keys(steps);
    async function pass(wrap, order) {
      const results = {};
      for (const work of works) {
        for (const seat of seats) await seat.remount();
        await sleep(START_UP_MS);
        results[work] = (await row(work, wrap(steps[work]), order)).results;
      }
      return results;
    }
    const plainly = (step) => step;

    // The first pass only warms the servers.
    await pass(plainly);
    const timed = [];
    for (let run = 0; run < context.runs; run++) timed.push(await pass(plainly, takingTurns(seats, run)));
    const calls = await pass(traced);

    print(
      `Processor time and system calls for each of ${HEADERS} files, ${LINK.title}`,
      works.flatMap((work) => rowsOf(work, mediansBySystem(timed.map((each) => each[work])), calls[work])),
    );
    printTable(
      "The server's commonest system calls",
      ['work', 'system', 'for each file'],
      works.flatMap((work) =>
        seats.map(({ system }) => [work, system.title, commonest(calls[work][system.name])]),
      ),
    );
  });
