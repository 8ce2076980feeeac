// This folder owns every change to the server's files. It makes the request, sends it through sender.ts,
// and gives the reply to the cache.
//
// The trade-off: a change waits for the server, so its result is exact and costs a round trip. Only
// writes, and some changes to a file that is still being written, return sooner and report errors late.
import type { Clock } from '../../platform/clock';
import type { Log } from '../../platform/log';
import type { Cache } from '../cache/cache';
import type { Remote } from '../remote/remote';
import { Window } from '../remote/window';
import { AttributeChanges } from './attribute-changes';
import { KnownSuccesses } from './known-successes';
import { NameChanges } from './name-changes';
import { Sender } from './sender';
import { Writer } from './writer';

export { NO_CHANGES } from './attribute-changes';
export type { Creation } from './name-changes';

export class Changes {
  readonly names: NameChanges;
  readonly attributes: AttributeChanges;
  readonly data: Writer;
  private readonly sender: Sender;

  constructor(
    private readonly cache: Cache,
    remote: Remote,
    clock: Clock,
    log: Log,
  ) {
    const sender = new Sender(remote);
    const successes = new KnownSuccesses();
    this.sender = sender;
    this.data = new Writer(cache, remote, sender, new Window(remote.link, clock), log);
    this.names = new NameChanges(cache, remote, sender, this.data, successes);
    this.attributes = new AttributeChanges(cache, remote, sender, this.data, successes);
  }

  get readWrite(): boolean {
    return this.sender.readWrite;
  }

  setReadWrite(readWrite: boolean): void {
    if (readWrite === this.sender.readWrite) return;
    this.sender.readWrite = readWrite;
    // Write bits appear or vanish.
    this.cache.kernel.dropAllAttributes();
  }

  /** For calls that must fail with EROFS before anything else is tried. */
  checkWritable(): void {
    this.sender.checkWritable();
  }
}
