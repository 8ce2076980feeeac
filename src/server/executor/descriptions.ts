// Collects the files that a batch touches, to read their attributes at its end. A failure there fails no change.
import type { Stat } from '../../platform/stat';
import { type Identity, identityKey } from '../../protocol/identity';
import type { Attr } from '../../protocol/structs';
import type { Scope, WatchedDirectory } from '../disk/scope';
import type { File } from './batch-files';

const SLOW_TO_FREE_BYTES = 16 * 1024 * 1024;

/** Attributes for a file that cannot be described. Their `ttl` of 0 does not extend the client's trust. */
export function guessedAttr({ ino, generation }: Identity, stat: Stat, link = ''): Attr {
  const { mode, nlink, uid, gid, rdev, size, blocks, atime, mtime, ctime, btime } = stat;
  const status = { mode, nlink, uid, gid, rdev, size, blocks, atime, mtime, ctime, btime };
  return { ino, generation, ...status, flags: 0, link, ttl: 0, accessAcl: undefined, defaultAcl: undefined };
}

/** Each method returns the file's index in `describeAll`. A later call for a file replaces the earlier one. */
export class Descriptions {
  private readonly positions = new Map<string, number>();
  private readonly describers: (() => Attr | undefined)[] = [];

  constructor(private readonly scope: Scope) {}

  directory(dir: WatchedDirectory): number {
    return this.add(this.scope.identify(dir.fd), () => this.scope.describe(dir.fd, dir.ttl));
  }

  named(file: File, dir: WatchedDirectory, name: string): number {
    return this.add(file, () => this.scope.observe(dir, name, file.fd));
  }

  changed(file: File): number {
    return (
      this.positions.get(identityKey(file)) ?? this.add(file, () => this.scope.describe(file.fd, 0, file))
    );
  }

  /** Some network file systems cannot describe a removed file. */
  removed(file: File): number {
    const { fd, ino, generation, stat } = file;
    return this.set(file, () => {
      try {
        const attr = this.scope.describe(fd);
        // The last close frees the file's blocks. For a large file that is slow, so another thread does it.
        if (attr.size >= SLOW_TO_FREE_BYTES) this.scope.keep({ fd, ino, generation });
        return attr;
      } catch {
        return stat && guessedAttr(file, { ...stat, nlink: 0 });
      }
    });
  }

  given(attr: Attr): number {
    return this.set(attr, () => attr);
  }

  describeAll(): (Attr | undefined)[] {
    return this.describers.map((describe) => describe());
  }

  private add(file: Identity & { stat?: Stat }, describe: () => Attr): number {
    return this.set(file, () => {
      try {
        return describe();
      } catch {
        this.scope.findings.isDoubtful = true;
        return file.stat && guessedAttr(file, file.stat);
      }
    });
  }

  private set(file: Identity, describe: () => Attr | undefined): number {
    const key = identityKey(file);
    const position = this.positions.get(key) ?? this.describers.length;
    this.positions.set(key, position);
    this.describers[position] = describe;
    return position;
  }
}
