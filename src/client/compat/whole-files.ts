// Releases before 0.3.0 put a file of up to 256 KiB into the disk cache in one piece, and not as two blocks.
import { digestOf } from '../../protocol/digest';

/** Takes the place of a block's index in the key of such a file. */
export const WHOLE_FILE = 'whole';
const HALF_BYTES = 128 * 1024;

export const mayBeInWholeFile = (index: number): boolean => index < 2;

export function blockOfWholeFile<Stored extends { data: Buffer; digest: string }>(
  whole: Stored,
  index: number,
): Stored {
  const data = whole.data.subarray(index * HALF_BYTES, (index + 1) * HALF_BYTES);
  return data.length === whole.data.length ? whole : { ...whole, data, digest: digestOf(data) };
}
