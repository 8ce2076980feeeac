// The replays that wait for the helper, in order. Repeated changes to a file merge while they wait.
import { placeKey } from '../cache/cache';
import { type Replay, IN_PLACE, placesOf } from './replay';

/** As many events as inotify keeps for a watcher by default. */
const FULL_LENGTH = 16384;

export class ReplayQueue {
  private readonly replays = new Map<number, { replay: Replay; key: string | undefined }>();
  /** By kind and place: the number of the queued replay that a new one merges with. */
  private readonly mergeable = new Map<string, number>();
  private taken = 0;

  get isEmpty(): boolean {
    return this.replays.size === 0;
  }

  get isFull(): boolean {
    return this.replays.size >= FULL_LENGTH;
  }

  add(replay: Replay): void {
    const number = this.taken + this.replays.size;
    if (replay.kind === 'moved' || replay.kind === 'created' || replay.kind === 'deleted') {
      for (const place of placesOf(replay))
        for (const kind of IN_PLACE) this.mergeable.delete(kind + placeKey(place));
      this.replays.set(number, { replay, key: undefined });
      return;
    }
    const key = replay.kind + placeKey(replay.at);
    if (this.mergeable.has(key)) return;
    // The close that follows this write must not merge with one that is queued before it.
    if (replay.kind === 'modified') this.mergeable.delete(`closed${placeKey(replay.at)}`);
    this.mergeable.set(key, number);
    this.replays.set(number, { replay, key });
  }

  take(): Replay | undefined {
    const first = this.replays.get(this.taken);
    if (!first) return undefined;
    if (first.key && this.mergeable.get(first.key) === this.taken) this.mergeable.delete(first.key);
    this.replays.delete(this.taken++);
    return first.replay;
  }
}
