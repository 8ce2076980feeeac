import { readFileSync } from 'node:fs';
import { normalize } from 'node:path';
import { unescapeOctal } from '../../platform/mount-table';

/** The places where /etc/fstab expects a disk, as bytes held one to a character. */
export function readFstabMountPoints(): string[] {
  let text;
  try {
    text = readFileSync('/etc/fstab', 'latin1');
  } catch {
    return [];
  }
  return [...text.matchAll(/^[ \t]*[^#\s]\S*[ \t]+(\/\S*)/gm)]
    .map(([, mountPoint = '']) => normalize(unescapeOctal(mountPoint)).replace(/\/$/, ''))
    .filter((mountPoint) => mountPoint !== '');
}
