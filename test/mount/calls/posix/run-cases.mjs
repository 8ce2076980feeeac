// Runs tables of named POSIX cases in any directory. A case takes the system calls of a process whose
// working directory is new and empty. Cases in `anyUser` run without privileges; those in `asRoot` switch users.
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { eventually, startSyscalls, suiteScope } from '../../../support/index.mjs';
import * as contents from './contents.mjs';
import * as creation from './creation.mjs';
import * as links from './links.mjs';
import * as listing from './listing.mjs';
import * as locks from './locks.mjs';
import * as paths from './paths.mjs';
import * as permissions from './permissions.mjs';
import * as rename from './rename.mjs';
import * as times from './times.mjs';
import * as xattrs from './xattrs.mjs';

export const allTables = {
  paths,
  creation,
  permissions,
  links,
  rename,
  times,
  contents,
  listing,
  xattrs,
  locks,
};

/**
 * Declares one test for each case. `setUp(scope)` gives the place to test:
 * - `directory`, and `peerDirectory` if a second process should reach it by another way;
 * - `user`, as whom root runs the `anyUser` cases;
 * - `verify(sys, name)`, a further check of the subdirectory that a case has left.
 */
export function describeCases(title, { tables = allTables, groups, skip }, setUp) {
  describe(title, { skip }, () => {
    const scope = suiteScope();
    let place;
    let idleProcess;
    let count = 0;

    async function runCase(t, group, body) {
      const { directory, peerDirectory = directory, user, verify } = await (place ??= setUp(scope));
      // Only a case that passes hands its process on: after a failure it may be stuck.
      const own = idleProcess ?? (await startSyscalls(scope, '/'));
      idleProcess = undefined;
      const caseUser = group === 'anyUser' ? user : undefined;
      const sys = own.as(caseUser);
      const name = `case-${count++}`;
      await own.umask(0);
      await sys.mkdir(join(directory, name), 0o755);
      await sys.chdir(join(directory, name));
      await body(sys, async () => {
        const peer = await startSyscalls(t, peerDirectory, caseUser);
        await eventually(() => peer.chdir(name));
        return peer;
      });
      await own.closeAll();
      await verify?.(own, name);
      idleProcess = own;
    }

    for (const [topic, table] of Object.entries(tables)) {
      for (const group of groups) {
        for (const [name, body] of Object.entries(table[group] ?? {})) {
          it(`${topic}: ${name}`, (t) => runCase(t, group, body));
        }
      }
    }
  });
}
