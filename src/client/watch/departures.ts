// Remembers which file recently left which name. When a removal or a move is replayed, the cache no longer has
// the file there, but a watch on the file itself must still get the event.
import type { Clock } from '../../platform/clock';
import { type Identity, identityKey } from '../../protocol/identity';
import { type Node, type Place, lastKnownAt, placeKey } from '../cache/cache';

const KEEP_MS = 30_000;
const MOST = 16384;

interface Departure {
  node: Node;
  at: number;
}

export class Departures {
  private readonly byPlace = new Map<string, Departure>();
  private readonly directories = new Map<string, Departure>();
  private readonly lastPlaces = new WeakMap<Node, Place>();

  constructor(private readonly clock: Clock) {}

  add(place: Place, node: Node): void {
    // Nobody can be watching a file that the kernel does not have.
    if (node.kernelReferences === 0) return;
    const departure = { node, at: this.clock.now() };
    if (this.byPlace.size < MOST) this.byPlace.set(placeKey(place), departure);
    if (!node.directory) return;
    this.lastPlaces.set(node, place);
    if (this.directories.size < MOST) this.directories.set(identityKey(node.attr), departure);
  }

  /** Finds a removed directory, which the cache cannot do once its inode number has been reused. */
  directoryWith(identity: Identity): Node | undefined {
    return this.directories.get(identityKey(identity))?.node;
  }

  from(place: Place): Node | undefined {
    return this.byPlace.get(placeKey(place))?.node;
  }

  take(place: Place): Node | undefined {
    const node = this.from(place);
    this.byPlace.delete(placeKey(place));
    return node;
  }

  /** The directory's place, or else its last one unless another file has taken that name. */
  placeOf(dir: Node): Place | undefined {
    const last = this.lastPlaces.get(dir);
    return dir.entries.at(-1) ?? (last && !lastKnownAt(last) ? last : undefined);
  }

  forgetOld(): void {
    for (const departures of [this.byPlace, this.directories])
      for (const [key, { at }] of departures) if (this.clock.now() - at > KEEP_MS) departures.delete(key);
  }
}
