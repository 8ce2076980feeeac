// node test/simulation/replay.mjs SEED          prints all that happens in one schedule
// node test/simulation/replay.mjs FIRST LAST    prints the seeds that fail
// With --write-back first, these are the schedules of write-back.test.mjs.
import { World, runSchedule } from './world.mjs';
import { WriteBackWorld } from './write-back/world.mjs';

const writesBack = process.argv[2] === '--write-back';
const [first, last] = process.argv.slice(writesBack ? 3 : 2).map(Number);
if (!Number.isInteger(first)) {
  console.error('usage: node test/simulation/replay.mjs [--write-back] SEED [LAST_SEED]');
  process.exit(2);
}
for (let seed = first; seed <= (last ?? first); seed++) {
  const { lines, failure } = await runSchedule(seed, {}, writesBack ? WriteBackWorld : World);
  if (last === undefined) console.log(lines.join('\n'));
  if (!failure) continue;
  console.log(last === undefined ? failure : `${seed}: ${failure.message.split('\n')[0]}`);
  process.exitCode = 1;
}
