// What the journal holds of one file. It is kept until the file is closed and all its changes are answered, so that
// after a refusal the file can be put together again, even from writes that the server had taken.
import {
  ANY_TIME,
  type Change,
  type ChangeKind,
  type ChangeOf,
  NO_FILE,
  type Occupant,
  type PlaceRef,
  haltsJournal,
  placesOf,
} from '../../../protocol/changes';
import type { ErrorCode } from '../../../protocol/errors';
import { looksLikeLock } from '../../../protocol/lock-names';
import { childPath } from '../../../protocol/structs';
import type { Extent, FilePart, Journal } from '../../journal/journal';

/** Without `isWrite`, the file is cut or extended to `offset`. */
interface Piece {
  offset: number;
  isWrite: boolean;
  record: Extent;
}

export interface Cause {
  kind: ChangeKind;
  /** Undefined if the change was only withheld. */
  code: ErrorCode | undefined;
  /** The error that halted the journal, if that is why it was withheld. */
  haltedBy: ErrorCode | undefined;
  /** The change was never sent, because the journal is damaged. */
  isAfterDamage?: boolean;
}

/** The path of the change's file after the change. */
function pathOf(change: Change): string | undefined {
  const place = placesOf<PlaceRef>(change).at(-1);
  return 'file' in change ? change.file.path : place && childPath(place.dir.path, place.name);
}

/** The file as the server has it after a change that was not done. Undefined if it may not have it. */
function versionAfter(change: Change, { code }: Cause): Occupant | undefined {
  if (!('file' in change)) return 'owner' in change || !('at' in change) ? undefined : change.at.expects;
  const { after, ino, generation, expects = NO_FILE } = change.file;
  // A write that was halted, as by a full disk, may be partly done, so any mtime is accepted.
  return {
    after,
    ino,
    generation,
    size: expects.size,
    mtime: code && haltsJournal(code) ? ANY_TIME : expects.mtime,
  };
}

export class History {
  /** The file's path after its latest change. */
  path = '';
  unsettled = 0;
  /** Why the file's first failed change was not done. */
  cause: Cause | undefined;
  /** The pieces make up the whole file, and not only changes to it. */
  isWhole = false;
  /** The thread that opened the file for writing. */
  writer: number | undefined;
  /** This history's only change is another history's `cleanUp`, which no program has asked for. */
  isCleanUp = false;
  /** The permission bits that a program last gave the file, if it did. */
  mode: number | undefined;
  private lastKind: ChangeKind | undefined;
  private hasOnlyAppends = true;
  private pieces: Piece[] = [];
  /** The records of changes that were not done. They stay until the rescue, to be found again after a crash. */
  private failed: Extent[] = [];
  /** How many names the file has, if this history includes its creation. */
  private names: number | undefined;
  /** Set once the file is renamed over another. `history` is the other file's, if it still had one. */
  private replaced: { history: History | undefined } | undefined;
  private isReplaced = false;
  private lacksData = false;
  private onServer: Occupant | undefined;
  /** The first rename or unlink of the file that was not done. */
  private unnaming: ChangeOf<'rename' | 'unlink'> | undefined;

  constructor(
    readonly number: number,
    private readonly journal: Journal,
  ) {}

  get hasData(): boolean {
    return this.pieces.length > 0;
  }

  get size(): number {
    return this.pieces.length;
  }

  /** Whether a program created the file and then removed or replaced it, so that its data need not be rescued. */
  get isDiscarded(): boolean {
    // In a damaged journal, the file that replaced this one may be lost, so keep this one.
    return this.names === 0 && !this.cause?.isAfterDamage;
  }

  /** Whether all that the server lacks is the removal of `path`. */
  get isOnlyRemoval(): boolean {
    return [this.cause?.kind, this.lastKind].every((kind) => kind === 'unlink' || kind === 'rmdir');
  }

  /** Whether the server lacks anything that programs would miss. A replaced file is reported by its replacement. */
  get isWorthReporting(): boolean {
    if (this.isCleanUp) return false;
    if (this.isDiscarded) return this.replaced !== undefined && !this.isReplaced;
    return this.hasData || this.unnaming?.kind !== 'unlink' || !this.cleanUp;
  }

