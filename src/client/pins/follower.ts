// Keeps the store's tree `theirs` up to date. Each directory is checked once in a session, by its digest where the store
// has it, and the server then keeps watching it. So an export that nobody changes causes no request, and its disk can sleep.
import { Limiter } from '../../platform/limiter';
import { FsError, ProtocolError } from '../../protocol/errors';
import type { Identity } from '../../protocol/identity';
import { LIMITS } from '../../protocol/limits';
import { type Status, listingDigest } from '../../protocol/listing-digest';
import type { NameUpdate } from '../../protocol/messages';
import type { Reply } from '../../protocol/operations';
import type { Attr, Target } from '../../protocol/structs';
import {
  type PinStore,
  ROOT,
  State,
  type StoredFile,
  isStoredDirectory,
  latestOf,
} from '../pin-store/pin-store';
import { BACKGROUND, type Remote } from '../remote/remote';
import { isFollowed } from './layout';
import { isAboutOneFile } from './failures';
import type { ServerTree } from './server-tree';
import type { TemporaryNames } from './temporary-names';

const DIRECTORIES_AT_ONCE = 512;
const LISTINGS_IN_FLIGHT = 64;
const SURVEYS_IN_FLIGHT = 3;
const PAGE_ENTRIES = 512;
/** A directory whose path keeps turning out stale is left to the next poll. */
const ATTEMPTS = 3;

interface Checked {
  dir: number;
  target: Target;
}

export class Follower {
  /** The directories whose changes the server cannot report. */
  readonly unwatched = new Set<number>();
  private readonly due = new Set<number>();
  /** Due, but on their way to a place that is not known yet. */
  private readonly pathless = new Set<number>();
  private readonly checked = new Map<number, Identity>();
  private readonly failures = new Map<number, number>();
  /** By directory, while it is listed: the names that the server has mentioned. */
  private readonly mentioned = new Map<number, Set<string>>();
  private readonly temporaryLinks = new Map<string, bigint>();
  private held: NameUpdate[] | undefined;
  private released: Identity[] = [];
  private checksUnderWay = 0;

  constructor(
    private readonly store: PinStore,
    private readonly tree: ServerTree,
    private readonly temporaries: TemporaryNames,
    private readonly remote: Remote,
  ) {
    this.restart();
  }

  get isUpToDate(): boolean {
    return this.due.size + this.released.length + this.checksUnderWay === 0;
  }

  /** Call it when notices may have been missed. */
  restart(): void {
    for (const known of [this.checked, this.unwatched, this.failures, this.due, this.pathless]) known.clear();
    this.due.add(ROOT);
  }

  /** Has the directory checked, unless it has been in this session. */
  visit(dir: number, evenIfChecked = false): void {
    if (evenIfChecked || !this.checked.has(dir)) this.due.add(dir);
  }

  forget(dir: number): void {
    const identity = this.checked.get(dir);
    if (identity) this.released.push(identity);
    for (const known of [this.checked, this.unwatched, this.due, this.pathless]) known.delete(dir);
  }

  releaseAll(): Promise<void> {
    for (const dir of this.checked.keys()) this.forget(dir);
    this.due.clear();
    return this.scan();
  }

  /** Returns whether the notice concerns the store. */
  onChange(change: NameUpdate): boolean {
    const { store, tree } = this;
    const { dirIno, name, state, attr, modified } = change;
    // The notice may be about a directory that an unanswered delivery makes.
    if (this.held) return this.held.push(change) > 0;
    const dir = store.files.withIno(dirIno);
    if (!dir?.base || !isFollowed(dir)) return false;
    store.transactions.lazily(() => {
      if (state === 'unknown') return this.visit(dir.id, true);
      if (name === '') return attr && tree.find(attr) === dir && tree.recordVersion(dir, attr, 'notice');
      this.mentioned.get(dir.id)?.add(name);
      if (!this.noteIfTemporary(dir.id, name, attr))
        tree.recordName(dir, name, attr, modified ? 'written' : 'notice');
    });
    return true;
  }

