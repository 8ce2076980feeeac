// What the journal holds of one file. It is kept until the file is closed and all its steps are done, so that
// after a refusal the file can be put together again, even from steps that the server had taken.
import type { ErrorCode } from '../../../protocol/errors';
import type { Step, StepPlace } from '../../../protocol/steps';
import type { Extent, FilePart, Journal } from '../../journal/journal';

/** Without `isWrite`, the file is cut or extended to `offset`. */
interface Piece {
  offset: number;
  isWrite: boolean;
  record: Extent;
}

export interface Cause {
  kind: Step['kind'];
  /** Undefined if the step was only withheld. */
  code: ErrorCode | undefined;
  /** The error that halted the journal, if that is why it was withheld. */
  haltedBy: ErrorCode | undefined;
  /** It was never sent, because of damage to the journal. */
  isStranded?: boolean;
}

const pathOf = ({ path, name }: StepPlace): string => (path === '' ? name : `${path}/${name}`);

export class History {
  /** The last name that a step gave it. */
  path = '';
  unsettled = 0;
  /** Of its first step that was not done. */
  cause: Cause | undefined;
  /** The pieces make up the whole file, and not only changes to it. */
  isWhole = false;
  private hasOnlyAppends = true;
  private pieces: Piece[] = [];
  /** The records of steps that were not done. They stay until the rescue, to be found again after a crash. */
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

  add({ kind, at, to, size, offset }: Step, record: Extent): void {
    this.path = pathOf(kind === 'rename' && to ? to : at);
    this.unsettled++;
    if (size === 0) this.forgetWhile(() => true);
    if (kind === 'create' || size === 0) this.isWhole = true;
    if (kind === 'write' || size !== undefined) this.hasOnlyAppends = false;
    if (kind === 'write' || kind === 'append') this.addPiece({ offset, isWrite: true, record });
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
