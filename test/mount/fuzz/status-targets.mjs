// What `netfs status` makes of the answer on a status socket. It runs in a network namespace of its own, where
// the mock's socket is the only one.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { collectReports } from '../../../dist/cli/status/reports.js';
import { mountLines, serverLines } from '../../../dist/cli/status/text.js';

const ODD_VALUES = [undefined, null, true, -1, 0.5, 1e308, '', 'text', '\x1b[2J\n', [], [null], [[]], {}];

const placesIn = (value) =>
  typeof value === 'object' && value !== null
    ? Object.keys(value).flatMap((key) => [[value, key], ...placesIn(value[key])])
    : [];

/** Damage to bytes seldom leaves JSON, so it would never get past the first check. */
function withOddValue(random, sample) {
  const report = JSON.parse(sample);
  const [holder, key] = random.pick(placesIn(report));
  holder[key] = random.pick(ODD_VALUES);
  return JSON.stringify(report);
}

/** `reports` are a real server's and a real mount's. */
export async function statusAnswer({ reports, random }) {
  let answer;
  const name = `netfs-status-${process.pid}-0123456789abcdef`.padEnd(107, '.');
  const server = createServer((socket) => socket.on('error', () => {}).end(answer));
  await once(server.listen(`\0${name}`), 'listening');
  return {
    samples: reports.map((report) => Buffer.from(JSON.stringify(report))),
    async check(input, { sample, intact }) {
      answer = intact || random.chance(0.3) ? input : withOddValue(random, sample);
      const { servers, mounts, silentPids } = await collectReports();
      const blocks = [
        ...servers.map(serverLines),
        ...mounts.map((mount) => mountLines(mount, mount.state?.leftovers ?? [])),
      ];
      assert.equal(blocks.length + silentPids.length, 1, `${answer}`);
      assert.ok(!intact || blocks.length === 1);
      for (const line of blocks.flat()) assert.doesNotMatch(line, /undefined|\[object/, `${answer}`);
      return blocks.length === 1 ? 'shown' : 'silent';
    },
  };
}
