// What one run of the client's unit leaves for the next, in the unit's RuntimeDirectory.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { Failure } from '../../platform/failure';
import { netfsMounts } from '../status/mounts';

function notePath(name: string): string {
  const directory = process.env.RUNTIME_DIRECTORY;
  if (!directory) throw new Failure('this is for the systemd unit, which sets RuntimeDirectory=', 'usage');
  return join(directory, name);
}

function takeNote(name: string): string | undefined {
  const file = notePath(name);
  if (!existsSync(file)) return undefined;
  const text = readFileSync(file, 'utf8');
  rmSync(file);
  return text;
}

export async function recordMount(mountPoint: string): Promise<void> {
  const path = await realpath(mountPoint).catch(() => mountPoint);
  const mount = netfsMounts().findLast((candidate) => candidate.mountPoint === path);
  if (mount) writeFileSync(notePath('mount'), JSON.stringify(mount));
}

/** Detaches the recorded mount if its client died without unmounting. Never touches another. */
export function clearLeftoverMount(): void {
  const recorded = takeNote('mount');
  const leftover = netfsMounts().find((mount) => JSON.stringify(mount) === recorded);
  if (!leftover) return;
  // --force aborts the FUSE connection, which also frees a killed client that is stuck in the kernel.
  const flags = ['--force', '--lazy', '--no-canonicalize', '--internal-only'];
  const { status, stderr } = spawnSync('umount', [...flags, leftover.mountPoint], { encoding: 'utf8' });
  if (status !== 0) throw new Failure(`cannot clear the dead mount ${leftover.mountPoint}: ${stderr}`);
}
