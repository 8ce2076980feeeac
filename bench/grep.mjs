// Searching a large tree for the second time, when nothing should have to be fetched again.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { seededRandom } from '../test/support/random.mjs';
import { dayFiles } from './day-fixture.mjs';
import { duration, size } from './format.mjs';
import { LINKS } from './links.mjs';
import { quote, shell } from './programs.mjs';
import { timeOf, withSeats, within } from './seats.mjs';

const LINK = LINKS['10ms'];
const FILES = 50_000;
const FILES_IN_A_DIRECTORY = 20;
const MEAN_FILE_BYTES = 3000;
/** Heartbeats cross the link meanwhile. Fetching even each file's attributes would take many times this. */
const QUIET_LINK_BYTES = FILES;
const SEARCH = 'grep -r TODO tree | sort';

/** Pieces of real source text, most of them small and a few large, four directories deep. Returns their total size. */
function writeTree(top, text) {
  const random = seededRandom('tree');
  let bytes = 0;
  for (let file = 0; file < FILES; file++) {
    const digits = `${Math.floor(file / FILES_IN_A_DIRECTORY)}`.padStart(4, '0');
    const directory = join(top, ...[...digits].map((digit) => `part-${digit}`));
    if (file % FILES_IN_A_DIRECTORY === 0) mkdirSync(directory, { recursive: true });
    const length = Math.ceil(-MEAN_FILE_BYTES * Math.log(1 - random.fraction()));
    const from = random.int(0, text.length - length);
    writeFileSync(join(directory, `source-${file}.h`), text.subarray(from, from + length));
    bytes += length;
  }
  return bytes;
}

export async function secondGrep(context) {
  // `passthrough_ll` keeps a descriptor for each file that the kernel remembers.
  const descriptors = Number(await shell('ulimit -Hn'));
  const lacksDescriptors = descriptors < 1.1 * FILES;
  const systems = ['local', ...(lacksDescriptors ? [] : ['passthrough', 'passthrough-cached']), 'netfs'];

  await withSeats(context, systems, LINK, async ({ fill, row, print }) => {
    const inDay = await dayFiles(context.fixture);
    const tree = join(context.fixture.scratch, 'large-tree');
    const bytes = writeTree(tree, readFileSync(await shell(inDay('printf %s "$DAY/text"'))));
    await fill(`cp -a ${quote(tree)} tree`);

    // Each system searches twice in a row, so that no other's first search becomes its pause.
    const both = await row('`grep -r`', async (seat) => [await seat.look(SEARCH), await seat.look(SEARCH)]);
    const [first, second] = ['first', 'second'].map((title, index) => ({
      title: `${title} \`grep -r\``,
      results: Object.fromEntries(Object.entries(both.results).map(([name, looks]) => [name, looks[index]])),
      cell: ({ ms, bytes }) => (bytes === undefined ? duration(ms) : `${duration(ms)}, ${size(bytes)}`),
    }));
    const { netfs } = second.results;
    second.targets = [
      within(4, 'local', timeOf(second, 'netfs') / timeOf(second, 'local')),
      netfs && ['nothing fetched again', netfs.bytes < QUIET_LINK_BYTES],
    ];
    print(`${FILES} files, ${size(bytes)} in all, ${LINK.title}`, [first, second]);
    if (lacksDescriptors)
      console.log(
        `\n\`passthrough_ll\` is left out: it needs a descriptor for each file, and \`ulimit -Hn\` is ${descriptors}.`,
      );
  });
}