  /** Notices wait until `work` has recorded the outcomes of its changes, so that their echoes are no news. */
  async holdingNotices<T>(work: () => Promise<T>): Promise<T> {
    const held: NameUpdate[] = (this.held = []);
    try {
      return await work();
    } finally {
      this.held = undefined;
      for (const change of held) this.onChange(change);
    }
  }

  /** Resolves once the notices of all changes so far have come. */
  async catchUp(): Promise<void> {
    await this.remote.send('survey', { files: [] }, () => undefined, {});
  }

  /** Checks all directories that are due, from the top down. */
  async scan(): Promise<void> {
    const [listings, surveys] = [new Limiter(LISTINGS_IN_FLIGHT), new Limiter(SURVEYS_IN_FLIGHT)];
    while (this.released.length > 0)
      await this.setWatches(this.released.splice(0, DIRECTORIES_AT_ONCE), false);
    for (this.recallFound(); this.due.size > 0; this.recallFound()) {
      const batch = this.takeDue();
      const isListed = ({ dir }: Checked): boolean => !(this.store.files.get(dir).state & State.lacking);
      const listAll = (some: Checked[]) =>
        Promise.all(some.map((each) => listings.run(() => this.list(each))));
      const [listed, work] = [batch.filter(isListed), [listAll(batch.filter((each) => !isListed(each)))]];
      while (listed.length > 0) {
        const some = listed.splice(0, LIMITS.filesPerFetch);
        work.push(surveys.run(() => this.survey(some)).then(listAll));
      }
      this.checksUnderWay++;
      try {
        await Promise.all(work);
        const watched = await this.setWatches(
          batch.map(({ target }) => target),
          true,
        );
        for (const [at, { dir }] of batch.entries())
          if (!watched[at] && this.checked.has(dir)) this.unwatched.add(dir);
      } catch (error) {
        await Promise.allSettled(work);
        for (const { dir } of batch) this.due.add(dir);
        throw error;
      } finally {
        this.checksUnderWay--;
      }
    }
  }

  /** Such a name is not stored, but it counts as a link for as long as it exists. */
  private noteIfTemporary(dir: number, name: string, attr: Attr | undefined): boolean {
    if (!this.temporaries.notice(dir, name, attr !== undefined)) return false;
    if (attr && attr.nlink > 1) this.temporaryLinks.set(name, attr.ino);
    const ino = attr ? undefined : this.temporaryLinks.get(name);
    if (ino !== undefined && this.temporaryLinks.delete(name))
      this.tree.onUnlinked(this.store.files.withIno(ino));
    return true;
  }

  private recallFound(): void {
    for (const dir of this.pathless) {
      if (this.tree.pathOfDirectory(dir) === undefined) continue;
      this.pathless.delete(dir);
      this.due.add(dir);
    }
  }

  private takeDue(): Checked[] {
    const batch: Checked[] = [];
    for (const dir of this.due) {
      this.due.delete(dir);
      const file = this.store.files.find(dir);
      const target = file && isFollowed(file) ? this.tree.targetOf(file) : undefined;
      if (!target && file?.base && isFollowed(file)) this.pathless.add(dir);
      if (!target) continue;
      this.checked.set(dir, { ino: target.ino, generation: target.generation });
      this.unwatched.delete(dir);
      if (batch.push({ dir, target }) === DIRECTORIES_AT_ONCE) break;
    }
    return batch;
  }

  private setWatches(dirs: Identity[], keep: boolean): Promise<boolean[]> {
    return this.remote.send('pin', { dirs, keep, isForCopy: true }, ({ watched }) => watched, BACKGROUND);
  }

  /** Returns the directories that differ from the store. */
  private async survey(dirs: Checked[]): Promise<Checked[]> {
    const differing: Checked[] = [];
    for (const left = [...dirs]; left.length > 0;) {
      const known = left.map(({ dir }) => this.summaryOf(dir));
      const files = left.map(({ target }, at) => ({ target, digest: known[at]?.digest ?? '' }));
      const answers = await this.remote.send('survey', { files }, (reply) => reply.files, BACKGROUND);
      if (answers.length === 0) throw new ProtocolError('a survey makes no progress');
      for (const [at, each] of left.splice(0, answers.length).entries()) {
        if (!answers[at]?.isSame) differing.push(each);
        else this.onChecked(each.dir, answers[at].ttl);
        if (answers[at]?.isSame) for (const below of known[at]?.subdirectories ?? []) this.visit(below);
      }
    }
    return differing;
  }

