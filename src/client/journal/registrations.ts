// The directory `clients-1`: an empty file `CLIENT.FILES` for each client of which a server may keep receipts or
// ledgers. A client that dies leaves its file unlocked, and the next one has that server remove them.
import { closeSync, constants, openSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { makeDirectories } from '../../platform/durable';
import type { Registration } from './journal';
import { fileNameFor, hexOf } from './file-names';
import { tryLock } from './lock';

const { O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDONLY } = constants;

const suffixOf = (files: string): string => `.${fileNameFor(files)}`;

/** Nothing here is synced, and errors are ignored: the worst that comes of either is two small files on the server. */
export class Registrations {
  private readonly path: string;

  constructor(stateDir: string) {
    this.path = join(stateDir, 'clients-1');
  }

  add(client: string, files: string): Registration | undefined {
    try {
      makeDirectories(this.path, 0o700);
    } catch {
      return undefined;
    }
    return this.take(hexOf(client) + suffixOf(files), O_CREAT);
  }

  /** `journalIds` is asked last, when none of these clients can make another journal. */
  findDead(files: string, journalIds: () => string[]): Registration[] {
    try {
      const names = readdirSync(this.path).filter((name) => name.slice(16) === suffixOf(files));
      const dead = names.flatMap((name) => this.take(name, 0) ?? []);
      for (const registration of dead) registration.close();
      const ids = journalIds();
      return dead.filter(({ client }) => !ids.some((id) => id.startsWith(hexOf(client))));
    } catch {
      return [];
    }
  }

  /** Undefined if its client is alive. */
  private take(name: string, flags: number): Registration | undefined {
    const path = join(this.path, name);
    let fd: number | undefined;
    const close = (): void => {
      if (fd !== undefined) closeSync(fd);
      fd = undefined;
    };
    const end = (): void => {
      try {
        rmSync(path, { force: true });
      } catch {
        // The next client tries again.
      }
      close();
    };
    try {
      fd = openSync(path, flags | O_RDONLY | O_NOFOLLOW | O_NONBLOCK, 0o600);
      if (tryLock(fd))
        return { client: Buffer.from(name.slice(0, 16), 'hex').toString('latin1'), close, end };
    } catch {
      // As if it were alive.
    }
    close();
    return undefined;
  }
}
