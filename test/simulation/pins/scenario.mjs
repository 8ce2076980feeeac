// A schedule with pins that a test drives by hand. It ends with the same checks as any other.
import assert from 'node:assert/strict';
import { contentsOf } from '../plain-calls.mjs';
import { runSchedule } from '../world.mjs';
import { User } from './users.mjs';
import { fillTree } from './trees.mjs';
import { PinsWorld } from './world.mjs';

const PLAIN = { writeBack: false, offlineReads: false };
const CALM = {
  program: 'rivals',
  isScenario: true,
  laptops: [PLAIN, PLAIN],
  linkMs: 10,
  diskMs: 0,
  dropMs: 0,
  localDiskMs: 0,
  cacheSize: 2 ** 26,
  shortPages: false,
  isLarge: false,
  pageBytes: 4096,
  git: false,
  sqlite: false,
};

/** A user's system calls, with `put` to write and sync a mark. */
function callsOf({ calls, world }) {
  const put = async (path, mark, how = 'w') => {
    const file = await calls.open(path, how);
    await file.write(Buffer.from(mark), 0);
    await file.sync();
    await file.close();
    world.witness.onSynced([mark]);
  };
  return { ...calls, put };
}

/**
 * The directory starts as `fillTree` makes it. `script` gets the calls of the laptop `a` and of the `server`, and `away`,
 * which cuts that laptop off, runs some work, and lets it return. Returns the server's texts and the paths of conflicts.
 */
export async function runPinsScenario(setup, script) {
  let result;
  class Scenario extends PinsWorld {
    prepare() {
      for (const { network } of this.laptops) network.delayMs = () => this.setup.linkMs;
      fillTree(this.home, '', this.setup);
      this.users = [new User(this, this.laptops[0]), new User(this)];
    }

    async play() {
      const {
        scheduler,
        users,
        laptops: [laptop],
      } = this;
      const away = async (work, forMs = 6000) => {
        laptop.cut(forMs);
        await scheduler.sleep(3000);
        await work();
        assert.ok(scheduler.now < laptop.backAt, 'the work has outlasted the absence');
        while (!laptop.run.client.fileSystem.link.connected) await scheduler.sleep(5);
      };
      await users[0].enter();
      const [a, server] = users.map(callsOf);
      await script({ world: this, laptop, a, server, away });
      await this.settle();
      const files = Object.entries(contentsOf(this.home)).filter(([, { data }]) => data !== undefined);
      const texts = Object.fromEntries(files.map(([path, { data }]) => [path, data]));
      result = { texts, conflicts: laptop.conflicts.map(({ path }) => path.replace('work/home', '')) };
    }
  }
  const { failure } = await runSchedule(1, { ...CALM, ...setup }, Scenario);
  if (failure) throw failure;
  return result;
}
