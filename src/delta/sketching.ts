// The sending end's half: it cuts data into parts, and later gives those that the other end has not found.
import { digestOf } from '../protocol/digest';
import { LIMITS } from '../protocol/limits';
import type { Part } from '../protocol/sketches';
import { landmarksIn } from './landmarks';

/** `offset` is that of the data in its file. */
export function sketchOf(data: Buffer, offset: number): Part[] {
  const parts: Part[] = [];
  for (let at = 0; at < data.length; at += LIMITS.partBytes) {
    const bytes = data.subarray(at, at + LIMITS.partBytes);
    const [{ mark, at: markAt } = { mark: 0, at: 0 }] = landmarksIn(bytes, 1);
    parts.push({ offset: offset + at, length: bytes.length, digest: digestOf(bytes), mark, markAt });
  }
  return parts;
}

/** A part with its place in the sketch, and in a buffer that has all parts end to end. */
export interface Piece {
  number: number;
  part: Part;
  data: Buffer;
}

export function piecesOf(parts: Part[], whole: Buffer): Piece[] {
  let end = 0;
  return parts.map((part, number) => ({ number, part, data: whole.subarray(end, (end += part.length)) }));
}

export const isRight = ({ part, data }: Piece): boolean => digestOf(data) === part.digest;

/** Fills the pieces from `data`, which has them end to end. False if that is not what their sketch stands for. */
export function fillFrom(data: Buffer, pieces: Piece[]): boolean {
  let at = 0;
  for (const piece of pieces) at += data.copy(piece.data, 0, at);
  return at === data.length && pieces.every(isRight);
}
