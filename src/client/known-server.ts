// Remembers in `stateDir` which server a mount with `fallback` has met. The next mount can then tell it from
// another at one of those addresses, even while `server` itself does not answer.
import { existsSync, readFileSync, statSync } from 'node:fs';
import { open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { makeDirectories, renameFile, syncDirectoryInBackground } from '../platform/durable';
import type { Log } from '../platform/log';
import { bestEffort } from './journal/best-effort';
import { fileNameFor } from './journal/file-names';
import { makeStateDirectory } from './journal/state-directory';
import type { KnownServer, KnownServerStore } from './session/server-matcher';

const FORMAT = 'netfs-known-1';
const MAX_BYTES = 1024 * 1024;

const stored = z.object({
  format: z.literal(FORMAT),
  files: z.string(),
  place: z.string(),
  addresses: z.array(z.string()),
});

/** A damaged file is set aside, since it may vouch for the wrong server or shut out the right one. */
function read(path: string, log: Log): KnownServer | undefined {
  if (!existsSync(path)) return undefined;
  try {
    const stats = statSync(path);
    const isSane = stats.isFile() && stats.size <= MAX_BYTES;
    return stored.parse(JSON.parse(isSane ? readFileSync(path, 'utf8') : ''));
  } catch {
    log.warn(
      `cannot read ${path}, so this mount goes by what answers at server. It is kept as ${path}.damaged`,
    );
    // The next write reports what is wrong with the directory.
    bestEffort(() => renameFile(path, `${path}.damaged`));
    return undefined;
  }
}

async function write(path: string, text: string): Promise<void> {
  const draft = `${path}.${process.pid}.new`;
  try {
    const file = await open(draft, 'w', 0o600);
    await file
      .writeFile(text)
      .then(() => file.sync())
      .finally(() => file.close());
    await rename(draft, path);
  } finally {
    await rm(draft, { force: true });
  }
  await syncDirectoryInBackground(dirname(path));
}

export const knownServerFileOf = (stateDir: string, server: string): string =>
  join(stateDir, 'servers', fileNameFor(server));

/** `server` is the mount's own address, with its port. */
export function openMemory(stateDir: string, server: string, log: Log): KnownServerStore {
  const path = knownServerFileOf(stateDir, server);
  let lastText = '';
  let lastWrite = Promise.resolve();
  const warn = ({ code }: NodeJS.ErrnoException): void =>
    log.warn(`cannot write ${path} (${code}), so the next mount trusts any of its addresses: check stateDir`);
  // The first write reports a failure here.
  bestEffort(() => {
    makeStateDirectory(stateDir);
    makeDirectories(dirname(path), 0o700);
  });
  return {
    recalled: read(path, log),
    keep(known) {
      const text = `${JSON.stringify({ format: FORMAT, ...known })}\n`;
      if (text !== lastText) lastWrite = lastWrite.then(() => write(path, text)).catch(warn);
      lastText = text;
    },
  };
}
