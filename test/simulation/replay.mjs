// node test/simulation/replay.mjs SEED          prints all that happens in one schedule
// node test/simulation/replay.mjs FIRST LAST    prints the seeds that fail
import { runSchedule } from './world.mjs';

const [first, last] = process.argv.slice(2).map(Number);
if (!Number.isInteger(first)) {
  console.error('usage: node test/simulation/replay.mjs SEED [LAST_SEED]');
  process.exit(2);
}
for (let seed = first; seed <= (last ?? first); seed++) {
  const { lines, failure } = await runSchedule(seed);
  if (last === undefined) console.log(lines.join('\n'));
  if (!failure) continue;
  console.log(last === undefined ? failure : `${seed}: ${failure.message.split('\n')[0]}`);
  process.exitCode = 1;
}
