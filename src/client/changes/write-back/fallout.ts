// A program whose change was refused does not know it, and goes on as if it had been made. These checks fail
// the later changes that would then do damage.
import type { Clock } from '../../../platform/clock';
import type { FsError } from '../../../protocol/errors';
import { looksLikeLock } from '../../../protocol/lock-names';
import { type LocalChange, type Node, type Place, lastKnownAt, placeKey } from '../../cache/cache';

/** For this long after a refusal, its program may still be at work. */
const AT_WORK_MS = 5000;

interface Bar {
  error: FsError;
  endsAt: number;
}

export class Fallout {
  /** By inode number: files that lack a write. */
  private readonly incomplete = new Map<bigint, Bar & { generation: number }>();
  /** Names that do not lead where a program was told. */
  private readonly mistaken = new Map<string, Bar>();
  private halt: Bar | undefined;

  constructor(private readonly clock: Clock) {}

  onHalted(error: FsError): void {
    this.halt = this.barFor(error);
  }

  onWriteFailed({ attr: { ino, generation } }: Node, error: FsError, isHalt: boolean): void {
    this.incomplete.set(ino, { generation, ...(isHalt ? { error, endsAt: Infinity } : this.barFor(error)) });
  }

  onNamingFailed(places: Place[], error: FsError): void {
    for (const place of places) this.mistaken.set(placeKey(place), this.barFor(error));
  }

  /** It has been emptied, or its inode number has passed to a new file. */
  onStartingAfresh({ attr }: Node): void {
    this.incomplete.delete(attr.ino);
  }

  /** Whoever has run `netfs sync` knows what the names are. */
  onReported(): void {
    this.mistaken.clear();
  }

  tidy(): void {
    for (const [key, { endsAt }] of this.mistaken) if (endsAt <= this.clock.now()) this.mistaken.delete(key);
  }

  /** Throws if the change would build on a refused one. */
  check(change: LocalChange): void {
    const { kind } = change;
    if (kind === 'create' && looksLikeLock(change.at.name)) this.checkMayPublish();
    if (kind === 'link' || kind === 'rename')
      this.checkComplete(kind === 'link' ? change.file.node : lastKnownAt(change.at));
    if (kind === 'create' || kind === 'unlink' || kind === 'rmdir') this.checkMayOverwrite([change.at]);
    if (kind === 'rename') this.checkMayOverwrite([change.at, change.to]);
    if (kind === 'open' || (kind === 'setattr' && change.size !== undefined))
      this.checkMayOverwrite(change.file.node.entries);
  }

  /**
   * A program that takes a lock file is about to publish its work, as git does with a ref. Just after a halt that
   * work may be missing, and this is the last chance to tell the program.
   */
  private checkMayPublish(): void {
    this.enforce(this.halt);
  }

  /** Throws if the file lacks data that a program has written, so that it replaces no good one. */
  private checkComplete(node: Node | undefined): void {
    if (!node) return;
    const { attr } = node;
    const lack = this.incomplete.get(attr.ino);
    if (lack?.generation === attr.generation) this.enforce(lack);
    this.incomplete.delete(attr.ino);
  }

  /** After a refused `mv f f.old`, for example, writing a new `f` would destroy the only copy of the old. */
  private checkMayOverwrite(places: Place[]): void {
    if (this.mistaken.size > 0) for (const place of places) this.enforce(this.mistaken.get(placeKey(place)));
  }

  private barFor(error: FsError): Bar {
    return { error, endsAt: this.clock.now() + AT_WORK_MS };
  }

  private enforce(bar: Bar | undefined): void {
    if (bar && bar.endsAt > this.clock.now()) throw bar.error;
  }
}
