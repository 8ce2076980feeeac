// The client's part of `netfs pin` and `netfs unpin`. They come as reads of extended attributes, which a read-only mount
// allows too, and which carry the caller's user id.
import { Failure } from '../../platform/failure';
import { FsError } from '../../protocol/errors';
import type { Node } from '../cache/cache';
import type { Caller } from '../file-system';
import { PIN_XATTR, UNPIN_XATTR } from '../types';
import type { Context } from './context';

export const isPinRequest = (name: string): boolean => name === PIN_XATTR || name.startsWith(UNPIN_XATTR);

export function checkIsOwner({ owner }: Context, { uid }: Caller): void {
  if (uid !== 0 && uid !== owner && uid !== process.geteuid?.()) throw new FsError('EPERM');
}

/** The answer is JSON, with the id of the pin or the reason for a refusal. */
export async function answerPinRequest(
  context: Context,
  caller: Caller,
  node: Node,
  name: string,
): Promise<Buffer> {
  const { pins } = context;
  checkIsOwner(context, caller);
  try {
    const id = await (name === PIN_XATTR
      ? pins.add(node)
      : pins.remove(Number(name.slice(UNPIN_XATTR.length))));
    return Buffer.from(JSON.stringify({ id, problem: null }));
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return Buffer.from(JSON.stringify({ id: null, problem: error.message }));
  }
}
