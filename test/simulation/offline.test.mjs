// The exact times at which a mount with offlineReads goes offline, and gives up.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { test } from 'node:test';
import { runScenario } from './scenario.mjs';

const OFFLINE = { offlineReads: true };
const FILES = { a: 'text', b: 'unread' };
const sinceHeard = ({ scheduler, client }) => scheduler.now - client.fileSystem.link.lastHeard;

for (const noticed of [true, false]) {
  const gap = noticed ? 'a cut' : 'silence';

  test(`after ${gap}, the cache answers a waiting call within 2.9 s, at any phase of the heartbeat`, async () => {
    for (let phaseMs = 0; phaseMs < 1000; phaseMs += 90) {
      await runScenario({ ...OFFLINE, strict: true }, FILES, async ({ mount, world }) => {
        await world.scheduler.sleep(2000 + phaseMs);
        await mount.stat('/a');
        world.client.fileSystem.onWork(1);
        world.network.cut(5000, noticed);
        await mount.stat('/a');
        assert.ok(sinceHeard(world) > 2000 && sinceHeard(world) <= 2900, `${sinceHeard(world)} ms`);
      });
    }
  });

  test(`after ${gap}, the listener hears once of each outage, before a call fails`, () =>
    runScenario(OFFLINE, FILES, async ({ mount, world }) => {
      const events = [];
      world.client.onOffline = () => events.push('offline');
      for (let outage = 0; outage < 2; outage++) {
        await world.untilQuiet();
        world.network.cut(5000, noticed);
        await mount.open('/b', 'r').catch(({ code }) => events.push(code));
        assert.ok(sinceHeard(world) <= 2900, `${sinceHeard(world)} ms`);
      }
      await world.untilQuiet();
      assert.deepEqual(events, ['offline', 'EIO', 'offline', 'EIO']);
    }));
}

for (const [timeout, limitMs] of [
  [30, 12_000],
  [7, 7000],
]) {
  test(`with a timeout of ${timeout} s, a mount at work gives up after ${limitMs} ms`, () =>
    runScenario({ ...OFFLINE, timeout }, FILES, async ({ mount, world }) => {
      await mount.list('');
      world.network.cut(20_000, true);
      await world.scheduler.sleep(4000);
      world.client.fileSystem.onWork(1);
      await assert.rejects(mount.mkdir('/new'), { code: 'EIO' });
      assert.ok(sinceHeard(world) > limitMs && sinceHeard(world) <= limitMs + 100, `${sinceHeard(world)} ms`);
      await world.untilQuiet();
      assert.ok(!existsSync(`${world.top}/new`));
    }));
}

test('a query that waits behind the backlog is answered from the cache', () =>
  runScenario({ ...OFFLINE, writeBack: true }, FILES, async ({ mount, world }) => {
    const { names } = world.client.fileSystem;
    await mount.list('');
    const directory = world.kernel.root.names.get('work').inode.id;
    world.client.fileSystem.onWork(1);
    world.network.cut(8000, true);
    await mount.chmod('', 0o700);
    assert.equal(world.client.backlog, 1);
    world.client.onReset();
    // A walk by path would first wait at the directory's own name.
    await names.lookup({ directory, name: 'a' }, () => false);
    assert.ok(sinceHeard(world) > 2000 && sinceHeard(world) <= 2900, `${sinceHeard(world)} ms`);
  }));

test('a change of `goesOffline` applies to the connection that is open', () =>
  runScenario({}, FILES, async ({ world }) => {
    const { link } = world.client.fileSystem;
    Object.defineProperty(link.patience, 'goesOffline', { value: true });
    world.network.cut(5000, false);
    await world.scheduler.sleep(2900);
    assert.ok(link.isOffline);
  }));
