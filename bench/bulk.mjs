// Large files over a capped link, where compression and a cache on disk count.
import { BULK_MIB, dayFiles } from './day-fixture.mjs';
import { duration, size } from './format.mjs';
import { LINKS } from './links.mjs';
import { atLeast, timeOf, withSeats } from './seats.mjs';

const LINK = LINKS['50mbit'];
const SYSTEMS = ['netfs', 'netfs-disk', 'rclone', 'sshfs-tuned', 'sshfs-c'];

const FILES = {
  text: { kind: 'text', peer: 'sshfs-c', peerTitle: 'sshfs -C', least: 1.2 },
  noise: { kind: 'random data', peer: 'sshfs-tuned', peerTitle: 'sshfs', least: 1 },
};

const readAfresh = (file) => (seat) => seat.remount().then(() => seat.look(`cksum ${file}`));

export const bulkData = (context) =>
  withSeats(context, SYSTEMS, LINK, async ({ fill, rehearse, row, print }) => {
    const inDay = await dayFiles(context.fixture);
    await fill(inDay('cp $DAY/text $DAY/noise .'));
    const rows = [];
    for (const [file, { kind, peer, peerTitle, least }] of Object.entries(FILES)) {
      const copy = await rehearse(inDay(`cat $DAY/${file} > ${file}.copy`));
      const read = await row(`read ${kind}`, readAfresh(file));
      for (const each of [read, await row(`write ${kind}`, (seat) => seat.change(copy))])
        rows.push({
          ...each,
          targets: [atLeast(least, peerTitle, timeOf(each, peer) / timeOf(each, 'netfs'))],
        });
    }
    const again = await row('read it after a remount', readAfresh('noise'));
    const share = (100 * again.results['netfs-disk']?.bytes) / (BULK_MIB * 2 ** 20);
    if (!Number.isNaN(share)) again.targets = [[`2% of the bytes, is ${share.toFixed(2)}%`, share < 2]];
    again.cell = ({ ms, bytes }) => `${duration(ms)}, ${size(bytes)}`;
    print(`${BULK_MIB} MiB at ${LINK.title}`, [...rows, again]);
  });
