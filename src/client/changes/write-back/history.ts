// What the journal holds of one file. It is kept until the file is closed and all its changes are done, so that
// after a refusal the file can be put together again, even from changes that the server had taken.
import { type Change, type ChangeKind, type PlaceRef, placesOf } from '../../../protocol/changes';
import type { ErrorCode } from '../../../protocol/errors';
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
  isStranded?: boolean;
}

/** Where the change leaves its file. */
function pathOf(change: Change): string | undefined {
  const place = placesOf<PlaceRef>(change).at(-1);
  return 'file' in change ? change.file.path : place && childPath(place.dir.path, place.name);
}

export class History {
  /** The last name that a change gave it. */
  path = '';
  unsettled = 0;
  /** Of its first change that was not done. */
  cause: Cause | undefined;
  /** The pieces make up the whole file, and not only changes to it. */
  isWhole = false;
  private hasOnlyAppends = true;
  private pieces: Piece[] = [];
  /** The records of changes that were not done. They stay until the rescue, to be found again after a crash. */
  private failed: Extent[] = [];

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

  addOriginal(record: Extent): void {
    this.journal.retain(record);
    this.pieces.unshift({ offset: 0, isWrite: true, record });
    this.isWhole = true;
  }

  add(change: Change, record: Extent): void {
    const { kind } = change;
    const size = kind === 'setattr' ? change.size : undefined;
    this.path = pathOf(change) ?? this.path;
    this.unsettled++;
    if (size === 0) this.forgetWhile(() => true);
    if (kind === 'create' || size === 0) this.isWhole = true;
    if ((kind === 'write' && !change.isAppend) || size !== undefined) this.hasOnlyAppends = false;
    if (kind === 'write') this.addPiece({ offset: change.offset, isWrite: true, record });
    else if (kind === 'create' || size !== undefined)
      this.addPiece({ offset: size ?? 0, isWrite: false, record });
  }

  onFailed(cause: Cause, record: Extent): void {
    this.cause ??= cause;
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
  }

  private addPiece(piece: Piece): void {
    this.journal.retain(piece.record);
    this.pieces.push(piece);
  }
}
