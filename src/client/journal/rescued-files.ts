// Data that the server did not take, as plain files: `rescued/TIME/PATH`, with the path from the export's root.
// Everything from TIME down belongs to the mount's owner. The client may be root, so it goes from descriptor to
// descriptor and follows no symlink.
//
// A conflict has a directory `TIME-N` to itself, which is written as a draft and gets that name once it is whole.
import { randomBytes } from 'node:crypto';
import { type Dirent, constants, lchownSync, lstatSync, readdirSync } from 'node:fs';
import { type FileHandle, mkdir, open, readdir, rename, rmdir, unlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { systemClock } from '../../platform/clock';
import { syncDirectoryInBackground } from '../../platform/durable';
import { pathOf } from '../../platform/files';
import { hasCode, toBytes } from '../../platform/libc';
import { bytesOf } from '../../platform/paths';
import { localTime } from '../../platform/time-text';
import type { Owner } from '../../protocol/structs';
import { bestEffort } from './best-effort';
import type { Conflict, FilePart, KeptConflict } from './journal';
import { KeptTree, writeParts } from './kept-tree';
import { tryLock } from './lock';

const { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } = constants;

/** Files that are rescued within this time of each other share a directory. */
const TOGETHER_MS = 10_000;
const MAX_PATH_BYTES = 3000;
const MAX_COPIES = 10_000;
/** The owner's group may remove from it, and the sticky bit limits each account to its own. */
const SHARED_MODE = 0o1775;
const DRAFT = '.draft-';
const OF_CONFLICT = /_\d{6}-\d+$/;

const below = (directory: FileHandle, name: string): Buffer =>
  Buffer.from(`${pathOf(directory.fd)}/${name}`, 'latin1');

const openDirectory = (path: string | Buffer): Promise<FileHandle> =>
  open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);

/** Removes a file or a tree. */
async function removeBelow(above: FileHandle, name: string): Promise<void> {
  const path = below(above, name);
  if (
    await unlink(path).then(
      () => true,
      () => false,
    )
  )
    return;
  const directory = await openDirectory(path);
  try {
    for (const each of await readdir(pathOf(directory.fd), 'latin1')) await removeBelow(directory, each);
  } finally {
    await directory.close();
  }
  await rmdir(path);
}

const nameAt = (ms: number): string => localTime(ms).replace(' ', '_').replaceAll(':', '');

export const rescuedDirectoryOf = (stateDir: string): string => join(stateDir, 'rescued');

/** Names need not be text, so paths are bytes. A directory that cannot be read is another account's. */
function* walk(directory: Buffer): Generator<{ path: Buffer; isDirectory: boolean }> {
  let entries: Dirent<Buffer>[];
  try {
    entries = readdirSync(directory, { withFileTypes: true, encoding: 'buffer' });
  } catch {
    return;
  }
  for (const entry of entries) {
    const path = Buffer.concat([directory, Buffer.from('/'), entry.name]);
    if (entry.isDirectory()) yield* walk(path);
    yield { path, isDirectory: entry.isDirectory() };
  }
}

function* filesIn(directory: Buffer): Generator<Buffer> {
  for (const { path, isDirectory } of walk(directory)) if (!isDirectory) yield path;
}

/** Each rescued file, and one item for each conflict: its copy if that is among `noted`, or else its directory. */
export function listRescued(stateDir: string, noted: string[]): Buffer[] {
  const top = toBytes(rescuedDirectoryOf(stateDir));
  const copies = new Map(noted.map((path) => [/\/rescued\/([^/]+_\d{6}-\d+)(\/|$)/.exec(path)?.[1], path]));
  const entries = bestEffort(() => readdirSync(bytesOf(top), { withFileTypes: true, encoding: 'buffer' }));
  return (entries ?? []).flatMap((entry) => {
    const name = entry.name.toString('latin1');
    const path = bytesOf(`${top}/${name}`);
    if (!entry.isDirectory()) return [path];
    if (name.startsWith(DRAFT)) return [];
    if (!OF_CONFLICT.test(name)) return [...filesIn(path)];
    const copy = copies.get(name);
    if (copy !== undefined) return [bytesOf(copy)];
    return filesIn(path).next().done ? [] : [path];
  });
}

