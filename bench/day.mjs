// A working day against the peers at their best, with the local disk and `passthrough_ll` as the floor.
import { dayFiles } from './day-fixture.mjs';
import { LINKS } from './links.mjs';
import { mediansBySystem, takingTurns } from './measure.mjs';
import { atLeast, timeOf, withSeats, within } from './seats.mjs';

const OWN = 'netfs-write-back';
const MOUNTED_PEERS = ['rclone', 'sshfs-tuned'];
const COPYING_PEERS = ['syncthing', 'unison'];
const PEERS = [...MOUNTED_PEERS, ...COPYING_PEERS];
const SYSTEMS = ['local', 'passthrough', 'passthrough-cached', 'netfs', OWN, ...PEERS];

const ahead = (least, what, names) => (row) => atLeast(least, what, timeOf(row, ...names) / timeOf(row, OWN));
const aheadOfMounts = (least) => ahead(least, 'the faster mounted peer', MOUNTED_PEERS);
const AHEAD_OF_SSHFS = ahead(5, 'sshfs', ['sshfs-tuned']);
const NEAR_THE_FLOOR = [
  (row) => within(3, '`passthrough_ll`', timeOf(row, OWN) / timeOf(row, 'passthrough')),
  ahead(1, 'the fastest peer', PEERS),
];

/**
 * Each works in a directory of its own, which `seed` fills on the server. One that comes `after` another goes on in
 * that one's directory, on the same mount. `untimed` runs on the mount first. `$DAY` holds the day's files.
 */
export const CHANGES = {
  tar: {
    title: '`tar x`',
    script: 'tar -xf $DAY/headers.tar --no-same-owner',
    targets: [...NEAR_THE_FLOOR, aheadOfMounts(5)],
  },
  clone: {
    title: '`git clone`',
    script: 'git clone -q --no-local $DAY/origin clone',
    targets: [...NEAR_THE_FLOOR, aheadOfMounts(4)],
  },
  checkout: {
    title: '`git checkout`',
    after: 'clone',
    script: 'git -C clone checkout -q -f other',
    targets: [...NEAR_THE_FLOOR, aheadOfMounts(15)],
  },
  npm: {
    title: '`npm ci`',
    seed: 'npm',
    script: 'npm ci --offline --no-audit --no-fund --loglevel=error',
    targets: [aheadOfMounts(2)],
  },
  make: {
    title: '`make`',
    seed: 'c',
    script: 'make -s 2>&1',
    targets: [
      aheadOfMounts(1.5),
      (row) => atLeast(3, 'sshfs without write-back', timeOf(row, 'sshfs-tuned') / timeOf(row, 'netfs')),
    ],
  },
  rm: {
    title: '`rm -rf`',
    after: 'tar',
    script: 'rm -rf headers',
    targets: [...NEAR_THE_FLOOR, aheadOfMounts(12)],
  },
  rebase: {
    title: '`git rebase`',
    seed: 'series',
    // A copied index is stale, which a person's would not be.
    untimed: 'git status',
    script: 'git rebase -q main 2>&1',
    targets: [AHEAD_OF_SSHFS],
  },
  svn: {
    title: '`svn checkout`',
    script: 'svn checkout -q --config-dir $DAY/svn-config file://$DAY/svn copy',
    targets: [AHEAD_OF_SSHFS],
  },
  venv: {
    title: '`python3 -m venv`',
    // Debian's sshfs refuses to follow a link out of the mount, as the one to Python would be.
    script: `$DAY/python3 -m venv --copies venv
      venv/bin/python -m pip install -q --isolated --no-index --no-cache-dir --disable-pip-version-check $DAY/*.whl 2>&1`,
    targets: [AHEAD_OF_SSHFS],
  },
};

async function timeChanges(context, { systems, link, chosen }) {
  const inDay = await dayFiles(context.fixture);
  const needed = Object.entries(CHANGES).filter(([name]) =>
    chosen.some((each) => each === name || CHANGES[each].after === name),
  );
  const seeding = needed
    .filter(([, { after }]) => !after)
    .map(([name, { seed }]) => (seed ? `cp -r $DAY/${seed} ${name}` : `mkdir ${name}`));

  await withSeats(context, systems, link, async ({ seats, fill, rehearse, row, print }) => {
    const samples = Object.fromEntries(needed.map(([name]) => [name, []]));
    for (let run = 0; run < context.dayRuns; run++) {
      await fill(inDay(seeding.join('; ')));
      for (const [name, { title, after = name, untimed, script }] of needed) {
        const preparation = untimed && (await rehearse(untimed, after));
        const change = await rehearse(inDay(script), after);
        async function measure(seat) {
          if (preparation) await seat.change(preparation);
          return seat.change(change);
        }
        samples[name].push((await row(title, measure, takingTurns(seats, run))).results);
      }
    }
    const rows = chosen.map((name) => {
      const measured = { title: CHANGES[name].title, results: mediansBySystem(samples[name]) };
      return { ...measured, targets: CHANGES[name].targets.map((target) => target(measured)) };
    });
    print(`A working day, ${link.title}`, rows);
  });
}

export function workingDay(context) {
  const { workloads } = context;
  const chosen = Object.keys(CHANGES).filter((name) => workloads.includes('day') || workloads.includes(name));
  return timeChanges(context, { systems: SYSTEMS, link: LINKS['10ms'], chosen });
}

/** The comparison with sshfs has its own tables with a slow server. */
export const slowDay = (context) =>
  timeChanges(context, {
    systems: [OWN, ...COPYING_PEERS],
    link: LINKS['10ms-slow'],
    chosen: ['tar', 'clone', 'checkout', 'rm'],
  });