  /**
   * An unlink for a temporary or lock file that a failed change has left on the server, if no data is lost by it. Other
   * files must stay: their removal may depend on a refused change, as `rm a` does on `cp a b`.
   */
  get cleanUp(): ChangeOf<'unlink'> | undefined {
    const { unnaming, onServer } = this;
    if (!unnaming || onServer?.after !== 0 || unnaming.at.dir.after !== 0 || this.isCleanUp) return undefined;
    const [isLock, isNew] = [looksLikeLock(unnaming.at.name), this.names !== undefined];
    const mayGo =
      unnaming.kind === 'rename' ? (isLock || isNew) && this.isWhole : isLock || (isNew && this.lacksData);
    return mayGo ? { kind: 'unlink', at: { ...unnaming.at, expects: onServer } } : undefined;
  }

  addOriginal(record: Extent): void {
    this.journal.retain(record);
    this.pieces.unshift({ offset: 0, isWrite: true, record });
    this.isWhole = true;
  }

  /** `replaced` is the history of the file that a rename replaces, if that has unanswered changes. */
  add(change: Change, record: Extent, replaced: History | undefined): void {
    const { kind } = change;
    const size = kind === 'setattr' ? change.size : undefined;
    this.path = pathOf(change) ?? this.path;
    this.lastKind = kind;
    if (kind === 'create') this.mode = change.mode & 0o777;
    if (kind === 'setattr' && change.mode !== undefined) this.mode = change.mode & 0o777;
    this.unsettled++;
    this.countNames(change, replaced);
    if (size === 0) this.forgetWhile(() => true);
    if (kind === 'create' || size === 0) this.isWhole = true;
    if ((kind === 'write' && !change.isAppend) || size !== undefined) this.hasOnlyAppends = false;
    if (kind === 'write') this.addPiece({ offset: change.offset, isWrite: true, record });
    else if (kind === 'create' || size !== undefined)
      this.addPiece({ offset: size ?? 0, isWrite: false, record });
  }

  onFailed(change: Change, cause: Cause, record: Extent): void {
    if (!this.cause) {
      // A change that was withheld because of the file that it replaces is reported with that file's error.
      const inherited = cause.haltedBy ? undefined : this.replaced?.history?.cause?.code;
      this.cause = { ...cause, code: cause.code ?? inherited };
      this.onServer = cause.isAfterDamage ? undefined : versionAfter(change, cause);
      if (this.replaced) this.replaced.history = undefined;
    }
    if (change.kind === 'rename' || change.kind === 'unlink') this.unnaming ??= change;
    this.lacksData ||= change.kind === 'write';
    this.journal.retain(record);
    this.failed.push(record);
  }

  *parts(): Generator<FilePart> {
    // If the history has only appends, save them back to back instead of at their offsets.
    const isPacked = !this.isWhole && this.hasOnlyAppends;
    let end = 0;
    for (const { offset, isWrite, record } of this.pieces) {
      yield { offset: isPacked ? end : offset, data: isWrite ? this.journal.read(record) : undefined };
      end += record.length;
    }
  }

  /** Releases the oldest pieces, up to the first that may be unsettled or that `matches` rejects. */
  forgetWhile(matches: (record: Extent, index: number) => boolean): void {
    const settled = this.cause ? 0 : this.pieces.length - this.unsettled;
    const firstKept = this.pieces.findIndex(
      ({ record }, index) => index >= settled || !matches(record, index),
    );
    for (const { record } of this.pieces.splice(0, firstKept < 0 ? Infinity : firstKept)) {
      this.journal.release(record);
      this.isWhole = false;
    }
  }

  release(): void {
    for (const record of [...this.pieces.map((piece) => piece.record), ...this.failed])
      this.journal.release(record);
    this.pieces = [];
    this.failed = [];
    if (this.replaced) this.replaced.history = undefined;
  }

  private countNames(change: Change, replaced: History | undefined): void {
    if (change.kind === 'create') this.names = 1;
    if (change.kind === 'link' && this.names !== undefined) this.names++;
    if (change.kind === 'unlink' && this.names !== undefined) this.names--;
    if (change.kind !== 'rename' || change.to.expects?.ino === 0n) return;
    this.replaced = { history: replaced };
    if (replaced?.names === undefined) return;
    replaced.names--;
    replaced.isReplaced = true;
  }

  private addPiece(piece: Piece): void {
    this.journal.retain(piece.record);
    this.pieces.push(piece);
  }
}
