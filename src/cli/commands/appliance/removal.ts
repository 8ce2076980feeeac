// What `netfs unshare` and `netfs leave` have in common.
import { removeTree } from '../../../platform/durable';
import { Failure } from '../../../platform/failure';
import { isUsedByOthers } from './lookup';
import { keyFileFor } from './settings-files';

/** Only a key that `share` or `join` has made for these settings, and that no others have come to use. */
export function removeOwnKey(file: string, keyFile = keyFileFor(file)): void {
  if (!isUsedByOthers(file, 'keyFile', keyFile)) removeTree(keyFile);
}

export function explainingRemoval(command: string, remove: () => void): void {
  try {
    remove();
  } catch (error) {
    const { code, path } = error as NodeJS.ErrnoException;
    if (code === undefined) throw error;
    throw new Failure(
      `the unit is stopped and disabled, but ${path ?? 'one of its files'} cannot be removed (${code}). Mend that, and ${command} again`,
    );
  }
}
