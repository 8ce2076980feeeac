import { readFileSync } from 'node:fs';
import { deviceNumber } from './stat';

export interface Mount {
  device: number;
  minor: number;
  /** Bytes, held one to a character. */
  mountPoint: string;
  type: string;
}

const unescape = (field: string): string =>
  field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));

/** This process's mounts, oldest first. */
export function readMountTable(): Mount[] {
  const lines = readFileSync('/proc/self/mountinfo', 'latin1').trimEnd().split('\n');
  return lines.map((line) => {
    const fields = line.split(' ');
    const [major = 0, minor = 0] = (fields[2] ?? '').split(':').map(Number);
    return {
      device: deviceNumber(major, minor),
      minor,
      mountPoint: unescape(fields[4] ?? ''),
      type: fields[fields.indexOf('-', 6) + 1] ?? '',
    };
  });
}
