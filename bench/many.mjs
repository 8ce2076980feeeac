// Whether write-back takes ten times as long for ten times the files.
import { HEADERS, dayFiles } from './day-fixture.mjs';
import { LINKS } from './links.mjs';
import { timeOf, withSeats, within } from './seats.mjs';

const LINK = LINKS['10ms'];
const OWN = 'netfs-write-back';

export const manyChanges = (context) =>
  withSeats(context, ['local', OWN], LINK, async ({ fill, rehearse, row, print }) => {
    const inDay = await dayFiles(context.fixture);
    const rows = [];
    for (const copies of [1, 10]) {
      const scripts = {
        '`tar x`': `for n in $(seq ${copies}); do mkdir $n; tar -C $n -xf $DAY/headers.tar --no-same-owner; done`,
        '`rm -rf`': 'rm -rf *',
      };
      await fill();
      for (const [title, script] of Object.entries(scripts)) {
        const change = await rehearse(inDay(script));
        rows.push(await row(`${title}, ${copies * HEADERS} files`, (seat) => seat.change(change)));
      }
    }
    for (const [index, tenfold] of rows.slice(2).entries())
      tenfold.targets = [within(10, 'the time', timeOf(tenfold, OWN) / timeOf(rows[index], OWN))];
    print(`Ten times the changes, ${LINK.title}`, rows);
  });
