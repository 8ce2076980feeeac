// Asks for small files whole. Those that are wanted in one turn of the event loop share one request, and one job on the server.
import type { Clock } from '../../platform/clock';
import { giveBack } from '../../protocol/buffer-pool';
import { ProtocolError } from '../../protocol/errors';
import { Feature } from '../../protocol/features';
import { LIMITS } from '../../protocol/limits';
import type { Reply } from '../../protocol/operations';
import { OpenFlag } from '../../protocol/structs';
import { type Node, SMALL_FILE_BYTES } from '../cache/cache';
import { type Remote, YIELDS_TO_CACHE } from '../remote/remote';

/** A program that wants the first file waits for the last too. */
const BYTES_PER_FETCH = LIMITS.readBytes / 2;

interface Wanted {
  node: Node;
  unless: string | undefined;
  /** Runs as the reply arrives, in order with all other replies and notices. It must copy the data. */
  record: (reply: Reply<'open'>) => void;
  resolve: (done?: Promise<void>) => void;
  reject: (error: unknown) => void;
}

export class Fetches {
  private gathered: Wanted[] = [];
  private gatheredBytes = 0;

  constructor(
    private readonly remote: Remote,
    private readonly clock: Clock,
  ) {}

  add(node: Node, unless: string | undefined, record: Wanted['record']): Promise<void> {
    // A file with journalled changes would keep the others waiting for those. A pin has nobody to wait for.
    if (!this.remote.has(Feature.fetches) || node.pending || this.remote.isHeld(node))
      return this.askAlone({ node, unless, record });
    const isFull =
      this.gathered.length === LIMITS.filesPerFetch || this.gatheredBytes + node.attr.size > BYTES_PER_FETCH;
    if (isFull) this.send();
    if (this.gathered.length === 0) this.clock.setImmediate(() => this.send());
    this.gatheredBytes += node.attr.size;
    return new Promise((resolve, reject) => this.gathered.push({ node, unless, record, resolve, reject }));
  }

  private send(): void {
    const all = this.gathered;
    this.gathered = [];
    this.gatheredBytes = 0;
    if (all.length < 2) return all.forEach((wanted) => wanted.resolve(this.askAlone(wanted)));
    const onReply = ({ files }: Reply<'fetch'>): void => {
      if (files.length !== all.length) throw new ProtocolError('a fetch returned what was not asked');
      all.forEach((wanted, at) => {
        const file = files[at];
        if (file) wanted.record(file);
        wanted.resolve(file ? undefined : this.askAlone(wanted));
      });
      // All the files' data is in one buffer.
      const data = files.find((file) => file?.data.length)?.data;
      if (data) giveBack(data);
    };
    this.remote
      .call(
        'fetch',
        (targetOf) => ({ files: all.map(({ node, unless = '' }) => ({ target: targetOf(node), unless })) }),
        onReply,
        { ...YIELDS_TO_CACHE, leaves: 'now' },
      )
      .catch((error: unknown) => all.forEach(({ reject }) => reject(error)));
  }

  private askAlone({ node, unless, record }: Pick<Wanted, 'node' | 'unless' | 'record'>): Promise<void> {
    const [flags, readLength] = [OpenFlag.read, SMALL_FILE_BYTES];
    return this.remote.call(
      'open',
      (targetOf) => ({ target: targetOf(node), handle: 0, flags, readLength, unless }),
      (reply) => {
        record(reply);
        giveBack(reply.data);
      },
      YIELDS_TO_CACHE,
    );
  }
}
