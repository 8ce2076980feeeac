// Remembers in `stateDir` which server a mount with `fallback` has met. The next mount can then tell it from
// another at one of those addresses, even while `server` itself does not answer.
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import type { Log } from '../platform/log';
import { digestOf } from '../protocol/digest';
import type { Acquaintance, Memory } from './session/recognition';

const FORMAT = 'netfs-known-1';

const stored = z.object({
  format: z.literal(FORMAT),
  files: z.string(),
  place: z.string(),
  addresses: z.array(z.string()),
});

async function read(path: string): Promise<Acquaintance | undefined> {
  try {
    return stored.parse(JSON.parse(await readFile(path, 'utf8')));
  } catch {
    return undefined;
  }
}

async function write(path: string, text: string): Promise<void> {
  const draft = `${path}.${process.pid}.new`;
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await writeFile(draft, text, { mode: 0o600 });
  await rename(draft, path);
}

/** `server` is the mount's own address, with its port. */
export async function openMemory(stateDir: string, server: string, log: Log): Promise<Memory> {
  const name = Buffer.from(digestOf(Buffer.from(server)), 'latin1').toString('hex', 0, 16);
  const path = join(stateDir, 'servers', name);
  let lastText = '';
  let lastWrite = Promise.resolve();
  const warn = ({ code }: NodeJS.ErrnoException): void =>
    log.warn(`cannot write ${path} (${code}), so the next mount trusts any of its addresses: check stateDir`);
  return {
    recalled: await read(path),
    keep(acquaintance) {
      const text = `${JSON.stringify({ format: FORMAT, ...acquaintance })}\n`;
      if (text !== lastText) lastWrite = lastWrite.then(() => write(path, text)).catch(warn);
      lastText = text;
    },
  };
}
