// Delivers what was changed without the server, in an order in which each state on the way is usable: directories and
// moves, then files, then the refs of git repositories, then removals, and attributes last.
import type { Clock } from '../../platform/clock';
import { type ErrorCode, errorOfStatus, statusOf } from '../../protocol/errors';
import { AttrFlag, LOCK_TO_END, OpenFlag, type Owner } from '../../protocol/structs';
import { reasonOfRefusal } from '../changes/changes';
import { type PinStore, type StoredFile, type StoredName, isStoredDirectory } from '../pin-store/pin-store';
import type { Remote } from '../remote/remote';
import { owns } from './access';
import { type Courier, ROUND_CHANGES, type Step, placeRefOf, stepOf } from './courier';
import { Setback, isAboutOneFile, isAboutTheServer } from './failures';
import type { Follower } from './follower';
import { Groups } from './groups';
import { Plans } from './plans';
import { Publishing } from './publishing';
import type { ServerTree } from './server-tree';
import { Staging, type Upload } from './staging';
import type { TemporaryNames } from './temporary-names';
import { isEdited } from './versions';

/** How much is staged before it is published. A server that restarts loses at most that. */
const STAGED_BYTES = 256 * 1024 * 1024;
/** These may only mean that the server has changed meanwhile, which the next merge then shows. */
const PASSING_ERRORS: ErrorCode[] = [
  'ESTALE',
  'EEXIST',
  'ENOENT',
  'ENOTEMPTY',
  'ENOTDIR',
  'EISDIR',
  'ELOOP',
  'ECANCELED',
];
const ATTEMPTS = 3;
/** Longer than the server keeps the locks of a client that has died, which may be an earlier one of this mount. */
const LOCKED_FOR_MS = 80_000;

export interface DeliveryParts {
  store: PinStore;
  tree: ServerTree;
  follower: Follower;
  courier: Courier;
  temporaries: TemporaryNames;
  remote: Remote;
  clock: Clock;
  account: () => Owner;
  bootId: () => string;
  roundBytes: () => number;
  /** Fetches and merges the server's changes so far. */
  catchUp: () => Promise<void>;
  /** Turns the change at that name into a conflict. */
  giveUp: (name: StoredName, reason: string) => Promise<void>;
  /** Whether a program is still writing the file, and may be given time to finish. */
  isBeingWritten: (file: StoredFile) => boolean;
  /** Ends the locks on the file that this mount took before the server went away. */
  releaseLocks: (file: StoredFile) => void;
}

export class Delivery {
  /** What this delivery has sent so far. */
  readonly sent = { files: 0, bytes: 0 };
  private readonly plans: Plans;
  private readonly staging: Staging;
  private readonly publishing: Publishing;
  private readonly attempts = new Map<string, number>();
  private readonly lockedSince = new Map<number, number>();
  private hasProgressed = false;
  private postponed: Setback | undefined;

  constructor(private readonly parts: DeliveryParts) {
    const { store, tree, temporaries, account } = parts;
    this.plans = new Plans(store, tree, temporaries, account);
    this.staging = new Staging({
      ...parts,
      plans: this.plans,
      onProgress: (bytes) => (this.sent.bytes += bytes),
    });
    this.publishing = new Publishing(store, this.plans, account);
  }

  /** Goes through the changes once. Returns whether it got anywhere. */
  async pass(): Promise<boolean> {
    const { plans } = this;
    this.hasProgressed = false;
    this.postponed = undefined;
    try {
      await this.inRounds(() => plans.structure());
      for (const isPointer of [false, true]) await this.sendFiles(isPointer);
      await this.inRounds(() => plans.removals());
    } finally {
      if (this.parts.remote.link.connected) await this.removeTemporaries();
    }
    await this.inRounds(() => plans.attributes());
    if (this.postponed && !this.hasProgressed) throw this.postponed as Setback;
    return this.hasProgressed;
  }

