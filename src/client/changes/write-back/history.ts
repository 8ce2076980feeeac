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
  /** It was never sent, because of damage to the journal. */
  isAfterDamage?: boolean;
}

/** Where the change leaves its file. */
function pathOf(change: Change): string | undefined {
  const place = placesOf<PlaceRef>(change).at(-1);
  return 'file' in change ? change.file.path : place && childPath(place.dir.path, place.name);
}

/** The file as the server has it after a change that was not done. Undefined if it may not have it. */
function versionAfter(change: Change, { code }: Cause): Occupant | undefined {
  if (!('file' in change)) return 'owner' in change || !('at' in change) ? undefined : change.at.expects;
  const { after, ino, generation, expects = NO_FILE } = change.file;
  // A write that has met a full disk may have got anywhere.
  return {
    after,
    ino,
    generation,
    size: expects.size,
    mtime: code && haltsJournal(code) ? ANY_TIME : expects.mtime,
  };
}

export class History {
  /** The last name that a change gave it. */
  path = '';
  unsettled = 0;
  /** Of its first change that was not done. */
  cause: Cause | undefined;
  /** The pieces make up the whole file, and not only changes to it. */
  isWhole = false;
  /** The thread that opened it for writing. */
  writer: number | undefined;
  /** Its one change removes another history's leftover, and no program has asked for that. */
  isCleanUp = false;
  private hasOnlyAppends = true;
  private pieces: Piece[] = [];
  /** The records of changes that were not done. They stay until the rescue, to be found again after a crash. */
  private failed: Extent[] = [];
  /** How many names it has, if it has been made here. */
  private names: number | undefined;
  /** Set once it has been renamed over another file: that file's history, if it still had one. */
  private replaced: { history: History | undefined } | undefined;
  private isReplaced = false;
  private lacksData = false;
  private onServer: Occupant | undefined;
  /** The first change that was to take a name from it, and was not done. */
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

  /** A program has made it and then removed or replaced it, so a local disk would not have its data either. */
  get isDiscarded(): boolean {
    // In a damaged journal, its successor may be among what is lost.
    return this.names === 0 && !this.cause?.isAfterDamage;
  }

  /** Whether the server lacks anything that its programs would miss. Of a replaced file, its successor tells. */
  get isWorthReporting(): boolean {
    if (this.isCleanUp) return false;
    if (this.isDiscarded) return this.replaced !== undefined && !this.isReplaced;
    return this.hasData || this.unnaming?.kind !== 'unlink' || !this.cleanUp;
  }

  /**
   * The removal of a temporary or lock file that its program believes to have gone, and of which nothing is lost.
   * Any other removal may rest on a refused change, as `rm a` does on `cp a b`.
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
      // What was withheld for its predecessor's sake is reported with that one's reason.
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
    // What was only appended needs no place in the file.
    const isPacked = !this.isWhole && this.hasOnlyAppends;
    let end = 0;
    for (const { offset, isWrite, record } of this.pieces) {
      yield { offset: isPacked ? end : offset, data: isWrite ? this.journal.read(record) : undefined };
      end += record.length;
    }
  }

  /** Gives up the first pieces, for as long as the server has them and they match. */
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
