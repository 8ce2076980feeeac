// The table of disk numbers as it is stored. Each disk has a line with its own checksum:
//
//     netfs-disk-1 NUMBER DEVICE ID PLACE CHECK
import { createHash } from 'node:crypto';

const VERSION = 'netfs-disk-1';
const LINE = /netfs-disk-1 (\d{1,10}) (\d{1,10}) (\S*) (\S*) [0-9a-f]{16}/g;

/** What a disk is known by. One with neither an id nor a place is known only by its device. */
export interface Disk {
  device: number;
  /** Empty unless the file system has one that outlasts a reboot. */
  id: string;
  /** Where it is mounted. Empty for a subvolume, and for a file system whose files have no lasting identity. */
  place: string;
}

export interface NumberedDisk extends Disk {
  number: number;
}

function lineOf({ number, device, id, place }: NumberedDisk): string {
  const fields = `${VERSION} ${number} ${device} ${id} ${Buffer.from(place, 'latin1').toString('base64')}`;
  return `${fields} ${createHash('sha256').update(fields).digest('hex').slice(0, 16)}`;
}

export const encodeTable = (table: NumberedDisk[]): string =>
  table.map((entry) => `${lineOf(entry)}\n`).join('');

/** Returns the entries whose lines are intact. */
export function decodeTable(bytes: Buffer): { table: NumberedDisk[]; isDamaged: boolean } {
  const text = bytes.toString('latin1');
  const byNumber = new Map<number, NumberedDisk>();
  for (const [line, number, device, id = '', encodedPlace = ''] of text.matchAll(LINE)) {
    const place = Buffer.from(encodedPlace, 'base64').toString('latin1');
    const entry = { number: Number(number), device: Number(device), id, place };
    if (line === lineOf(entry)) byNumber.set(entry.number, entry);
  }
  const table = [...byNumber.values()];
  return { table, isDamaged: encodeTable(table) !== text };
}
