// Turns a file into the protocol's attributes. An empty name means the descriptor itself.
import { LRUCache } from 'lru-cache';
import { mayAccess, pathOf, readLinkAt } from '../../platform/files';
import { type Stat, generationAt, statAt } from '../../platform/stat';
import { mayHaveXattrs } from '../../platform/xattrs';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import { type Attr, AttrFlag, FileType, XATTR_PREFIX, isDirectory, typeOf } from '../../protocol/structs';
import { FileSystems } from './file-systems';

/** Longer than the kernel keeps a mapped page dirty; until then, writes to it move no time. */
const SETTLED_AFTER_SECONDS = 60;
const REMEMBERED_LINKS = 1024;
const ACCESS_BITS = [AttrFlag.read, AttrFlag.write, AttrFlag.execute];

export interface Identity {
  ino: bigint;
  generation: number;
}

export const identityKey = ({ ino, generation }: Identity): string => `${ino}.${generation}`;

export const isSameFile = (a: Identity, b: Identity): boolean =>
  a.ino === b.ino && a.generation === b.generation;

export class Attributes {
  private readonly fileSystems: FileSystems;
  private readonly links = new LRUCache<string, string>({ max: REMEMBERED_LINKS });
  private readonly uid = process.geteuid?.() ?? 0;

  constructor(rootFd: number) {
    this.fileSystems = new FileSystems(statAt(rootFd, '').device);
  }

  identify(fd: number): Identity & { mode: number; remote: boolean } {
    const { device, ino, mode } = statAt(fd, '', false);
    const remote = this.isRemote(device);
    return {
      ino: this.fileSystems.exportedIno(device, ino),
      generation: remote ? 0 : generationAt(fd, ''),
      mode,
      remote,
    };
  }

  /** `watchTtl` is what the watch on the file's directory promises, or 0 to promise nothing. */
  describe(dir: number, name: string, watchTtl = 0): Attr {
    let stat = statAt(dir, name, false);
    const remote = this.isRemote(stat.device);
    if (remote) stat = statAt(dir, name);
    const isLink = typeOf(stat.mode) === FileType.symlink;
    const changesUnseen = remote || (stat.nlink !== 1 && !isDirectory(stat.mode));
    const ino = this.fileSystems.exportedIno(stat.device, stat.ino);
    const generation = remote ? 0 : generationAt(dir, name);
    return {
      ino,
      generation,
      mode: stat.mode,
      flags: isLink ? 0 : this.flagsOf(dir, name, stat, remote),
      nlink: stat.nlink,
      uid: stat.uid,
      gid: stat.gid,
      rdev: stat.rdev,
      size: stat.size,
      blocks: stat.blocks,
      atime: stat.atime,
      mtime: stat.mtime,
      ctime: stat.ctime,
      link: isLink ? this.linkOf(dir, name, { ino, generation }) : '',
      ttl: changesUnseen ? Math.min(watchTtl, LIMITS.unwatchedAgeMs) : watchTtl,
    };
  }

  /** A link never changes, and reading it again would move an access time that was just set. */
  private linkOf(dir: number, name: string, file: Identity): string {
    if (file.generation === 0) return readLinkAt(dir, name);
    const known = this.links.get(identityKey(file));
    if (known !== undefined) return known;
    const link = readLinkAt(dir, name);
    // The name may have passed to another link meanwhile.
    if (generationAt(dir, name) === file.generation) this.links.set(identityKey(file), link);
    return link;
  }

  private isRemote(device: number): boolean {
    const kind = this.fileSystems.kindOf(device);
    if (kind === 'barred') throw new FsError('EACCES');
    return kind === 'remote';
  }

  private flagsOf(dir: number, name: string, stat: Stat, remote: boolean): number {
    const path = name === '' ? pathOf(dir) : `${pathOf(dir)}/${name}`;
    const hasXattrs = remote || mayHaveXattrs(path, name === '', XATTR_PREFIX);
    const timesAreTrue = this.fileSystems.kindOf(stat.device) === 'local';
    const settled = timesAreTrue && Date.now() / 1000 - Number(stat.ctime.seconds) > SETTLED_AFTER_SECONDS;
    return (
      this.accessTo(dir, name, stat) | (hasXattrs ? AttrFlag.hasXattrs : 0) | (settled ? AttrFlag.settled : 0)
    );
  }

  private accessTo(dir: number, name: string, { mode, uid }: Stat): number {
    if (this.uid === 0)
      return AttrFlag.read | AttrFlag.write | (isDirectory(mode) || mode & 0o111 ? AttrFlag.execute : 0);
    if (uid === this.uid) return (mode >> 6) & 7;
    // Groups and ACLs decide, so ask the kernel.
    return ACCESS_BITS.reduce<number>((bits, bit) => (mayAccess(dir, name, bit) ? bits | bit : bits), 0);
  }
}
