// fuse-native with the inode mode that fuse-native.patch adds.
import type Fuse from 'fuse-native';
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

const REBUILD = "install fuse3 and its development files, then run 'make' or install NetFS again";

export function loadAddon(): PatchedFuseClass {
  let addon;
  try {
    addon = require('fuse-native') as PatchedFuseClass;
  } catch (error) {
    throw new Failure(
      `cannot load the FUSE addon (${(error as Error).message.trim().split('\n')[0]}): ${REBUILD}`,
    );
  }
  if (!addon.hasInodeMode) throw new Failure(`the FUSE addon lacks NetFS's patch: ${REBUILD}`);
  return addon;
}
