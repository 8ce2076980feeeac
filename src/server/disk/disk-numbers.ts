// The inode number of a file on a disk below the export's root includes a number for that disk, and clients keep
// it in their journals and open files. A device number would not do, since it can change at a reboot. So each disk
// keeps the one that it had when it was first seen, which is also what release 0.1.0 has given out for it.
//
// All workers of an account share one table of these numbers, and lock its directory while they use it.
import { createHash } from 'node:crypto';
import { constants, fstatSync, readFileSync } from 'node:fs';
import { renameFile, replaceFile } from '../../platform/durable';
import { close, openAt, pathOf, reopen } from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { waitForWholeFileLock } from '../../platform/locks';
import { type Disk, type NumberedDisk, decodeTable, encodeTable } from './disk-table';

const { O_DIRECTORY, O_NONBLOCK, O_RDONLY } = constants;
const TABLE = 'numbers';
const DAMAGED_TABLE = 'numbers.damaged';
const MAX_TABLE_BYTES = 16 * 1024 * 1024;
/** From here to twice as much, a number fits in an inode number and is not that of any device. */
const FIRST_SPARE = 2 ** 19;

/** By device: where the mounted disks are. */
type Places = ReadonlyMap<number, string>;

function findIn(table: NumberedDisk[], disk: Disk, places: Places): NumberedDisk | undefined {
  const { device, id, place } = disk;
  const alike = table.filter((entry) => entry.id === id);
  if (id === '' && place === '') return alike.find((entry) => entry.place === '' && entry.device === device);
  const taken = new Set(places.values());
  // If a disk is still at the entry's place, this one may be a copy of it, with the same id.
  const hasMovedFrom = (entry: NumberedDisk): boolean =>
    !taken.has(entry.place) && (id !== '' || (entry.place !== '' && entry.device === device));
  return alike.find((entry) => entry.place === place) ?? alike.find(hasMovedFrom);
}

/** Deterministic, so that every thread picks the same number even if the table cannot be saved. */
function freeNumberIn(table: NumberedDisk[], { device, id, place }: Disk): number {
  const taken = new Set(table.map(({ number }) => number));
  if (!taken.has(device)) return device;
  let spare = createHash('sha256').update(`${device} ${id} ${place}`).digest().readUInt32LE() % FIRST_SPARE;
  while (taken.has(FIRST_SPARE + spare)) spare = (spare + 1) % FIRST_SPARE;
  return FIRST_SPARE + spare;
}

export class DiskNumbers {
  constructor(
    private readonly directory: number,
    private readonly warn: (message: string) => void,
  ) {}

  of(disk: Disk, places: Places): number {
    const lock = reopen(this.directory, O_RDONLY | O_DIRECTORY);
    try {
      waitForWholeFileLock(lock);
      const bytes = this.read();
      const { table, isDamaged } = bytes ? decodeTable(bytes) : { table: [], isDamaged: true };
      const known = findIn(table, disk, places);
      const number = known?.number ?? freeNumberIn(table, disk);
      if (!isDamaged && known?.device === disk.device && known.place === disk.place) return number;
      try {
        if (isDamaged) this.keepDamaged(bytes);
        const others = table.filter((entry) => entry !== known);
        replaceFile(this.pathOf(TABLE), encodeTable([...others, { ...disk, number }]), 0o600);
      } catch (error) {
        const { code } = error as NodeJS.ErrnoException;
        this.warn(
          `cannot save the numbers of the disks below the export (${code}), so their open files and undelivered changes may not outlast a reboot: check that the server's state directory exists and has room`,
        );
      }
      return number;
    } finally {
      close(lock);
    }
  }

  /** Undefined if what is there cannot be read as a table. */
  private read(): Buffer | undefined {
    let fd;
    try {
      fd = openAt(this.directory, TABLE, O_RDONLY | O_NONBLOCK);
      const stat = fstatSync(fd);
      return stat.isFile() && stat.size <= MAX_TABLE_BYTES ? readFileSync(fd) : undefined;
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return Buffer.alloc(0);
      // A shortage of descriptors or memory is temporary, and does not mean that the table is damaged.
      if (hasCode(error, 'EMFILE', 'ENFILE', 'ENOMEM')) throw error;
      return undefined;
    } finally {
      if (fd !== undefined) close(fd);
    }
  }

  private keepDamaged(bytes: Buffer | undefined): void {
    const name = `${DAMAGED_TABLE}-${Date.now()}`;
    // Copy rather than rename, so that the intact lines are never missing from the table.
    if (bytes) replaceFile(this.pathOf(name), bytes, 0o600);
    else renameFile(this.pathOf(TABLE), this.pathOf(name));
    this.warn(
      `the table of the disks below the export is damaged, and is kept as disks-${process.geteuid?.()}/${name} in the server's state directory. Undelivered changes to a disk that is missing from it may be refused: see netfs status on each client`,
    );
  }

  private pathOf(name: string): string {
    return `${pathOf(this.directory)}/${name}`;
  }
}
