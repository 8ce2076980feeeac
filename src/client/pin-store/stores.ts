// The directories that hold pin stores. A store is `stateDir/pins/ID`, and its fetched data is `cacheDir/pinned-1/ID.db`.
import { randomBytes } from 'node:crypto';
import {
  closeSync,
  constants,
  fdatasync,
  lstatSync,
  openSync,
  readdirSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { makeDirectories, replaceFile } from '../../platform/durable';
import { Failure } from '../../platform/failure';
import { causeOf } from '../../platform/libc';
import type { Log } from '../../platform/log';
import { SqliteError, hasSqlite } from '../../platform/sqlite';
import { bestEffort } from '../journal/best-effort';
import { tryLock } from '../journal/lock';
import { makeStateDirectory } from '../journal/state-directory';
import { type Label, type Labelled, UNDELIVERED, encodeLabel, listStores, storesIn } from './labels';
import { LoggedDatabase, type Storage } from './logged-database';
import { PinStore } from './pin-store';
import { DATA_FORMAT, UnknownFormat, prepareTables } from './schema';

const { O_CREAT, O_NOFOLLOW, O_RDWR } = constants;
const SQLITE_ENDINGS = ['', '-wal', '-shm'];

export interface StoreOptions extends Omit<Label, 'root'> {
  stateDir: string;
  cacheDir: string | undefined;
  diskCacheSize: number;
}

/** A store that this client has locked. */
export interface HeldStore {
  readonly id: string;
  readonly path: string;
  readonly store: PinStore;
  /** `cacheDir` is undefined if it is not set, or cannot be used. */
  readonly places: { stateDir: string; cacheDir: string | undefined; limitBytes: number };
  /** Lets commands tell, without a client, that the server lacks something. */
  noteUndelivered(hasAny: boolean): void;
  reopenCache(): void;
  close(): void;
  /** Removes its files, which live on until `close`. */
  unlink(): void;
}

/** Whoever can write a store can change the server's files. */
function checkOwn(path: string, forbiddenBits: number): void {
  const stats = lstatSync(path);
  if (!stats.isDirectory() || stats.uid !== process.geteuid?.() || stats.mode & forbiddenBits)
    throw new Error('other users have access to it');
}

export const pinnedDataIn = (cacheDir: string): string => join(cacheDir, 'pinned-1');

function removeDatabase(path: string): void {
  for (const ending of SQLITE_ENDINGS) bestEffort(() => rmSync(path + ending, { force: true }));
}

export function removeStore(id: string, stateDir: string, cacheDir: string | undefined): void {
  const path = join(storesIn(stateDir), id);
  if (cacheDir !== undefined) removeDatabase(join(pinnedDataIn(cacheDir), `${id}.db`));
  // Without its label, what is left is no store.
  for (const name of ['label', ...readdirSync(path), ''])
    rmSync(join(path, name), { recursive: true, force: true });
}

export class PinStores {
  /** `isSameRoot` compares two roots as journals do. `isCovered`: the mount will hide `stateDir`. */
  constructor(
    private readonly options: StoreOptions,
    private readonly isSameRoot: (a: string, b: string) => boolean,
    private readonly isCovered: boolean,
    private readonly log: Log,
  ) {}

  /** Why nothing can be pinned, with the cure. */
  get problem(): string | null {
    const { cacheDir, stateDir } = this.options;
    if (cacheDir === undefined)
      return 'this mount has no cacheDir to keep it in: set cacheDir in its settings, or give --cache-dir, and mount again';
    if (this.isCovered) return `stateDir ${stateDir} is inside the mount: choose a directory on a local disk`;
    return hasSqlite() ? null : 'pins need the library libsqlite3: install it, and mount again';
  }

  /** Whether an earlier client of this mount point still has its store. */
  get isInUse(): boolean {
    return this.candidates(undefined).some((each) => {
      if (each.label?.mountPoint !== this.options.mountPoint) return false;
      const lock = bestEffort(() => this.lock(each.path) ?? 'held');
      if (typeof lock === 'number') closeSync(lock);
      return lock === 'held';
    });
  }

  /** Opens the store that an earlier mount has left for this address or, with `root`, for those files. */
  claim(root: string | undefined): HeldStore | undefined {
    for (const { id, path, label } of this.candidates(root)) {
      try {
        const held = label && this.open(id, label.root, label);
        if (held) return held;
      } catch (error) {
        const cause =
          error instanceof UnknownFormat
            ? 'a later release wrote it'
            : hasSqlite()
              ? (error as Error).message
              : 'libsqlite3 is missing';
        this.log.error(
          `cannot open the pins in ${path} (${cause}), so this mount has none: mend that, and mount again`,
        );
      }
    }
    return undefined;
  }

  create(root: string): HeldStore {
    const { stateDir, cacheDir } = this.options;
    const id = randomBytes(16).toString('hex');
    const path = join(storesIn(stateDir), id);
    try {
      makeStateDirectory(path);
      const held = this.open(id, root, undefined) as HeldStore;
      if (held.places.cacheDir !== undefined) return held;
      held.close();
      held.unlink();
    } catch (error) {
      bestEffort(() => rmSync(path, { recursive: true, force: true }));
      throw new Failure(
        `cannot keep pins in ${stateDir} (${causeOf(error)}): set stateDir to a directory of your own on a local disk with room`,
      );
    }
    throw new Failure(
      `cannot keep pins in ${cacheDir}: set cacheDir to a directory of your own on a local disk with room. The log has the cause`,
    );
  }

  protected openDatabase(path: string): Storage {
    return new LoggedDatabase(path);
  }

  /** Another mount point's store is taken only for the changes that it has yet to deliver. This one's come first. */
  private candidates(root: string | undefined): Labelled[] {
    const { stateDir, server, port, path, mountPoint } = this.options;
    const isOwn = ({ label }: Labelled): boolean => label?.mountPoint === mountPoint;
    const fits = (each: Labelled): boolean => {
      const { label, isUndelivered } = each;
      if (label?.path !== path || !(isOwn(each) || isUndelivered)) return false;
      return root === undefined
        ? label.server === server && label.port === port
        : this.isSameRoot(label.root, root);
    };
    return this.isCovered
      ? []
      : listStores(stateDir)
          .filter(fits)
          .sort((a, b) => +isOwn(b) - +isOwn(a));
  }

  private lock(path: string): number | undefined {
    for (const directory of [storesIn(this.options.stateDir), path]) checkOwn(directory, 0o022);
    const fd = openSync(join(path, 'lock'), O_RDWR | O_CREAT | O_NOFOLLOW, 0o600);
    if (tryLock(fd)) return fd;
    closeSync(fd);
    return undefined;
  }

  /** Undefined if another client has it. */
  private open(id: string, root: string, before: Label | undefined): HeldStore | undefined {
    const { stateDir, cacheDir, diskCacheSize, server, port, mountPoint } = this.options;
    const path = join(storesIn(stateDir), id);
    const lock = this.lock(path);
    if (lock === undefined) return undefined;
    const toClose = [() => closeSync(lock)];
    const close = (): void =>
      toClose
        .splice(0)
        .reverse()
        .forEach((each) => each());
    try {
      const label = encodeLabel({ server, port, mountPoint, path: this.options.path, root });
      if (!before || encodeLabel(before) !== label) replaceFile(join(path, 'label'), label, 0o644);
      const flag = openSync(join(path, UNDELIVERED), O_RDWR | O_CREAT | O_NOFOLLOW, 0o644);
      const state = this.openDatabase(join(path, 'pins.db'));
      toClose.push(
        () => closeSync(flag),
        () => state.close(),
      );
      const places = { stateDir, cacheDir, limitBytes: diskCacheSize };
      const databases = { state, cache: this.openCache(id, places) };
      toClose.push(() => databases.cache.close());
      let noted: boolean | undefined;
      return {
        id,
        path,
        places,
        store: new PinStore(databases),
        noteUndelivered(hasAny) {
          if (hasAny === noted || bestEffort(() => writeSync(flag, hasAny ? '1' : '0', 0)) === undefined)
            return;
          noted = hasAny;
          if (hasAny) fdatasync(flag, () => undefined);
        },
        reopenCache: () => {
          databases.cache.close();
          databases.cache = this.openCache(id, Object.assign(places, { cacheDir }));
        },
        close,
        unlink: () => removeStore(id, stateDir, cacheDir),
      };
    } catch (error) {
      close();
      throw error;
    }
  }

  /** Without `cacheDir` the store still delivers its changes, with a spare database beside its own. */
  private openCache(id: string, places: HeldStore['places']): Storage {
    const { cacheDir, stateDir } = places;
    const spare = join(storesIn(stateDir), id, 'spare.db');
    try {
      if (cacheDir === undefined) return this.openData(spare);
      const directory = pinnedDataIn(cacheDir);
      makeDirectories(directory, 0o700);
      checkOwn(directory, 0o077);
      const cache = this.openData(join(directory, `${id}.db`));
      removeDatabase(spare);
      return cache;
    } catch (error) {
      if (cacheDir === undefined) throw error;
      this.log.warn(`cannot keep pinned data in ${cacheDir} (${causeOf(error)}): mend that, and mount again`);
      places.cacheDir = undefined;
      return this.openData(spare);
    }
  }

  /** The server has all of this data, so a database that cannot be read is made anew. */
  private openData(path: string, mayReplace = true): Storage {
    let opened: Storage | undefined;
    try {
      opened = this.openDatabase(path);
      prepareTables(opened.sql, DATA_FORMAT);
      return opened;
    } catch (error) {
      opened?.close();
      const isUnreadable = error instanceof UnknownFormat || (error instanceof SqliteError && error.isDamage);
      if (!mayReplace || !isUnreadable) throw error;
      this.log.warn(`${path} is damaged, so the pins' data is fetched again`);
      removeDatabase(path);
      return this.openData(path, false);
    }
  }
}
