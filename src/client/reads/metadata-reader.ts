// Questions to the server that take one request each.
import type { Reply } from '../../protocol/operations';
import type { Cache, Found, KernelView, Node, Place } from '../cache/cache';
import { type Remote, YIELDS_TO_CACHE } from '../remote/remote';

export class MetadataReader {
  private lastUsage: Reply<'statfs'> | undefined;

  constructor(
    private readonly cache: Cache,
    private readonly remote: Remote,
  ) {}

  lookup(place: Place): Promise<Found> {
    // The server then keeps the file reachable for a while, even if its name passes to another.
    const hold = this.cache.trust.isVolatile(place.parent);
    const found = this.remote.call(
      'lookup',
      (targetOf) => ({ dir: targetOf(place.parent), name: place.name, hold }),
      (reply, sentAt) => this.cache.names.recordLookup(place, reply, sentAt, hold),
      YIELDS_TO_CACHE,
    );
    if (!this.cache.trust.isStrict) return found;
    this.cache.kernel.strictLookups++;
    return found.finally(() => this.cache.kernel.strictLookups--);
  }

  attributes(node: Node, view: KernelView): Promise<void> {
    return this.remote.call(
      'getattr',
      (targetOf) => ({ target: targetOf(node) }),
      ({ attr }, sentAt) => this.cache.recordAttributes(node, attr, view, sentAt),
      YIELDS_TO_CACHE,
    );
  }

  xattr(node: Node, name: string): Promise<Buffer> {
    return this.remote.call(
      'getXattr',
      (targetOf) => ({ target: targetOf(node), name }),
      ({ value }) => value,
    );
  }

  xattrNames(node: Node): Promise<string[]> {
    return this.remote.call(
      'listXattrs',
      (targetOf) => ({ target: targetOf(node) }),
      ({ names }) => names,
    );
  }

  /** While the server is away it returns the last answer, so that `df` and `umount` do not hang. */
  async diskUsage(node: Node): Promise<Reply<'statfs'>> {
    const { link } = this.remote;
    const last = this.lastUsage;
    if (last && !link.connected && !this.remote.isHeld(node)) return last;
    const reachable = node.path === undefined ? this.cache.root : node;
    const asked = this.remote.call(
      'statfs',
      (targetOf) => ({ target: targetOf(reachable) }),
      (usage) => (this.lastUsage = usage),
    );
    return last && link.connected ? ((await link.unlessQuiet(asked)) ?? last) : asked;
  }
}