  async removeTemporaries(): Promise<void> {
    const { temporaries, courier } = this.parts;
    for (let all = temporaries.all; all.length > 0;) {
      const some = all.splice(0, ROUND_CHANGES);
      const outcomes = await courier.stage(
        some.map(({ dir: id, name }) => {
          const dir = this.plans.directory(id);
          return stepOf(dir ? { kind: 'unlink', at: placeRefOf(dir, name, undefined) } : { kind: 'skip' });
        }),
      );
      // A stale path means that the directory has moved. Its notice leads to the next try.
      for (const [at, each] of some.entries())
        if (outcomes[at]?.error !== statusOf('ESTALE')) temporaries.onGone(each);
    }
  }

  private async inRounds(plan: () => Step[]): Promise<void> {
    for (let steps = plan(); steps.length > 0; steps = plan()) if (!(await this.publish(steps))) return;
  }

  /** Returns whether all were done. */
  private async publish(steps: Step[]): Promise<boolean> {
    if (steps.length === 0) return true;
    const outcomes = await this.parts.courier.publish(steps);
    const refused: [Step['receipt'], ErrorCode][] = [];
    for (const [at, { status, error }] of outcomes.entries()) {
      const { receipt } = steps[at] as Step;
      if (status === 'done' && receipt.kind !== 'none') this.hasProgressed = true;
      if (status === 'done' && receipt.kind !== 'none' && receipt.kind !== 'attributes') this.sent.files++;
      if (status === 'refused') refused.push([receipt, errorOfStatus(error).code]);
    }
    for (const [{ dir, name, from }, code] of refused) await this.onRefused({ dir, name }, code, from?.dir);
    return outcomes.every(({ status }) => status === 'done');
  }

  private async onRefused(
    place: Pick<StoredName, 'dir' | 'name'>,
    code: ErrorCode,
    otherDir = place.dir,
  ): Promise<void> {
    const { store, follower, account, giveUp } = this.parts;
    if (isAboutTheServer(code))
      throw new Setback(
        `the server does not take the changes, since ${reasonOfRefusal(code)}: they wait until that is mended`,
      );
    const key = `${place.dir}/${place.name}`;
    const attempts = (this.attempts.get(key) ?? 0) + 1;
    const closed = [place.dir, otherDir].filter((id) => {
      const attr = store.files.find(id)?.base?.attr;
      return code === 'EACCES' && attr && owns(account(), attr) && !(attr.flags & AttrFlag.write);
    });
    this.attempts.set(key, attempts);
    this.hasProgressed = true;
    for (const dir of closed) this.plans.toOpen.add(dir);
    for (const dir of [place.dir, otherDir]) follower.visit(dir, true);
    if (attempts < ATTEMPTS && (closed.length > 0 || PASSING_ERRORS.includes(code))) return;
    this.attempts.delete(key);
    await giveUp(store.names.at(place.dir, place.name), `the server refused it: ${reasonOfRefusal(code)}`);
  }

  /** The names whose file has yet to be sent. */
  private *dueNames(): Generator<StoredName> {
    const { names, files } = this.parts.store;
    yield* names.changedBy('mine', 'added');
    for (const file of files.listed('changed'))
      if (isEdited(file))
        yield* names
          .of(file.id, 'mine')
          .filter(({ base }) => base === file.id)
          .slice(0, 1);
  }

  private isReady(name: StoredName): boolean {
    const { store, isBeingWritten, tree } = this.parts;
    const [file, occupant] = [store.files.find(name.mine), store.files.find(name.base)];
    if (!file || isStoredDirectory(file) || isStoredDirectory(occupant) || name.theirs !== name.base)
      return false;
    const isMove =
      !isEdited(file) &&
      tree.targetOf(file) &&
      store.names.of(file.id, 'base').some(({ mine }) => mine !== file.id);
    return (
      !isMove &&
      !(occupant !== file && this.plans.awaitsMove(occupant)) &&
      !isBeingWritten(file) &&
      !!this.plans.directory(name.dir)
    );
  }

