// Looking at a tree that was looked at before: at once, and after a pause.
import { setTimeout as sleep } from 'node:timers/promises';
import { dayFiles } from './day-fixture.mjs';
import { duration, progress } from './format.mjs';
import { LINKS } from './links.mjs';
import { median } from './measure.mjs';
import { timeOf, withSeats, within } from './seats.mjs';

const LINK = LINKS['10ms'];
const PAUSE_MS = 120_000;
const WARM_RUNS = 5;
const PASSTHROUGH = ['passthrough', 'passthrough-cached'];
const SYSTEMS = ['local', ...PASSTHROUGH, 'netfs', 'rclone', 'sshfs-tuned'];

const LOOKS = {
  'read a tree': 'find tree -type f -exec cksum {} + | sort',
  '`git status`': 'git -C repository --no-optional-locks status --porcelain; echo end',
};

async function warmly(seat, script) {
  await seat.look(script);
  const times = [];
  // A peer that takes seconds each time shows that in one run.
  while (times.length < WARM_RUNS && !(times[0] > 1000)) times.push((await seat.look(script)).ms);
  return { ms: median(times) };
}

const own = (row) => timeOf(row, 'netfs');
const nearTheFloor = (row) =>
  within(1.25, 'the faster `passthrough_ll`', own(row) / timeOf(row, ...PASSTHROUGH));

export const pauses = (context) =>
  withSeats(context, SYSTEMS, LINK, async ({ fill, row, print }) => {
    const inDay = await dayFiles(context.fixture);
    await fill(inDay('cp -a $DAY/headers tree; cp -a $DAY/origin repository; git -C repository status'));
    const [warm, paused] = [[], []];
    for (const [title, script] of Object.entries(LOOKS))
      warm.push(await row(`${title}, warm`, (seat) => warmly(seat, script)));
    progress('a pause');
    await sleep(PAUSE_MS);
    for (const [title, script] of Object.entries(LOOKS))
      paused.push(await row(`${title}, after ${duration(PAUSE_MS)}`, (seat) => seat.look(script)));
    for (const [index, later] of paused.entries()) {
      const before = warm[index];
      before.targets = [nearTheFloor(before), within(3, 'local', own(before) / timeOf(before, 'local'))];
      later.targets = [nearTheFloor(later), within(1.5, 'warm', own(later) / own(before))];
    }
    print(`Pauses, ${LINK.title}`, [...warm, ...paused]);
  });
