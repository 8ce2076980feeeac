// Sums up a directory and its entries, so that `survey` can say in a few bytes that nothing in it has changed.
import { digestOf } from './digest';
import { type Attr, isDirectory } from './structs';

const DIGEST_BYTES = 16;

export type Status = Pick<Attr, 'mode' | 'size' | 'mtime' | 'ctime'>;

const timesOf = ({ mtime, ctime }: Status): string =>
  `${mtime.seconds}.${mtime.nanoseconds} ${ctime.seconds}.${ctime.nanoseconds}`;

/** A subdirectory counts only by its name. The rest of it is in its own digest. */
export function listingDigest(dir: Status, entries: Iterable<[name: string, status: Status]>): string {
  const lines = [`/${dir.mode} ${timesOf(dir)}`];
  for (const [name, status] of entries)
    lines.push(
      isDirectory(status.mode) ? `${name}/` : `${name}/${status.mode} ${status.size} ${timesOf(status)}`,
    );
  return digestOf(Buffer.from(lines.sort().join('\0'), 'latin1')).slice(0, DIGEST_BYTES);
}