  /** A pointer is a file of a git directory that is no object. It is read only while the server has all the objects. */
  private async sendFiles(isPointer: boolean): Promise<void> {
    const { store, bootId } = this.parts;
    const databases = new Map<string, StoredName>();
    let [groups, uploads, bytes, boot] = [new Groups(store), new Map<number, Upload>(), 0, bootId()];
    const finishBatch = async (): Promise<void> => {
      await this.publishAll([...uploads.values()], boot);
      [groups, uploads, bytes, boot] = [new Groups(store), new Map<number, Upload>(), 0, bootId()];
    };
    const unfinished = isPointer ? this.plans.repositoriesAwaiting('objects', groups) : undefined;
    const pointers: Upload[] = [];
    for (const name of this.dueNames()) {
      const git = groups.repositoryOf(name);
      if ((git !== undefined && !git.isObject) !== isPointer || unfinished?.has(git?.repository)) continue;
      if (uploads.has(name.mine) || !this.isReady(name)) continue;
      const database = git ? undefined : groups.databaseOf(name);
      if (database?.some(({ base }) => base !== 0) || database?.slice(1).some(({ mine }) => mine !== 0)) {
        databases.set(`${name.dir}/${database[0].name}`, database[0]);
        continue;
      }
      const upload = this.staging.begin(name);
      uploads.set(name.mine, upload);
      // All pointers are taken at one moment, before a program can make a commit whose objects are not there.
      if (isPointer) pointers.push(upload);
      else await this.staging.send(upload);
      bytes += upload.sent.attr.size;
      if (!isPointer && (uploads.size === ROUND_CHANGES || bytes > STAGED_BYTES)) await finishBatch();
    }
    for (const upload of pointers) await this.staging.send(upload);
    await finishBatch();
    for (const main of databases.values()) await this.sendDatabase(main);
  }

  /** Makes the staged data safe on the server's disk, and finds out what has changed there meanwhile. */
  private async finishStaging(uploads: Upload[], boot: string): Promise<void> {
    const { courier, catchUp, bootId, store, giveUp } = this.parts;
    await this.staging.flush();
    await courier.syncDisks(uploads.map(({ temporary }) => temporary.dir));
    await catchUp();
    if (bootId() !== boot) throw new Setback();
    for (const { name, file, failure } of uploads) {
      const now = store.names.at(name.dir, name.name);
      if (failure === 'changed') this.hasProgressed = true;
      else if (failure === 'lost' && now.mine === file) await giveUp(now, 'it could not be delivered');
      else if (failure && failure !== 'lost' && now.mine === file) await this.onRefused(now, failure);
    }
  }

  private async publishAll(uploads: Upload[], boot: string): Promise<void> {
    const { publishing } = this;
    if (uploads.length === 0) return;
    await this.finishStaging(uploads, boot);
    const isInPlace = (upload: Upload): boolean =>
      publishing.isDue(upload) && publishing.mustKeepFile(upload);
    const inPlace = uploads.filter(isInPlace);
    for (let renamed = uploads.filter((each) => !inPlace.includes(each)); renamed.length > 0;)
      await this.publishByRename(renamed.splice(0, ROUND_CHANGES).filter((each) => publishing.isDue(each)));
    await this.checkRoomToGrow(inPlace);
    for (const upload of inPlace)
      if (publishing.isDue(upload)) await this.publish(publishing.stepsOf(upload, true, 1));
  }

  /** A copy into place that ran out of room would leave its file half written. */
  private async checkRoomToGrow(uploads: Upload[]): Promise<void> {
    const { store, remote } = this.parts;
    let growth = 0;
    for (const { name, sent } of uploads) {
      const { size } = store.files.find(name.base)?.base?.attr ?? sent.attr;
      const target = sent.attr.size > size && this.plans.directory(name.dir);
      if (!target) continue;
      growth += sent.attr.size - size;
      const { blocks, blocksAvailable, blockSize } = await remote.send(
        'statfs',
        { target },
        (reply) => reply,
        {},
      );
      // Some file systems give no figures.
      if (blocks > 0 && blocksAvailable * blockSize < growth + blockSize)
        await this.onRefused(name, 'ENOSPC');
    }
  }

