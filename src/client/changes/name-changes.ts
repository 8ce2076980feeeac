// Making, moving and removing names.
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

  async create(
    at: Place,
    flags: number,
    creation: Creation,
    mayShare: boolean,
  ): Promise<Made & { file: OpenFile }> {
    const change = { kind: 'create', at, ...creation, time: undefined, flags, handle: 0, mayShare } as const;
    const opened = (made: Made, handle = 0): Made & { file: OpenFile } => {
      const file = this.remote.files.add(made.node, flags, handle);
      file.isNew = file.writable && made.node.attr.size === 0;
      return { file, ...made };
    };
    const onAnswer = (answer: Answer, handle: number): Made & { file: OpenFile } => {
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
    return this.gateway.accept(change, opened) ?? this.gateway.wait(change, onAnswer);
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

  remove(kind: 'unlink' | 'rmdir', at: Place): Promise<void> {
    return this.takeName({ kind, at }, at, ({ file, dir, sentAt }) =>
      this.cache.names.recordRemoval(at, file, known(dir), sentAt),
    );
  }

  rename(at: Place, to: Place, flags: number): Promise<void> {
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
    return this.gateway.accept(change, (made) => made) ?? this.gateway.wait(change, onAnswer);
  }

  private record(at: Place, { file, dir, sentAt }: Answer): Made {
    return this.cache.names.recordMade(at, known(file), known(dir), sentAt);
  }

  /** The file at `lost` is about to lose that name, which may be the only way to open it on the server. */
  private async takeName(
    change: LocalChangeOf<'unlink' | 'rmdir' | 'rename'>,
    lost: Place,
    record: (answer: Answer) => void,
  ): Promise<void> {
    const accepted = this.gateway.accept(change, () => undefined);
    if (accepted) return accepted;
    const node = lastKnownAt(lost);
    const heldBack = node && this.remote.ensureHandlesOf(node);
    if (heldBack) await heldBack;
    return this.gateway.wait(change, record);
  }
}