  private summaryOf(id: number): { digest: string; subdirectories: number[] } | undefined {
    const { files, names } = this.store;
    const dir = files.find(id);
    if (!dir) return undefined;
    const [entries, subdirectories]: [[string, Status][], number[]] = [[], []];
    for (const { name, theirs } of names.in(id)) {
      const file = files.find(theirs);
      if (file) entries.push([name, latestOf(file).attr]);
      if (file && isFollowed(file)) subdirectories.push(theirs);
    }
    return { digest: listingDigest(latestOf(dir).attr, entries), subdirectories };
  }

  private async list({ dir, target }: Checked): Promise<void> {
    const { remote, store } = this;
    const cursor = remote.newHandle();
    const mentioned = new Set<string>();
    let isDone = false;
    const record = (page: Reply<'list'>): void => {
      if (!page.done && page.entries.length === 0) throw new ProtocolError('a listing makes no progress');
      isDone = page.done;
      store.transactions.lazily(() => this.recordPage(dir, page, mentioned));
    };
    this.mentioned.set(dir, mentioned);
    try {
      for (let resume = false; !isDone; resume = true)
        await remote.send(
          'list',
          { dir: target, cursor, resume, limit: PAGE_ENTRIES, ahead: true },
          record,
          BACKGROUND,
        );
    } catch (error) {
      if (!isAboutOneFile(error)) throw error;
      this.onFailure(dir, error);
    } finally {
      this.mentioned.delete(dir);
      if (!isDone) remote.closeHandle(cursor);
    }
  }

  private recordPage(
    id: number,
    { dirAttr, entries, done, ttl }: Reply<'list'>,
    mentioned: Set<string>,
  ): void {
    const { store, tree } = this;
    if (!store.files.find(id)) return;
    const dir = (): StoredFile => store.files.get(id);
    tree.recordVersion(dir(), dirAttr, 'listing');
    const described = entries.flatMap(({ name, attr }) => {
      mentioned.add(name);
      if (!attr) store.files.save(dir(), State.unreadable);
      return attr && !this.noteIfTemporary(id, name, attr)
        ? [{ name, attr, isKnown: tree.find(attr) !== undefined }]
        : [];
    });
    // A directory that has moved gets its new name first, so that a new one is not taken for it.
    for (const { name, attr, isKnown } of described)
      if (isKnown) tree.recordName(dir(), name, attr, 'listing');
    for (const { name, attr, isKnown } of described)
      if (!isKnown) tree.recordName(dir(), name, attr, 'listing');
    if (!done) return;
    for (const { name, theirs } of store.names.in(id))
      if (theirs !== 0 && !mentioned.has(name)) tree.recordName(dir(), name, undefined, 'listing');
    const isWhole = entries.every(({ attr }) => attr);
    if (isWhole && dir().state & (State.lacking | State.unreadable))
      store.files.save(dir(), 0, State.lacking | State.unreadable);
    this.onChecked(id, ttl);
  }

  private onChecked(dir: number, ttl: number): void {
    this.failures.delete(dir);
    if (ttl <= LIMITS.unwatchedAgeMs) this.unwatched.add(dir);
  }

  private onFailure(id: number, { code }: FsError): void {
    const { files, names, transactions } = this.store;
    const dir = files.find(id);
    if (!dir || !isStoredDirectory(dir)) return;
    if (code === 'EACCES') return transactions.lazily(() => files.save(dir, State.unreadable));
    const failures = (this.failures.get(id) ?? 0) + 1;
    this.failures.set(id, failures);
    if (failures >= ATTEMPTS) {
      this.unwatched.add(id);
      return;
    }
    // Its parent's listing shows what has become of it.
    this.checked.delete(id);
    for (const { dir: above } of names.of(id, 'theirs')) this.visit(above, true);
  }
}