  private async publishByRename(uploads: Upload[]): Promise<void> {
    const isAllDone = await this.publish(uploads.flatMap((each) => this.publishing.stepsOf(each, false, 0)));
    if (isAllDone) for (const { temporary } of uploads) this.parts.temporaries.onGone(temporary);
  }

  /** A database and its journal are taken at one moment and published in one batch, under SQLite's own lock. */
  private async sendDatabase({ dir, name }: StoredName): Promise<void> {
    const { store, bootId } = this.parts;
    const { publishing, plans } = this;
    const members = new Groups(store).databaseOf({ dir, name }) ?? [];
    const changed = members.filter(({ mine, base }) => mine !== base || isEdited(store.files.find(mine)));
    const [written, removed] = [
      changed.filter(({ mine }) => mine !== 0),
      changed.filter(({ mine }) => mine === 0),
    ];
    if (
      !written.every((each) => this.isReady(each)) ||
      removed.some(({ base }) => plans.awaitsMove(store.files.find(base)))
    )
      return;
    const [uploads, boot] = [written.map((each) => this.staging.begin(each)), bootId()];
    for (const upload of uploads) await this.staging.send(upload);
    await this.finishStaging(uploads, boot);
    await this.checkRoomToGrow(uploads);
    await this.whileLocked(store.names.at(dir, name), async () => {
      await this.parts.follower.catchUp();
      const isAsBefore = members.every((before) => {
        const { base, theirs } = store.names.at(dir, before.name);
        return base === before.base && theirs === base && !store.files.find(base)?.theirs;
      });
      if (!isAsBefore || !uploads.every((each) => publishing.isDue(each))) {
        this.hasProgressed = true;
        return;
      }
      const steps: Step[] = [];
      for (const each of uploads) {
        const isInPlace =
          each.name.name === name
            ? each.name.base === each.file && !each.isLink
            : publishing.mustKeepFile(each);
        steps.push(...publishing.stepsOf(each, isInPlace, steps.length + 1));
      }
      await this.publish([...steps, ...removed.flatMap((each) => plans.removal(each))]);
    });
  }

  private async whileLocked(main: StoredName, work: () => Promise<void>): Promise<void> {
    const { store, tree, remote, clock, releaseLocks, giveUp } = this.parts;
    const file = store.files.find(main.base);
    const target = file && tree.targetOf(file);
    if (!file || !target) return work();
    releaseLocks(file);
    const handle = remote.newHandle();
    const open = {
      target,
      handle,
      flags: OpenFlag.read | OpenFlag.write | OpenFlag.reopen,
      readLength: 0,
      unless: undefined,
    };
    const lock = { handle, owner: 0n, type: 'write', start: 0n, end: LOCK_TO_END, waitMs: 1000 } as const;
    try {
      const error = await remote
        .send('open', open, () => undefined, {})
        .then(() => remote.send('lock', lock, () => undefined, {}))
        .catch((failure: unknown) => (isAboutOneFile(failure) ? failure : Promise.reject(failure as Error)));
      const since = this.lockedSince.get(file.id) ?? clock.now();
      this.lockedSince.delete(file.id);
      if (!error || error.code === 'ENOLCK') return await work();
      if (error.code !== 'EAGAIN') return await this.onRefused(main, error.code);
      if (clock.now() - since > LOCKED_FOR_MS)
        return await giveUp(main, 'a program on the server has this database open');
      this.lockedSince.set(file.id, since);
      this.postponed = new Setback(
        `a program on the server has the database ${Buffer.from(target.path, 'latin1').toString()} open: close it there, or your version becomes a conflict`,
      );
    } finally {
      // The server closes in the background, and a program here may want the lock next.
      const unlock = { ...lock, type: 'unlock', waitMs: 0 } as const;
      remote.send('lock', unlock, () => undefined, {}).catch(() => undefined);
      remote.closeHandle(handle, false);
    }
  }
}