export class RescuedFiles {
  readonly isForAnother: boolean;
  private readonly path: string;
  private batch = { name: '', lastUsedAt: -Infinity };
  private conflicts = 0;

  constructor(
    stateDir: string,
    private readonly account: Owner,
  ) {
    this.path = rescuedDirectoryOf(stateDir);
    this.isForAnother = process.geteuid?.() === 0 && account.uid !== 0;
  }

  /** Gives the owner the directories that release 0.1.0 left to root, from which the owner can remove nothing. */
  async handOverEarlier(): Promise<void> {
    if (!this.isForAnother || !lstatSync(this.path, { throwIfNoEntry: false })) return;
    const { uid, gid } = this.account;
    const top = await this.openTop();
    try {
      for (const name of readdirSync(pathOf(top.fd), 'latin1')) {
        const batch = below(top, name);
        const stats = lstatSync(batch);
        if (!stats.isDirectory() || stats.uid !== 0 || stats.gid !== gid || stats.mode & 0o022) continue;
        // From the bottom up, so that the owner cannot swap a symlink into a path that is still to be changed.
        for (const { path, isDirectory } of walk(batch)) if (isDirectory) lchownSync(path, uid, gid);
        lchownSync(batch, uid, gid);
      }
    } finally {
      await top.close();
    }
  }

  /** Removes the drafts of clients that were killed. Those clients had not let go of the data yet. */
  async removeDrafts(): Promise<void> {
    if (!lstatSync(this.path, { throwIfNoEntry: false })) return;
    const top = await this.openTop();
    try {
      for (const name of readdirSync(pathOf(top.fd), 'latin1').filter((each) => each.startsWith(DRAFT))) {
        const draft = await openDirectory(below(top, name));
        try {
          const { uid, mode } = await draft.stat();
          if (uid === process.geteuid?.() && !(mode & 0o077) && tryLock(draft.fd))
            await removeBelow(top, name);
        } finally {
          await draft.close();
        }
      }
    } finally {
      await top.close();
    }
  }

  async keepTree({ path, files }: Conflict): Promise<KeptConflict> {
    // A long path loses its directories, to leave room for the state directory's.
    const cut = path.length > MAX_PATH_BYTES ? path.slice(0, path.lastIndexOf('/') + 1) : '';
    await this.makeTop();
    const top = await this.openTop();
    let name = DRAFT + randomBytes(8).toString('hex');
    let directory: FileHandle | undefined;
    try {
      await mkdir(below(top, name), 0o700);
      directory = await openDirectory(below(top, name));
      tryLock(directory.fd);
      const tree = new KeptTree(directory, this.isForAnother ? this.account : undefined);
      let hasMine = false;
      for (const file of files) {
        const isAdded =
          file.path.startsWith(cut) &&
          file.path !== '' &&
          (await tree.add(file.path.slice(cut.length), file));
        hasMine ||= path === '' ? isAdded : isAdded && `${file.path}/`.startsWith(`${path}/`);
      }
      if (tree.isEmpty) {
        await removeBelow(top, name);
        return { keptAs: null, discard: () => Promise.resolve() };
      }
      await tree.finish();
      name = await this.publish(top, name);
      if (this.isForAnother) await directory.chown(this.account.uid, this.account.gid);
      await Promise.all([directory.sync(), top.sync()]);
      const keptAs = join(toBytes(this.path), name, path.slice(cut.length));
      return { keptAs: hasMine ? keptAs : null, discard: () => this.discard(name) };
    } catch (error) {
      await this.discard(name);
      throw error;
    } finally {
      await Promise.all([directory?.close(), top.close()]);
    }
  }

