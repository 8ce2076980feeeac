// A schedule that a test drives by hand: no faults, no random program, and a link whose delay never varies.
import { writeFileSync } from 'node:fs';
import { MountCalls } from './mount-calls.mjs';
import { World, runSchedule } from './world.mjs';
import { WriteBackWorld } from './write-back/world.mjs';

/** It leaves nothing to the seed that a scenario could notice. */
const CALM = {
  linkMs: 40,
  diskMs: 0,
  dropMs: 0,
  faults: 0,
  clientKills: 0,
  serverKills: 0,
  timeout: 30,
  strict: false,
  cacheSize: 2 ** 26,
  diskCache: false,
  watches: true,
  shortPages: false,
  tickMs: 1,
  ageMs: 100_000,
  pageBytes: 8,
  reusesInodes: false,
};

const nothing = () => {};

/**
 * `files` has the text of each file at the start. `script` gets the `world`, the system calls of the `mount`, and
 * `elsewhere`, which runs a change on the server's directory.
 */
export async function runScenario(setup, files, script) {
  class Scenario extends (setup.writeBack ? WriteBackWorld : World) {
    serverAheadMs = 0;
    program = { onServerChanged: nothing, onErrorLogged: nothing };

    prepareProgram() {
      this.network.delayMs = () => this.setup.linkMs;
      for (const [name, text] of Object.entries(files)) writeFileSync(`${this.top}/${name}`, text);
      this.history.record('setup');
      const elsewhere = (change) => {
        change(this.top);
        this.history.record('elsewhere');
        this.server.inotify?.collect();
      };
      // The script makes its own checks, in place of those of freshness.mjs.
      const mountCalls = () => new MountCalls(this.kernel, 'work', this.setup.pageBytes, () => nothing);
      return () => script({ world: this, mount: mountCalls(), elsewhere });
    }
  }
  const { failure } = await runSchedule(1, { ...CALM, ...setup }, Scenario);
  if (failure) throw failure;
}
