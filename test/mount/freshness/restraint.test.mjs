// Fetching ahead is for programs that walk. One look at one place must cost about what it shows.
import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountClient, shell, startServer, suiteScope } from '../../support/index.mjs';
import { relayTo } from '../../support/relayed-mount.mjs';

const [DIRECTORIES, FILES_IN_EACH, FILE_BYTES] = [12, 30, 8000];
const LISTING_BYTES = (FILES_IN_EACH + DIRECTORIES) * 200;
const TIME_TO_MISBEHAVE_MS = 250;

describe('fetching ahead', { concurrency: 2 }, () => {
  const scope = suiteScope();
  let server;
  before(async () => {
    server = await startServer(scope);
    for (const directory of ['', ...Array.from({ length: DIRECTORIES }, (_, index) => `dir${index}`)]) {
      mkdirSync(join(server.root, directory), { recursive: true });
      for (let file = 0; file < FILES_IN_EACH; file++) {
        writeFileSync(join(server.root, directory, `file${file}`), Buffer.alloc(FILE_BYTES));
      }
    }
    writeFileSync(join(server.root, 'large'), Buffer.alloc(32 << 20));
  });

  async function costOnAFreshMount(t, script) {
    const relay = await relayTo(t, server, { roundTripMs: 4 });
    const mount = await mountClient(t, relay);
    await shell(script, { cwd: mount.path });
    await sleep(TIME_TO_MISBEHAVE_MS);
    return relay.counts();
  }

  const MOST_BYTES = {
    'ls -l': 2 * LISTING_BYTES,
    'cat dir3/file7': 2 * LISTING_BYTES + FILE_BYTES,
    'ls dir3; cat dir3/file7': 2 * LISTING_BYTES + FILE_BYTES,
    'head -c 100 large': 1 << 20,
    'ls -lR': (DIRECTORIES + 1) * LISTING_BYTES,
  };
  for (const [script, most] of Object.entries(MOST_BYTES)) {
    test(`${script} pulls in little more than it shows`, async (t) => {
      const { bytesDown } = await costOnAFreshMount(t, `{ ${script}; } > /dev/null`);
      assert.ok(bytesDown <= most, `${bytesDown} bytes arrived, and ${most} would do`);
    });
  }

  test('reading a whole tree takes fewer round trips than it has files, and fetches none twice', async (t) => {
    const { roundTrips, bytesDown } = await costOnAFreshMount(
      t,
      'find dir* -type f -exec cat {} + > /dev/null',
    );
    const files = DIRECTORIES * FILES_IN_EACH;
    assert.ok(roundTrips < files / 2, `${roundTrips} round trips for ${files} files`);
    assert.ok(bytesDown < 1.3 * files * FILE_BYTES, `${bytesDown} bytes`);
  });
});
