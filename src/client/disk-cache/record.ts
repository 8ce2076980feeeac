// One block as it is stored: a header line, and then the data.
//
//     netfs-block-1 STAMP DIGEST CHECK
//
// DIGEST is the data's SHA-256, and CHECK that of the block's key with STAMP and DIGEST.
import { takeBuffer } from '../../protocol/buffer-pool';
import { digestOf } from '../../protocol/digest';
import { LIMITS } from '../../protocol/limits';

const VERSION = 'netfs-block-1';

export interface Block {
  data: Buffer;
  /** Stands for the size and times of the file that the data came from. Without spaces. */
  stamp: string;
}

export interface StoredBlock extends Block {
  digest: string;
}

const hex = (bytes: string): string => Buffer.from(bytes, 'latin1').toString('hex');

function headerOf(key: string, stamp: string, digest: string): string {
  const check = digestOf(Buffer.from(`${key} ${stamp} ${hex(digest)}`));
  return `${VERSION} ${stamp} ${hex(digest)} ${hex(check)}`;
}

/** The result may be given back to the pool. */
export function encodeRecord(key: string, { data, stamp }: Block): Buffer {
  const header = `${headerOf(key, stamp, digestOf(data))}\n`;
  const length = header.length + data.length;
  // A slice of Node's shared pool would keep 8 KiB in use while it waits for the disk.
  const record = data.length === LIMITS.blockBytes ? takeBuffer(length) : Buffer.allocUnsafeSlow(length);
  data.copy(record, record.write(header, 'latin1'));
  return record;
}

/** Without any check. */
export const dataOfRecord = (record: Buffer): Buffer => record.subarray(record.indexOf('\n') + 1);

/** Undefined if it is damaged, cut short, another key's or of another version. */
export function decodeRecord(key: string, record: Buffer): StoredBlock | undefined {
  const end = record.indexOf('\n');
  const header = record.toString('latin1', 0, Math.max(end, 0));
  const [, stamp = ''] = header.split(' ');
  const data = dataOfRecord(record);
  const digest = digestOf(data);
  return header === headerOf(key, stamp, digest) ? { data, stamp, digest } : undefined;
}
