// A control group of the test's own, to freeze a process as suspend and `docker pause` do.
import assert from 'node:assert/strict';
import { mkdtempSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defer } from './cleanup.mjs';
import { mountTable } from './mount-table.mjs';
import { eventually, pollUntil } from './poll.mjs';

/** Call it before starting the process, which must end before its group can go. */
export function makeFreezer(scope) {
  const hierarchy = mountTable().find(({ type }) => type === 'cgroup2');
  assert.ok(hierarchy, 'cgroup2 must be mounted');
  const own = /^0::(.*)$/m.exec(readFileSync('/proc/self/cgroup', 'utf8'))[1];
  const group = mkdtempSync(join(hierarchy.path, own, 'netfs-test-'));
  defer(scope, () => eventually(() => rmdirSync(group)));
  const isFrozen = () => readFileSync(join(group, 'cgroup.events'), 'utf8').includes('frozen 1');
  return {
    /** For start(). */
    prefix: ['sh', '-c', 'echo $$ > "$0" && exec "$@"', join(group, 'cgroup.procs')],
    async freeze() {
      writeFileSync(join(group, 'cgroup.freeze'), '1');
      // The kernel gives a suspend 20 s.
      await pollUntil('the group to freeze', isFrozen, { timeoutMs: 10_000 });
    },
    thaw: () => writeFileSync(join(group, 'cgroup.freeze'), '0'),
  };
}
