import { FsError } from '../protocol/errors';

/** The server stayed away for longer than `timeout`. */
export class Unreachable extends FsError {
  constructor() {
    super('EIO');
  }
}

/** The mount went offline while a query waited. Its caller starts again, since the cache may now answer. */
export class WentOffline extends Unreachable {}

/** A pin lacks the data or the names, and cannot ask the server for them now. */
export class NotAtHand extends FsError {
  constructor() {
    super('EHOSTUNREACH');
  }
}

/** The call has ended with its session. */
export class SessionLost extends FsError {
  constructor() {
    super('EIO');
  }
}

/** The path or handle of a request no longer led to its file, and the server did nothing. */
export const isStale = (error: unknown): boolean =>
  error instanceof FsError && (error.code === 'ESTALE' || error.code === 'EBADF');

/** Waits for work that another call started. Of its errors, only `Unreachable` is passed on. */
export const waitForOthers = (work: Promise<void>): Promise<void> =>
  work.catch((error: unknown) => {
    if (error instanceof Unreachable) throw error;
  });
