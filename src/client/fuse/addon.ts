// fuse-native with the inode mode that fuse-native.patch adds.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type Fuse from 'fuse-native';
import { quoteForShell } from '../../config/shell-quote';
import { Failure } from '../../platform/failure';

export interface PatchedFuse extends Fuse {
  serveInodes(buffer: Buffer, onRequest: (lengthOrErrno: number) => void): number;
  notify(messages: Buffer): Promise<Buffer>;
  stopServing(): void;
  reply(head: Buffer, headLength: number, data: Buffer): number;
}

interface PatchedFuseClass {
  new (
    mountPoint: string,
    operations: Fuse.OPERATIONS,
    options: Fuse.OPTIONS & { readOnly: boolean },
  ): PatchedFuse;
  hasInodeMode?: boolean;
}

function cure(): string {
  const home = join(__dirname, '../../..');
  const isFromNpm =
    existsSync(join(home, 'src/setup/build-addons.mjs')) && !existsSync(join(home, 'Makefile'));
  return isFromNpm
    ? `npm has not run NetFS's install script for this Node. As the user who installed it, run: npm run --prefix=${quoteForShell(home)} postinstall`
    : "install fuse3 and its development files, then run 'make' or install NetFS again";
}

export function loadAddon(): PatchedFuseClass {
  let addon;
  try {
    addon = require('fuse-native') as PatchedFuseClass;
  } catch (error) {
    throw new Failure(
      `cannot load the FUSE addon (${(error as Error).message.trim().split('\n')[0]}): ${cure()}`,
    );
  }
  if (!addon.hasInodeMode) throw new Failure(`the FUSE addon lacks NetFS's patch: ${cure()}`);
  return addon;
}
