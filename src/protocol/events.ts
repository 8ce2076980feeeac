// What has happened to names on the server, in order, for file watchers on a mount. A `NameUpdate` only says what a
// name is now, which is all that a cache needs.
import { type Value, bool, bytes, oneOf, struct, u32 } from './codec';
import { identity } from './identity';

export const event = struct({
  dir: identity,
  /** Empty for the directory itself. */
  name: bytes,
  kind: oneOf('created', 'modified', 'closed', 'attributes', 'deleted', 'movedFrom', 'movedTo'),
  isDirectory: bool,
  /** The same in the two halves of a move. */
  cookie: u32,
});
export type Event = Value<typeof event>;
