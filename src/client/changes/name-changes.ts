// Making, moving and removing names. Unless write-back takes it, each waits for the server, whose reply
// brings the cache up to date.
import { FsError } from '../../protocol/errors';
import { looksLikeLock } from '../../protocol/steps';
import { OpenFlag, type Owner, isRegular } from '../../protocol/structs';
import { type Cache, type Made, type Node, type Place, lastKnownAt } from '../cache/cache';
import type { OpenFile } from '../remote/open-file';
import type { Remote } from '../remote/remote';
import type { KnownSuccesses } from './known-successes';
import type { Sender } from './sender';
import type { Turns } from './turns';
import type { Writer } from './writer';

export interface Creation {
  mode: number;
  /** Before the caller's umask, if that took anything away. A default ACL overrides the umask. */
  unmaskedMode: number | undefined;
  owner: Owner | undefined;
}

const filesAt = (...places: Place[]): Node[] => places.flatMap((place) => lastKnownAt(place) ?? []);

export class NameChanges {
  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
    private readonly sender: Sender,
    private readonly turns: Turns,
    private readonly writer: Writer,
    private readonly successes: KnownSuccesses,
  ) {}

  /** `flags` may have `exclusive` where the program's own, `isExclusive`, did not. */
  create(
    place: Place,
    flags: number,
    creation: Creation,
    isExclusive: boolean,
  ): Promise<Made & { file: OpenFile }> {
    return this.turns.overwriting(
      [place],
      [],
      (early) => early.create(place, flags, creation, isExclusive),
      () => this.createOnServer(place, flags, creation),
    );
  }

  mkdir(place: Place, creation: Creation): Promise<Made> {
    const onServer = (): Promise<Made> =>
      this.sender.send(
        'mkdir',
        (targetOf) => ({ dir: targetOf(place.parent), name: place.name, ...creation }),
        (reply, sentAt) => {
          const made = this.cache.names.recordMadeDirectory(place, reply, sentAt);
          this.successes.onDirectoryMade(made.node, place.parent);
          return made;
        },
      );
    return this.turns.early?.mkdir(place, creation) ?? this.turns.inTurn([], onServer);
  }

  mknod(place: Place, rdev: number, creation: Creation): Promise<Made> {
    return this.turns.inTurn([], () =>
      this.sender.send(
        'mknod',
        (targetOf) => ({ dir: targetOf(place.parent), name: place.name, rdev, ...creation }),
        (reply, sentAt) => this.cache.names.recordMade(place, reply, sentAt),
      ),
    );
  }

  symlink(place: Place, link: string, owner: Owner | undefined): Promise<Made> {
    const onServer = (): Promise<Made> =>
      this.sender.send(
        'symlink',
        (targetOf) => ({ dir: targetOf(place.parent), name: place.name, link, owner }),
        (reply, sentAt) => this.cache.names.recordMade(place, reply, sentAt),
      );
    return this.turns.early?.symlink(place, link, owner) ?? this.turns.inTurn([], onServer);
  }

  async link(place: Place, node: Node): Promise<Made> {
    const onServer = (): Promise<Made> => {
      this.checkComplete(node);
      return this.sender.send(
        'link',
        (targetOf) => ({ dir: targetOf(place.parent), name: place.name, target: targetOf(node) }),
        (reply, sentAt) => this.cache.names.recordMade(place, reply, sentAt),
      );
    };
    this.checkComplete(node);
    return this.turns.early?.link(place, node) ?? this.turns.inTurn([node], onServer);
  }

  remove(operation: 'unlink' | 'rmdir', place: Place): Promise<void> {
    const onServer = (): Promise<void> =>
      this.keepingOpenFilesAt(place, () =>
        this.sender.send(
          operation,
          (targetOf) => ({ dir: targetOf(place.parent), name: place.name }),
          (reply, sentAt) => this.cache.names.recordRemoval(place, reply, sentAt),
        ),
      );
    return this.turns.overwriting(
      [place],
      filesAt(place),
      (early) => early.remove(operation, place),
      onServer,
    );
  }

  async rename(from: Place, to: Place, flags: number): Promise<void> {
    const moved = lastKnownAt(from);
    const onServer = (): Promise<void> => {
      this.checkComplete(moved);
      return this.keepingOpenFilesAt(to, () =>
        this.sender.send(
          'rename',
          (targetOf) => ({
            dir: targetOf(from.parent),
            name: from.name,
            newDir: targetOf(to.parent),
            newName: to.name,
            flags,
          }),
          (reply, sentAt) => this.cache.names.recordRename(from, to, flags, reply, sentAt),
        ),
      );
    };
    this.checkComplete(moved);
    return this.turns.overwriting(
      [from, to],
      filesAt(from, to),
      (early) => early.rename(from, to, flags),
      onServer,
    );
  }

  private createOnServer(
    place: Place,
    flags: number,
    creation: Creation,
  ): Promise<Made & { file: OpenFile }> {
    const { names } = this.cache;
    if (looksLikeLock(place.name)) this.turns.writeBack?.fallout.checkMayPublish();
    return this.remote.withNewHandle((handle) =>
      this.sender.send(
        'create',
        (targetOf) => ({ dir: targetOf(place.parent), name: place.name, handle, flags, ...creation }),
        (reply, sentAt) => {
          if (!isRegular(reply.attr.mode)) throw new FsError('EIO');
          const made =
            flags & OpenFlag.unnamed
              ? names.recordMadeUnnamed(reply.attr, sentAt)
              : names.recordMade(place, reply, sentAt);
          const file = this.remote.files.add(made.node, flags, handle);
          file.isNew = file.writable && reply.attr.size === 0;
          if (file.isNew) this.writer.onEmptied(made.node);
          return { ...made, file };
        },
      ),
    );
  }

  private checkComplete(node: Node | undefined): void {
    if (node) this.turns.writeBack?.fallout.checkComplete(node);
  }

  /** The name is about to go, and may be the only way to open the file on the server. */
  private keepingOpenFilesAt(place: Place, change: () => Promise<void>): Promise<void> {
    const node = lastKnownAt(place);
    const heldBack = node && this.remote.ensureHandlesOf(node);
    return heldBack?.then(change) ?? change();
  }
}
