// A client's half of a download: it turns the server's sketch of a range into that range's data.
import { giveBack, takeBuffer } from '../protocol/buffer-pool';
import { FsError, ProtocolError } from '../protocol/errors';
import type { Reply } from '../protocol/operations';
import { bytesOf, isWithinLimits } from '../protocol/sketches';
import type { Finder } from './finder';
import { type Piece, fillFrom, piecesOf, sketchOf } from './sketching';

export type ReadRange = (offset: number, length: number) => Promise<Buffer>;

/** A request may outlast its session and reach an older server, or a pin that has taken over. */
export function unlessUnsupported(error: unknown): undefined {
  if (error instanceof FsError && (error.code === 'ENOSYS' || error.code === 'ENOTSUP')) return undefined;
  throw error;
}

/** Call it as the reply arrives. `wasOffered`: the request had a digest. */
export function checkedSketch(
  reply: Reply<'sketch'>,
  offset: number,
  length: number,
  wasOffered: boolean,
): Reply<'sketch'> {
  let end = offset;
  const isInOrder = reply.parts.every((part) => part.offset === (end += part.length) - part.length);
  if (!isInOrder || end > offset + length || !isWithinLimits(reply.parts) || (reply.same && !wasOffered))
    throw new ProtocolError('a sketch is not of what was asked');
  return reply;
}

/** Neighbours are fetched together. */
function runsOf(pieces: Piece[]): [Piece, ...Piece[]][] {
  const runs: [Piece, ...Piece[]][] = [];
  for (const piece of pieces) {
    const run = runs.at(-1);
    if (run?.at(-1)?.number === piece.number - 1) run.push(piece);
    else runs.push([piece]);
  }
  return runs;
}

/** The range as it was when it was sketched. Undefined if it has changed on the server since. */
export async function rebuild(
  finder: Finder,
  { parts, tookMicroseconds }: Reply<'sketch'>,
  read: ReadRange,
): Promise<Buffer | undefined> {
  const whole = takeBuffer(bytesOf(parts));
  const missing = await finder.find(piecesOf(parts, whole), tookMicroseconds / 1000);
  const fetch = async (run: [Piece, ...Piece[]]): Promise<boolean> => {
    const data = await read(run[0].part.offset, bytesOf(run.map(({ part }) => part)));
    const isFilled = fillFrom(data, run);
    giveBack(data);
    return isFilled;
  };
  return (await Promise.all(runsOf(missing).map(fetch))).includes(false) ? undefined : whole;
}

/** What to give `Finder.probe` for data that has come whole. It needs `data` only during this call. */
export const probeFor = (data: Buffer, offset: number): Piece[] =>
  piecesOf(sketchOf(data, offset), Buffer.allocUnsafe(data.length));
