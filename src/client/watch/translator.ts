// Turns the server's events into replays. It leaves out this mount's own changes, and finds each event's file.
import type { Event } from '../../protocol/events';
import { type Cache, type Node, type Place, isOwnName, isOwnVersion, lastKnownAt } from '../cache/cache';
import type { Replay } from './replay';
import type { Departures } from './departures';

export class Translator {
  constructor(
    private readonly cache: Cache,
    private readonly departures: Departures,
  ) {}

  /** Each event comes with its directory, if the mount knows that. */
  replaysOf(events: { event: Event; dir: Node | undefined }[]): Replay[] {
    const placed = events.map(({ event, dir }) => ({ place: dir && this.placeOf(dir, event), ...event }));
    const arrivals = new Map(placed.filter(({ kind }) => kind === 'movedTo').map((to) => [to.cookie, to]));
    const sources = new Set(placed.filter(({ kind }) => kind === 'movedFrom').map(({ cookie }) => cookie));
    return placed.flatMap(({ kind, place, isDirectory, cookie }) => {
      if (kind === 'movedFrom') return this.move(place, arrivals.get(cookie)?.place, isDirectory) ?? [];
      if (kind === 'movedTo')
        return sources.has(cookie) ? [] : (this.move(undefined, place, isDirectory) ?? []);
      return (place && this.change(kind, place, isDirectory)) ?? [];
    });
  }

  private placeOf(dir: Node, { name, kind }: Event): Place | undefined {
    if (name !== '') return { parent: dir, name };
    if (kind !== 'attributes') return undefined;
    return dir === this.cache.root ? { parent: dir, name: '.' } : dir.entries.at(-1);
  }

  private change(
    kind: Exclude<Replay['kind'], 'moved'>,
    at: Place,
    isDirectory: boolean,
  ): Replay | undefined {
    const present = at.name === '.' ? at.parent : lastKnownAt(at);
    if (kind === 'deleted') {
      const subject = this.leaving(at);
      return isOwnName(at) ? undefined : { kind, at, isDirectory, subject };
    }
    const isOwn = kind === 'created' || !present ? isOwnName(at) : isOwnVersion(present);
    return isOwn ? undefined : { kind, at, isDirectory, subject: present ?? this.departures.from(at) };
  }

  private move(from: Place | undefined, onto: Place | undefined, isDirectory: boolean): Replay | undefined {
    const subject = from && this.leaving(from);
    const replaced = onto && this.departures.take(onto);
    // The file has left its new name already. Remember it for the later event that says so.
    if (onto && subject && lastKnownAt(onto) !== subject) this.departures.add(onto, subject);
    const [at, to] = [from, onto].map((place) => (place && !isOwnName(place) ? place : undefined));
    if (!at && !to) return undefined;
    return {
      kind: 'moved',
      at,
      to,
      isDirectory,
      subject,
      replaced: replaced === subject ? undefined : replaced,
    };
  }

  /** The file that left the place. If the server could not say what became of the name, the cache still has it. */
  private leaving(place: Place): Node | undefined {
    const entry = place.parent.directory?.entries.get(place.name);
    return this.departures.take(place) ?? (entry?.isInDoubt ? entry.node : undefined);
  }
}
