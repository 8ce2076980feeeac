// What `netfs join` has made beside its settings, so that `netfs leave` removes that and nothing else.
import { readFileSync } from 'node:fs';
import { z } from 'zod';
import { replaceFile } from '../../../platform/durable';

const FORMAT = 'netfs-joined-1';

const record = z.object({
  device: z.string(),
  keyFile: z.string(),
  /** The mount point and those above it that were missing, the deepest first. */
  directories: z.array(z.string()),
});
export type JoinRecord = z.output<typeof record>;

export const recordFileFor = (file: string): string => `${file.replace(/\.toml$/, '')}.joined`;

export const writeJoinRecord = (file: string, made: JoinRecord): void =>
  replaceFile(recordFileFor(file), `${JSON.stringify({ format: FORMAT, ...made })}\n`, 0o644);

/** Undefined if it is damaged, or the mount was set up by hand or before release 0.6.0. */
export function readJoinRecord(file: string): JoinRecord | undefined {
  try {
    return record
      .extend({ format: z.literal(FORMAT) })
      .parse(JSON.parse(readFileSync(recordFileFor(file), 'utf8')));
  } catch {
    return undefined;
  }
}
