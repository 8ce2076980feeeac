// Where a session looks for the data of each upload: in a copy of what the file held before it was emptied, and in other
// files that it may be a version of. Those are open only while a search runs, so a removed one gives its room back.
import { LRUCache } from 'lru-cache';
import type { Effort } from '../../delta/effort';
import { Finder, type Source } from '../../delta/finder';
import { type Piece, piecesOf } from '../../delta/sketching';
import type { Timer } from '../../platform/clock';
import { FsError } from '../../protocol/errors';
import { identityKey } from '../../protocol/identity';
import { diskOf } from '../../protocol/inode-numbers';
import { LIMITS } from '../../protocol/limits';
import { type Upload, type Verdict, bytesOf } from '../../protocol/sketches';
import type { Target } from '../../protocol/structs';
import type { Candidate } from '../disk/sources';
import { Descriptor, readFromDisk } from '../export/descriptor';
import type { Export } from '../export/export';
import { type Requester, successOf } from '../export/jobs';
import type { TaskInput, TaskName } from '../jobs/tasks';
import type { Guard } from './guard';

const MAX_UPLOADS = 4;
const IDLE_MS = 60_000;
/** A source is found by its path again after this many searches, in case it has left the device's directory. */
const SEARCHES_PER_OPEN = 32;
/**
 * How long a copy may take: a share of the time that the link would need for the file, and at most so long. Nothing shows
 * yet whether the new version will be like the old, unless the last one was.
 */
const COPY_TIME = { unproven: { share: 0.04, mostMs: 1000 }, proven: { share: 0.33, mostMs: 20_000 } };
const REMEMBERED_FILES = 256;

interface Copy {
  file: Descriptor;
  size: number;
  /** The identity of the file that it was made of. */
  original: string;
  foundBytes: number;
}

interface Search {
  finder: Promise<Finder>;
  /** By candidate. Undefined for one that has gone. */
  open: Map<Candidate, Promise<Descriptor | undefined>>;
  running: number;
  count: number;
}

/** Never rejects. */
async function blockOf(file: Descriptor | undefined, index: number): Promise<Buffer | undefined> {
  if (!file) return undefined;
  file.retain();
  try {
    return await readFromDisk(file, index * LIMITS.blockBytes, LIMITS.blockBytes);
  } catch {
    return undefined;
  } finally {
    void file.release();
  }
}

