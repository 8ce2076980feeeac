// node test/simulation/replay.mjs SEED          prints all that happens in one schedule
// node test/simulation/replay.mjs FIRST LAST    prints the seeds that fail
// With --write-back, these are the schedules of write-back.test.mjs, and with --pins those of pins.test.mjs.
// --slow-disk makes the server's disk slow.
import { parseArgs } from 'node:util';
import { PinsWorld } from './pins/world.mjs';
import { SLOW_DISK, World, runSchedule } from './world.mjs';
import { WriteBackWorld } from './write-back/world.mjs';

const options = {
  pins: { type: 'boolean' },
  'write-back': { type: 'boolean' },
  'slow-disk': { type: 'boolean' },
};
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const Kind = values.pins ? PinsWorld : values['write-back'] ? WriteBackWorld : World;
const [first, last] = positionals.map(Number);
if (!Number.isInteger(first)) {
  console.error(
    'usage: node test/simulation/replay.mjs [--write-back | --pins] [--slow-disk] SEED [LAST_SEED]',
  );
  process.exit(2);
}
for (let seed = first; seed <= (last ?? first); seed++) {
  const { lines, failure } = await runSchedule(seed, values['slow-disk'] ? SLOW_DISK : {}, Kind);
  if (last === undefined) console.log(lines.join('\n'));
  if (!failure) continue;
  console.log(last === undefined ? failure : `${seed}: ${failure.message.split('\n')[0]}`);
  process.exitCode = 1;
}
