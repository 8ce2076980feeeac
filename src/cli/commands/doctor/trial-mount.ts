// Finds out whether this user's mounts would be refused, as Ubuntu's AppArmor profile does outside a few directories.
import { mkdtempSync, realpathSync, rmdirSync } from 'node:fs';
import { isConfinedByAppArmor, mountRefusal } from '../../../client/fuse/fusermount';
import { Failure } from '../../../platform/failure';

function check(directory: string): void {
  const refusal = mountRefusal(realpathSync(directory));
  if (refusal !== undefined) throw new Failure(refusal);
}

export function checkMountingAtAll(): void {
  if (process.geteuid?.() === 0) return;
  // Not $TMPDIR, which the profile may not allow.
  const directory = mkdtempSync('/tmp/netfs-doctor-');
  try {
    check(directory);
  } finally {
    rmdirSync(directory);
  }
}

/** Without the profile the place makes no difference, and the user's directory is left alone. */
export function checkMountingOn(mountPoint: string): void {
  if (isConfinedByAppArmor()) check(mountPoint);
}
