// Making, moving and removing names.
import { type Soon, after } from '../../platform/soon';
import { FsError } from '../../protocol/errors';
import { type Attr, OpenFlag, type Owner, isRegular } from '../../protocol/structs';
import {
  type Cache,
  type LocalChangeOf,
  type Made,
  type Node,
  type Place,
  lastKnownAt,
} from '../cache/cache';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { Gateway } from './gateway';
import type { KnownSuccesses } from './known-successes';
import type { Answer } from './waiting-changes';
import type { Writer } from './writer';

export interface Creation {
  mode: number;
  /** Before the caller's umask, if that took anything away. A default ACL overrides the umask. */
  unmaskedMode: number | undefined;
  owner: Owner | undefined;
  pid: number;
}

export type Created = Made & { file: OpenFile };

/** An outcome lacks attributes only if the change was repeated after a kill, and its file has gone since. */
function known(attr: Attr | undefined): Attr {
  if (!attr) throw new FsError('EIO');
  return attr;
}

export class NameChanges {
  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly gateway: Gateway,
    private readonly writer: Writer,
    private readonly successes: KnownSuccesses,
  ) {}

  create(
    at: Place,
    flags: number,
    { mode, unmaskedMode, owner, pid }: Creation,
    mayShare: boolean,
  ): Soon<Created> {
    const change = {
      kind: 'create',
      at,
      mode,
      unmaskedMode,
      owner,
      pid,
      time: undefined,
      flags,
      handle: 0,
      mayShare,
    } as const;
    const opened = ({ node, entry }: Made, handle = 0): Created => {
      const file = this.remote.files.add(node, flags, handle);
      file.isNew = file.writable && node.attr.size === 0;
      return { file, node, entry };
    };
    const onAnswer = (answer: Answer, handle: number): Created => {
      const attr = known(answer.file);
      if (!isRegular(attr.mode)) throw new FsError('EIO');
      const isUnnamed = flags & OpenFlag.unnamed;
      const made = isUnnamed
        ? this.cache.names.recordMadeUnnamed(attr, answer.sentAt)
        : this.record(at, answer);
      const result = opened(made, handle);
      if (result.file.isNew) this.writer.onEmptied(made.node);
      return result;
    };
    return this.gateway.submit(change, opened, () => this.gateway.wait(change, onAnswer));
  }

  mkdir(at: Place, creation: Creation): Promise<Made> {
    return this.make({ kind: 'mkdir', at, ...creation, time: undefined }, (made, { isEmpty, sentAt }) => {
      this.cache.names.recordNewDirectory(made.node, isEmpty, sentAt);
      this.successes.onDirectoryMade(made.node, at.parent);
    });
  }

  mknod(at: Place, rdev: number, creation: Creation): Promise<Made> {
    return this.make({ kind: 'mknod', at, ...creation, time: undefined, rdev });
  }

  symlink(at: Place, link: string, owner: Owner | undefined): Promise<Made> {
    return this.make({ kind: 'symlink', at, owner, time: undefined, link });
  }

  link(at: Place, node: Node): Promise<Made> {
    return this.make({ kind: 'link', file: { node }, at });
  }

  remove(kind: 'unlink' | 'rmdir', at: Place): Soon<void> {
    return this.takeName({ kind, at }, at, ({ file, dir, sentAt }) =>
      this.cache.names.recordRemoval(at, file, known(dir), sentAt),
    );
  }

  rename(at: Place, to: Place, flags: number): Soon<void> {
    return this.takeName(
      { kind: 'rename', at, to, flags },
      to,
      ({ file, dir, newDir, displaced, sentAt }) => {
        const described = { file: known(file), dir: known(dir), newDir: known(newDir), displaced };
        this.cache.names.recordRename(at, to, flags, described, sentAt);
      },
    );
  }

  private async make(
    change: LocalChangeOf<'mkdir' | 'mknod' | 'symlink' | 'link'>,
    onMade?: (made: Made, answer: Answer) => void,
  ): Promise<Made> {
    const onAnswer = (answer: Answer): Made => {
      const made = this.record(change.at, answer);
      onMade?.(made, answer);
      return made;
    };
    return this.gateway.submit(
      change,
      (made) => made,
      () => this.gateway.wait(change, onAnswer),
    );
  }

  private record(at: Place, { file, dir, sentAt }: Answer): Made {
    return this.cache.names.recordMade(at, known(file), known(dir), sentAt);
  }

  /** The file at `lost` is about to lose that name, which may be the only way to open it on the server. */
  private takeName(
    change: LocalChangeOf<'unlink' | 'rmdir' | 'rename'>,
    lost: Place,
    record: (answer: Answer) => void,
  ): Soon<void> {
    const wait = (): Soon<void> => {
      const node = lastKnownAt(lost);
      return after(node && this.remote.ensureHandlesOf(node), () => this.gateway.wait(change, record));
    };
    return this.gateway.submit(change, () => undefined, wait);
  }
}
