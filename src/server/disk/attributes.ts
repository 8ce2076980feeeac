// Turns a file into the protocol's attributes. An empty name means the descriptor itself.
import { constants } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { close, foldsCase, mayAccess, openAt, pathOf, readLinkAt } from '../../platform/files';
import { type Stat, generationAt, statAt } from '../../platform/stat';
import { peekXattr, peekXattrs } from '../../platform/xattrs';
import { FsError } from '../../protocol/errors';
import { LIMITS } from '../../protocol/limits';
import {
  ACCESS_ACL,
  type Attr,
  AttrFlag,
  DEFAULT_ACL,
  FileType,
  XATTR_PREFIX,
  isDirectory,
  typeOf,
} from '../../protocol/structs';
import { inoOnOtherDisk } from '../../protocol/inode-numbers';
import { type Identity, identityKey } from '../../protocol/identity';
import type { BindMounts } from './bind-mounts';
import type { DiskNumbers } from './disk-numbers';
import { type FileSystem, FileSystems } from './file-systems';

const REMEMBERED_LINKS = 1024;
const ACCESS_BITS = [AttrFlag.read, AttrFlag.write, AttrFlag.execute];

export interface IdentifiedFile extends Identity {
  mode: number;
  remote: boolean;
  /** The status when the file was identified. */
  stat: Stat;
}

/** The root's file system keeps its numbers, so that git's index is valid on both machines. */
const inoOf = ({ ino }: Stat, { number }: FileSystem): bigint =>
  number === undefined ? ino : inoOnOtherDisk(number, ino);

function ignoresCase(dir: number, name: string, fileSystem: FileSystem): boolean {
  if (fileSystem.ignoresCase !== 'by directory') return fileSystem.ignoresCase === 'perhaps';
  let fd;
  try {
    fd = openAt(dir, name || '.', constants.O_RDONLY | constants.O_DIRECTORY);
    return foldsCase(fd);
  } catch {
    return false;
  } finally {
    if (fd !== undefined) close(fd);
  }
}

function extendedAttributes(dir: number, name: string): Pick<Attr, 'flags' | 'accessAcl' | 'defaultAcl'> {
  const [path, follow] = name === '' ? [pathOf(dir), true] : [`${pathOf(dir)}/${name}`, false];
  const names = peekXattrs(path, follow);
  const acl = (xattr: string): string | undefined => {
    if (names && !names.includes(xattr)) return '';
    const value = peekXattr(path, follow, xattr);
    return value !== undefined && value.length <= LIMITS.inlineAclBytes ? value : undefined;
  };
  const hasXattrs = names?.some((xattr) => xattr.startsWith(XATTR_PREFIX)) ?? true;
  return {
    flags: hasXattrs ? AttrFlag.hasXattrs : 0,
    accessAcl: acl(ACCESS_ACL),
    defaultAcl: acl(DEFAULT_ACL),
  };
}

export class AttributeReader {
  private readonly fileSystems: FileSystems;
  private readonly links = new LRUCache<string, string>({ max: REMEMBERED_LINKS });
  private readonly uid = process.geteuid?.() ?? 0;

  /** Without `numbers`, each disk goes by its device number. */
  constructor(
    rootDevice: number,
    numbers?: DiskNumbers,
    private readonly bindMounts?: BindMounts,
  ) {
    this.fileSystems = new FileSystems(rootDevice, numbers);
  }

  identify(fd: number): IdentifiedFile {
    const stat = this.peek(fd, '');
    const fileSystem = this.fileSystemOf(fd, '', stat);
    const remote = fileSystem.kind === 'remote';
    return {
      ino: inoOf(stat, fileSystem),
      generation: remote ? 0 : generationAt(fd, ''),
      mode: stat.mode,
      remote,
      stat,
    };
  }

  /** What the kernel has in memory, which on a network file system may be old. */
  peek(dir: number, name: string): Stat {
    return statAt(dir, name, false);
  }

  /** The current status, even on a network file system. */
  stat(fd: number): Stat {
    return statAt(fd, '');
  }

  /** `watchTtl` is for how long the watch on the file's directory tells of changes, or 0 without one. */
  describe(dir: number, name: string, watchTtl = 0, peeked = this.peek(dir, name), known?: Identity): Attr {
    const fileSystem = this.fileSystemOf(dir, name, peeked);
    const remote = fileSystem.kind === 'remote';
    const stat = remote ? statAt(dir, name) : peeked;
    const isLink = typeOf(stat.mode) === FileType.symlink;
    const changesUnseen = remote || (stat.nlink !== 1 && !isDirectory(stat.mode));
    const ino = inoOf(stat, fileSystem);
    const generation = known?.generation ?? (remote ? 0 : generationAt(dir, name));
    const extended = isLink ? undefined : extendedAttributes(dir, name);
    return {
      ino,
      generation,
      mode: stat.mode,
      flags: extended ? extended.flags | this.flagsOf(dir, name, stat, fileSystem) : 0,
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
      btime: stat.btime,
      accessAcl: extended ? extended.accessAcl : '',
      defaultAcl: extended ? extended.defaultAcl : '',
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

  private fileSystemOf(dir: number, name: string, { device }: Stat): FileSystem {
    const fileSystem = this.fileSystems.of(dir, name, device);
    if (fileSystem.kind === 'barred') throw new FsError('EACCES');
    return fileSystem;
  }

  private flagsOf(dir: number, name: string, stat: Stat, fileSystem: FileSystem): number {
    const ageMs = Date.now() - 1000 * Number(stat.ctime.seconds);
    const reliable = fileSystem.hasReliableTimes && ageMs > LIMITS.timesReliableAfterMs;
    const folds = isDirectory(stat.mode) && ignoresCase(dir, name, fileSystem);
    const isOrdinary = fileSystem.ignoresCase !== 'perhaps' && !folds && !stat.isProtected;
    return (
      (isOrdinary && !this.bindMounts?.has(stat.mount) ? AttrFlag.predictable : 0) |
      this.accessTo(dir, name, stat) |
      (reliable ? AttrFlag.timesReliable : 0) |
      (folds ? AttrFlag.ignoresCase : 0)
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
