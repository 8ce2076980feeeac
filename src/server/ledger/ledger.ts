// This folder owns the server's record of outcomes, which makes a change happen once though either end is killed.
// A ledger is a small file with a note for each of a client's latest changes. A mount has one for the changes that
// programs wait for (claims.ts), and each journal has one (journal-ledgers.ts).
//
// The trade-off: a lone server does not sync its ledgers. They survive a killed process, but not a loss of power.
import { constants, copyFileSync, readdirSync, readlinkSync, statSync } from 'node:fs';
import { openAt, openIfThere, pathOf, removeAt, unlessMissing } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { CLIENT_ID_BYTES, LEDGER_ID_BYTES } from '../../protocol/claims';
import { FsError } from '../../protocol/errors';
import type { Scope } from '../disk/scope';
import type { LedgerFormat, Note } from './note';
import { SLOT_BYTES, readSlot, writeSlot } from './slots';

const { O_CREAT, O_RDWR } = constants;

/** The first slot is the header. */
export const bytesOfLedger = ({ slots }: LedgerFormat): number => (1 + slots) * SLOT_BYTES;

function fileNameOf(id: string, length: number): string {
  if (id.length !== length) throw new FsError('EINVAL');
  return Buffer.from(id, 'latin1').toString('hex');
}

/** Makes room for one more ledger. Old ones pile up only from clients that did not end cleanly. */
function removeOldest(directory: number, limit: number): void {
  const names = readdirSync(pathOf(directory));
  if (names.length < limit) return;
  const timeOf = (name: string): number =>
    statSync(`${pathOf(directory)}/${name}`, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const byAge = names.map((name) => ({ name, time: timeOf(name) })).sort((a, b) => a.time - b.time);
  for (const { name } of byAge.slice(0, 1 - limit)) unlessMissing(() => removeAt(directory, name, false));
}

export class Ledger {
  private constructor(
    private readonly scope: Scope,
    private readonly format: LedgerFormat,
    private readonly name: string,
    /** Closed when the job ends, which also ends its lock. */
    readonly fd: number,
  ) {}

  static open(scope: Scope, format: LedgerFormat, id: string): Ledger | undefined {
    return Ledger.named(scope, format, fileNameOf(id, LEDGER_ID_BYTES));
  }

  /** The new ledger is empty, without even a header. */
  static create(scope: Scope, format: LedgerFormat, id: string, flags = 0): Ledger {
    const [directory, name] = [scope.stateDirectory(format.directory), fileNameOf(id, LEDGER_ID_BYTES)];
    removeOldest(directory, format.limit);
    return new Ledger(
      scope,
      format,
      name,
      scope.own(openAt(directory, name, O_RDWR | O_CREAT | flags, 0o600)),
    );
  }

  static allOf(scope: Scope, format: LedgerFormat, client: string): Ledger[] {
    const prefix = fileNameOf(client, CLIENT_ID_BYTES);
    return readdirSync(pathOf(scope.stateDirectory(format.directory)))
      .filter((name) => name.startsWith(prefix) && !name.includes('.'))
      .flatMap((name) => Ledger.named(scope, format, name) ?? []);
  }

  private static named(scope: Scope, format: LedgerFormat, name: string): Ledger | undefined {
    const fd = openIfThere(scope.stateDirectory(format.directory), name, O_RDWR);
    return fd === undefined ? undefined : new Ledger(scope, format, name, scope.own(fd));
  }

  /** What is in the slot for that number, which may be another change's note. Undefined if it is damaged. */
  read(number: number): Note | undefined {
    const { slots } = this.format;
    const bytes = readSlot(this.fd, this.offsetOf(number));
    try {
      const note = bytes && this.format.decode(bytes, number % slots);
      return note && (note.number === 0 || note.number % slots === number % slots) ? note : undefined;
    } catch {
      return undefined;
    }
  }

  write(note: Note): void {
    writeSlot(this.fd, this.offsetOf(note.number), this.format.encode(note));
  }

  offsetOf(number: number): number {
    return (1 + (number % this.format.slots)) * SLOT_BYTES;
  }

  remove(): void {
    unlessMissing(() => removeAt(this.scope.stateDirectory(this.format.directory), this.name, false));
  }

  /** Logs the damage and keeps a copy of the ledger. An earlier copy stays, as the better evidence. */
  reportDamage(message: string): void {
    const directory = pathOf(this.scope.stateDirectory(this.format.directory));
    let kept = `Check that disk. A copy is in ${readlinkSync(directory)}/${this.name}.damaged`;
    try {
      copyFileSync(`${directory}/${this.name}`, `${directory}/${this.name}.damaged`, constants.COPYFILE_EXCL);
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) kept = `No copy of ${this.name} could be kept`;
    }
    this.scope.warn(`${message}. ${kept}`);
  }
}
