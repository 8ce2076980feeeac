import { accessSync, statSync } from 'node:fs';
import { readKey } from '../../../config/key-file';
import { quoteForShell } from '../../../config/shell-quote';
import { findAccount } from '../../../platform/accounts';
import { Failure } from '../../../platform/failure';
import type { Examination } from './examination';

export function checkDirectory(path: string, access: number): string {
  try {
    if (!statSync(path).isDirectory()) throw new Failure(`${path} is not a directory. Name one`);
    accessSync(path, access);
    return path;
  } catch (error) {
    if (error instanceof Failure) throw error;
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT') throw new Failure(`${path} does not exist. Run: mkdir -p ${quoteForShell(path)}`);
    throw new Failure(`you cannot use ${path} (${code}). Change its owner or mode, or run with sudo`);
  }
}

export async function examineUser(
  examination: Examination,
  user: string | number | undefined,
): Promise<void> {
  if (user === undefined) return;
  await examination.passes('user', () => {
    const { name, uid } = findAccount(user);
    return `${name} (uid ${uid})`;
  });
}

export async function examineKey(examination: Examination, keyFile: string | undefined): Promise<boolean> {
  if (keyFile === undefined) {
    examination.note('key', 'none, so traffic is not encrypted. To make one: netfs keygen FILE');
    return true;
  }
  return examination.passes('key', () => {
    readKey(keyFile);
    return keyFile;
  });
}
