// The acts that wait for the helper, in order. Repeated changes to a file merge while they wait.
import { placeKey } from '../cache/cache';
import { type Act, IN_PLACE, placesOf } from './act';

/** As many events as inotify keeps for a watcher by default. */
const FULL_LENGTH = 16384;

export class ActQueue {
  private readonly acts = new Map<number, { act: Act; key: string | undefined }>();
  /** By kind and place: the number of the waiting act that a new one merges with. */
  private readonly mergeable = new Map<string, number>();
  private taken = 0;

  get isEmpty(): boolean {
    return this.acts.size === 0;
  }

  get isFull(): boolean {
    return this.acts.size >= FULL_LENGTH;
  }

  add(act: Act): void {
    const number = this.taken + this.acts.size;
    if (act.kind === 'moved' || act.kind === 'created' || act.kind === 'deleted') {
      for (const place of placesOf(act))
        for (const kind of IN_PLACE) this.mergeable.delete(kind + placeKey(place));
      this.acts.set(number, { act, key: undefined });
      return;
    }
    const key = act.kind + placeKey(act.at);
    if (this.mergeable.has(key)) return;
    // Its close must come after it.
    if (act.kind === 'modified') this.mergeable.delete(`closed${placeKey(act.at)}`);
    this.mergeable.set(key, number);
    this.acts.set(number, { act, key });
  }

  take(): Act | undefined {
    const first = this.acts.get(this.taken);
    if (!first) return undefined;
    if (first.key && this.mergeable.get(first.key) === this.taken) this.mergeable.delete(first.key);
    this.acts.delete(this.taken++);
    return first.act;
  }
}
