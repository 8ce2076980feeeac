import { readFileSync } from 'node:fs';
import { normalize } from 'node:path';
import { unescapeOctal } from '../../platform/mount-table';

export const FSTAB = '/etc/fstab';

/** Only spaces and tabs part the fields. `\s` would also match the byte 0xA0, which is half of an à in UTF-8. */
const ENTRY = /^[ \t]*[^# \t\r\n][^ \t\r\n]*[ \t]+(\/[^ \t\r\n]*)/gm;
/** An escape such as \000 or \777 stands for no byte that a path can hold. */
const IMPOSSIBLE_IN_PATH = /[\0\u0100-\uffff]/;

export function parseFstab(text: string): string[] {
  return [...text.matchAll(ENTRY)]
    .map(([, mountPoint = '']) => normalize(unescapeOctal(mountPoint)).replace(/\/$/, ''))
    .filter((mountPoint) => mountPoint !== '' && !IMPOSSIBLE_IN_PATH.test(mountPoint));
}

/** The places where /etc/fstab expects a disk, as bytes held one to a character. */
export function readFstabMountPoints(): string[] {
  try {
    return parseFstab(readFileSync(FSTAB, 'latin1'));
  } catch {
    return [];
  }
}