  async keep(path: string, parts: Iterable<FilePart>): Promise<string> {
    await this.makeTop();
    const names = path.length > MAX_PATH_BYTES ? path.split('/').slice(-1) : path.split('/');
    const now = systemClock.wallMs();
    if (now - this.batch.lastUsedAt > TOGETHER_MS) this.batch.name = nameAt(now);
    this.batch.lastUsedAt = now;
    // A second file of the same path goes to `TIME.2`, and so on.
    for (let copy = 1; ; copy++) {
      const all = [`${this.batch.name}${copy > 1 ? `.${copy}` : ''}`, ...names];
      try {
        await this.write(all, parts);
        return `${toBytes(this.path)}/${all.join('/')}`;
      } catch (error) {
        if (!hasCode(error, 'EEXIST', 'ENOTDIR', 'EISDIR', 'ELOOP') || copy === MAX_COPIES) throw error;
      }
    }
  }

  private async publish(top: FileHandle, draft: string): Promise<string> {
    for (let tries = 1; ; tries++) {
      const name = `${nameAt(systemClock.wallMs())}-${++this.conflicts}`;
      try {
        await rename(below(top, draft), below(top, name));
        return name;
      } catch (error) {
        if (!hasCode(error, 'EEXIST', 'ENOTEMPTY', 'ENOTDIR') || tries === MAX_COPIES) throw error;
      }
    }
  }

  private async discard(name: string): Promise<void> {
    const top = await this.openTop().catch(() => undefined);
    if (!top) return;
    await removeBelow(top, name).catch(() => undefined);
    await top.close();
  }

  private async makeTop(): Promise<void> {
    const mode = process.geteuid?.() === 0 ? 0o755 : 0o700;
    if (await mkdir(this.path, { recursive: true, mode }))
      await syncDirectoryInBackground(dirname(this.path));
  }

  private async openTop(): Promise<FileHandle> {
    const top = await openDirectory(this.path);
    try {
      const { uid, mode } = await top.stat();
      const isGuarded = uid === 0 && ((mode & 0o022) === 0 || (mode & 0o7777) === SHARED_MODE);
      if (process.geteuid?.() === 0 && !isGuarded) throw new Error('other users than root may write there');
      if (this.isForAnother) await top.chown(0, this.account.gid).then(() => top.chmod(SHARED_MODE));
      return top;
    } catch (error) {
      await top.close();
      throw error;
    }
  }

  private async write(names: string[], parts: Iterable<FilePart>): Promise<void> {
    let directory = await this.openTop();
    try {
      for (const name of names.slice(0, -1)) {
        const above = directory;
        directory = await this.enter(above, name);
        await above.close();
      }
      await this.writeFile(below(directory, names.at(-1) ?? ''), parts);
      await directory.sync();
    } finally {
      await directory.close();
    }
  }

  /** Opens a subdirectory, and makes it if it is missing. EEXIST if it belongs to somebody else. */
  private async enter(above: FileHandle, name: string): Promise<FileHandle> {
    const path = below(above, name);
    const isNew = await mkdir(path, 0o700).then(
      () => true,
      (error: unknown) => (hasCode(error, 'EEXIST') ? false : Promise.reject(error as Error)),
    );
    const directory = await openDirectory(path);
    try {
      const { uid } = await directory.stat();
      if (isNew && this.isForAnother && uid === 0) await directory.chown(this.account.uid, this.account.gid);
      else if (process.geteuid?.() === 0 && uid !== this.account.uid)
        throw Object.assign(new Error('EEXIST'), { code: 'EEXIST' });
      if (isNew) await above.sync();
      return directory;
    } catch (error) {
      await directory.close();
      throw error;
    }
  }

  private async writeFile(path: Buffer, parts: Iterable<FilePart>): Promise<void> {
    const file = await open(path, 'wx', 0o600);
    try {
      await writeParts(file, parts);
      if (this.isForAnother) await file.chown(this.account.uid, this.account.gid);
      await file.sync();
    } catch (error) {
      await unlink(path);
      throw error;
    } finally {
      await file.close();
    }
  }
}
