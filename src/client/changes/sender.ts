// Every request that changes the server's files, or waits for such changes, leaves through here. Each is
// sent at once, in the order in which it was made. The linter gives no other file a `Remote` for changes.
import { FsError } from '../../protocol/errors';
import { type OperationName, type Request, operationNamed } from '../../protocol/operations';
import { Unreachable } from '../errors';
import type { OpenFile } from '../remote/open-file';
import type { Apply, CallOptions, Remote, TargetOf } from '../remote/remote';

export class Sender {
  /** The server's switch and this mount's own, together. */
  readWrite = false;

  constructor(private readonly remote: Remote<OperationName>) {}

  checkWritable(): void {
    if (!this.readWrite) throw new FsError('EROFS');
  }

  /** For a change that would be acknowledged before the server has it. */
  checkOnline(): void {
    if (this.remote.link.isOffline) throw new Unreachable();
  }

  send<N extends OperationName, T>(
    name: N,
    build: (targetOf: TargetOf) => Request<N>,
    apply: Apply<N, T>,
  ): Promise<T> {
    return this.remote.call(name, (targetOf) => this.permitted(name, build(targetOf)), apply);
  }

  sendOnFile<N extends OperationName, T>(
    file: OpenFile,
    name: N,
    build: (handle: number) => Request<N>,
    apply: Apply<N, T>,
    options?: CallOptions,
  ): Promise<T> {
    return this.remote.callOnFile(
      file,
      name,
      (handle) => this.permitted(name, build(handle)),
      apply,
      options,
    );
  }

  private permitted<N extends OperationName>(name: N, request: Request<N>): Request<N> {
    if (!this.readWrite && operationNamed(name).effect(request) !== 'none') throw new FsError('EROFS');
    return request;
  }
}
