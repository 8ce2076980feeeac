// Searching a large tree for the second time, when nothing should have to be fetched again.
import { join } from 'node:path';
import { duration, size } from './format.mjs';
import { LINKS } from './links.mjs';
import { quote, shell } from './programs.mjs';
import { timeOf, withSeats, within } from './seats.mjs';
import { writeTree } from './tree.mjs';

const LINK = LINKS['10ms'];
const FILES = 50_000;
const FILES_IN_A_DIRECTORY = 20;
/** Heartbeats cross the link meanwhile. Fetching even each file's attributes would take many times this. */
const QUIET_LINK_BYTES = FILES;
const SEARCH = 'grep -r TODO tree | sort';

export async function secondGrep(context) {
  // `passthrough_ll` keeps a descriptor for each file that the kernel remembers.
  const descriptors = Number(await shell('ulimit -Hn'));
  const lacksDescriptors = descriptors < 1.1 * FILES;
  const systems = ['local', ...(lacksDescriptors ? [] : ['passthrough', 'passthrough-cached']), 'netfs'];

  await withSeats(context, systems, LINK, async ({ fill, row, print }) => {
    const tree = join(context.fixture.scratch, 'large-tree');
    const bytes = await writeTree(context.fixture, tree, {
      files: FILES,
      inADirectory: FILES_IN_A_DIRECTORY,
    });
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