export class Sources {
  /** By the upload's serial number. */
  private readonly searches = new LRUCache<number, Search>({
    max: MAX_UPLOADS,
    dispose: ({ finder }) => void finder.then((each) => each.close()),
  });
  /** By path. */
  private readonly copies = new LRUCache<string, Copy>({
    max: MAX_UPLOADS,
    dispose: (copy) => this.onCopyDropped(copy),
  });
  /** The files whose last version was much like the one before. */
  private readonly proven = new LRUCache<string, true>({ max: REMEMBERED_FILES });
  private idle: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly session: { exported: Export; guard: Guard },
    private readonly effort: Effort,
  ) {}

  /** Fills the pieces that the server has, and returns the others. It never rejects. */
  async find(upload: Upload, pieces: Piece[]): Promise<{ missing: Piece[]; verdict: Verdict }> {
    let missing = pieces;
    const verdict = await this.search(upload, async (finder) => void (missing = await finder.find(pieces)));
    const copy = this.copies.peek(upload.path);
    if (copy) copy.foundBytes += bytesOf(upload.parts) - bytesOf(missing.map(({ part }) => part));
    return { missing, verdict };
  }

  probe(upload: Upload): Promise<Verdict> {
    const { pauseMs } = this.effort;
    if (pauseMs > 0) return Promise.resolve({ outlook: 'poor', pauseMs });
    const pieces = piecesOf(upload.parts, Buffer.allocUnsafe(bytesOf(upload.parts)));
    return this.search(upload, (finder) => finder.probe(pieces));
  }

  /** Saves the file's data from the truncation that follows, if that pays. It fails if the disk does not allow it. */
  async keep(target: Target): Promise<Verdict> {
    const { effort } = this;
    const original = identityKey(target);
    this.release(target.path);
    if (!effort.isWorthwhile) return { outlook: 'poor', pauseMs: effort.pauseMs };
    const { share, mostMs } = COPY_TIME[this.proven.has(original) ? 'proven' : 'unproven'];
    const input = { target, msPerByte: share * effort.linkMsFor(1), mostMs };
    const [kept] = successOf(await this.run('copyAside', input, target.ino, 'bulk')).findings.kept;
    if (!kept) throw new FsError('EIO');
    const file = new Descriptor(kept, this.session.exported.machine);
    this.copies.set(target.path, { file, size: kept.size ?? 0, original, foundBytes: 0 });
    this.onUsed();
    // Data has to come whole for the link to be measured.
    return { outlook: effort.isLinkMeasured ? 'good' : 'poor', pauseMs: 0 };
  }

  release(path: string): void {
    this.copies.delete(path);
  }

  close(): void {
    this.isClosed = true;
    this.dropAll();
  }

  private async search(upload: Upload, work: (finder: Finder) => Promise<void>): Promise<Verdict> {
    const search = this.searches.get(upload.serial) ?? this.startSearch(upload);
    search.running++;
    const finder = await search.finder;
    await work(finder);
    if (--search.running === 0 || ++search.count % SEARCHES_PER_OPEN === 0) {
      for (const opened of search.open.values()) void opened.then((file) => file?.release());
      search.open.clear();
    }
    this.onUsed();
    const outlook = finder.sourceCount === 0 ? 'hopeless' : finder.wantsSketches ? 'good' : 'poor';
    return { outlook, pauseMs: this.effort.pauseMs };
  }

  private startSearch({ serial, path, suggestions, parts }: Upload): Search {
    const { effort } = this;
    const choose = async (): Promise<Finder> => {
      const input = { path, suggestions, offset: parts[0]?.offset ?? 0 };
      const { value: candidates = [], tookMs } = await this.run('chooseSources', input, 0n);
      effort.record({ tookMs, readBytes: 0, savedBytes: 0 });
      const copy = this.copies.get(path);
      const finder = new Finder(effort);
      if (copy)
        finder.add({ size: copy.size, read: (index) => blockOf(this.copies.peek(path)?.file, index) });
      for (const candidate of candidates) finder.add(this.sourceOf(candidate, serial, search));
      return finder;
    };
    const search: Search = { finder: choose(), open: new Map(), running: 0, count: 0 };
    this.searches.set(serial, search);
    return search;
  }

  private sourceOf(candidate: Candidate, serial: number, { open }: Search): Source {
    const { target, size } = candidate;
    const openIt = async (): Promise<Descriptor | undefined> => {
      const { findings, error } = await this.run('openSource', target, target.ino);
      // It may have been renamed, so the next search chooses anew.
      if (error === 'ESTALE') this.searches.delete(serial);
      return findings.kept[0] && new Descriptor(findings.kept[0], this.session.exported.machine);
    };
    const read = (index: number): Promise<Buffer | undefined> => {
      const opened = open.get(candidate) ?? openIt();
      open.set(candidate, opened);
      return opened.then((file) => blockOf(file, index));
    };
    return { size, read };
  }

  private run<T extends TaskName>(
    task: T,
    input: TaskInput<T>,
    ino: bigint,
    kind: Requester['kind'] = 'query',
  ) {
    const { session } = this;
    const requester = { asker: session, disk: diskOf(ino), kind };
    return session.exported.run(task, input, requester, session.guard.confine(undefined));
  }

  private onUsed(): void {
    if (this.isClosed) return this.dropAll();
    this.idle = this.idle?.refresh() ?? this.effort.clock.setTimeout(() => this.dropAll(), IDLE_MS).unref();
  }

  private dropAll(): void {
    this.idle?.close();
    this.idle = undefined;
    this.searches.clear();
    this.copies.clear();
  }

  private onCopyDropped({ file, size, original, foundBytes }: Copy): void {
    void file.release();
    if (foundBytes > size / 2) this.proven.set(original, true);
    else this.proven.delete(original);
  }
}
