/**
 * The job gets no reply, and the client repeats its request in another session.
 *
 * - `gone`: the exported directory is no longer at its path. Nothing was done.
 * - `superseded`: the mount has gone on in another session.
 * - `locks lost`: the worker's locks in a cluster may have passed to others.
 */
export class JobAborted extends Error {
  constructor(readonly reason: 'gone' | 'superseded' | 'locks lost') {
    super(reason);
  }
}
