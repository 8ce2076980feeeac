// Carries out one step of write-back. Each first checks that nobody else has changed what it would overwrite.
// If a server was killed in the middle of a step, the next one looks at how far it got, and does the rest.
import { constants, ftruncateSync, readSync } from 'node:fs';
import {
  PAGE_BYTES,
  appendAll,
  borrow,
  linkAt,
  mkdirAt,
  openAt,
  readLinkAt,
  removeAt,
  renameAt,
  symlinkAt,
  writeAll,
} from '../../platform/files';
import { hasCode } from '../../platform/libc';
import { type Time, sameTime } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import type { NewTime } from '../../protocol/operations';
import { type FileVersion, NO_FILE, type Step, type StepPlace, UNSEEN_TIME } from '../../protocol/steps';
import { FileType, OpenFlag, RenameFlag, isRegular, typeOf } from '../../protocol/structs';
import { hasSameIdentity } from '../../protocol/identity';
import { changeStatus } from './handlers/metadata';
import { asOwner, isEmpty } from './handlers/naming';
import { checkedName, childPath } from './root';
import type { Scope } from './scope';
import { type StepFile, type StepFiles, isUnchanged } from './step-files';

const { O_CREAT, O_EXCL, O_WRONLY } = constants;

export interface Attempt {
  scope: Scope;
  files: StepFiles;
  step: Step;
  /** Set if an earlier attempt passed its checks and never ended: the file as that one found it. */
  foundEarlier: FileVersion | undefined;
  /** Call it after the checks, and before anything changes. */
  begin(found: FileVersion): void;
}

export interface Done {
  left: FileVersion;
  ttl?: number;
}

function required<T>(field: T | undefined): T {
  if (field === undefined) throw new FsError('EINVAL');
  return field;
}

const wantedBy = ({ files, step }: Attempt): FileVersion => files.versionOf(required(step.file));

const newTime = (time: Time | undefined): NewTime =>
  time ? { set: 'given', time } : { set: 'keep', time: NO_FILE.mtime };

function setTimesOf(fd: number, { atime, mtime }: Step): void {
  const times = { atime: newTime(atime), mtime: newTime(mtime) };
  changeStatus(fd, { mode: undefined, uid: undefined, gid: undefined, ...times });
}

/** Unless the file `wasAsExpected`, no later step may take it for one that the client has seen. */
function done({ files }: Attempt, fd: number, wasAsExpected = true): Done {
  files.touch(fd);
  const { ino, generation, size, mtime } = files.look(fd);
  return { left: { ino, generation, size, mtime: wasAsExpected ? mtime : UNSEEN_TIME } };
}

function make(attempt: Attempt, create: (dir: number) => void, isIt: (file: StepFile) => boolean): Done {
  const { files, step, foundEarlier } = attempt;
  const { at, uid, gid } = step;
  const dir = files.directoryOf(at);
  checkedName(at.name);
  files.onNamesChanged(dir);
  const earlier = foundEarlier && files.at(at);
  if (earlier && !isIt(earlier)) throw new FsError('EEXIST');
  attempt.begin(NO_FILE);
  if (!earlier) asOwner(uid === undefined ? undefined : { uid, gid: required(gid) }, () => create(dir));
  const { fd } = required(files.at(at));
  // A symlink's target is read once and remembered. Reading it later would move the access time.
  if (step.kind === 'symlink') attempt.scope.describe(fd);
  setTimesOf(fd, step);
  return done(attempt, fd);
}

function create(attempt: Attempt): Done {
  const { at, mode } = attempt.step;
  return make(
    attempt,
    (dir) => attempt.files.onCreated(at, openAt(dir, at.name, O_WRONLY | O_CREAT | O_EXCL, required(mode))),
    (file) => isRegular(file.mode) && file.size === 0,
  );
}

function mkdir(attempt: Attempt): Done {
  const { scope, step } = attempt;
  const { at, mode } = step;
  const { left } = make(
    attempt,
    (dir) => mkdirAt(dir, at.name, required(mode)),
    (file) => typeOf(file.mode) === FileType.directory && isEmpty(scope, file.fd),
  );
  try {
    const watched = scope.directory({ handle: 0, path: childPath(at.path, at.name), ...left });
    return { left, ttl: isEmpty(scope, watched.fd) ? watched.ttl : 0 };
  } catch {
    // Somebody has moved it already.
    return { left };
  }
}

function symlink(attempt: Attempt): Done {
  const { at, data } = attempt.step;
  const link = data.toString('latin1');
  if (link.includes('\0')) throw new FsError('EINVAL');
  return make(
    attempt,
    (dir) => symlinkAt(link, dir, at.name),
    (file) => typeOf(file.mode) === FileType.symlink && readLinkAt(file.fd, '') === link,
  );
}

/** The file, if an earlier attempt has given it its new name. */
function arrivedEarlier({ files, foundEarlier }: Attempt, to: StepPlace): StepFile | undefined {
  const file = foundEarlier && files.at(to);
  return file && hasSameIdentity(file, foundEarlier) ? file : undefined;
}

function link(attempt: Attempt): Done {
  const { files, step } = attempt;
  const [wanted, to] = [wantedBy(attempt), required(step.to)];
  const dir = files.directoryOf(to);
  let file = arrivedEarlier(attempt, to);
  if (!file) {
    file = files.existing(step.at, wanted);
    attempt.begin(file);
    linkAt(file.fd, dir, checkedName(to.name));
  }
  files.onNamesChanged(dir);
  return done(attempt, file.fd, isUnchanged(file, wanted));
}

function renameWithoutReplacing(dir: number, name: string, newDir: number, newName: string): void {
  try {
    renameAt(dir, name, newDir, newName, RenameFlag.noReplace);
  } catch (error) {
    // The file system lacks the flag. The name was free a moment ago.
    if (!hasCode(error, 'EINVAL')) throw error;
    renameAt(dir, name, newDir, newName, 0);
  }
}

function rename(attempt: Attempt): Done {
  const { files, step } = attempt;
  const [wanted, to] = [wantedBy(attempt), required(step.to)];
  const [dir, newDir] = [files.directoryOf(step.at), files.directoryOf(to)];
  files.forgetLast();
  const toReplace = step.replaced && files.versionOf(step.replaced);
  let file = arrivedEarlier(attempt, to);
  if (!file) {
    file = files.existing(step.at, wanted);
    const other = files.at(to);
    if (other && !toReplace) throw new FsError('EEXIST');
    const mayReplace =
      !other || (toReplace && hasSameIdentity(other, toReplace) && isUnchanged(other, toReplace));
    if (!mayReplace || !isUnchanged(file, wanted)) throw new FsError('ESTALE');
    attempt.begin(file);
    if (other) renameAt(dir, step.at.name, newDir, to.name, 0);
    else renameWithoutReplacing(dir, step.at.name, newDir, to.name);
  }
  files.onNamesChanged(dir, newDir);
  return done(attempt, file.fd, isUnchanged(file, wanted));
}

function remove(attempt: Attempt): Done {
  const { files, step } = attempt;
  const wanted = wantedBy(attempt);
  const dir = files.directoryOf(step.at);
  files.forgetLast();
  const file = files.at(step.at);
  files.onNamesChanged(dir);
  // Whoever removed it, the result is what the program wanted.
  if (!file) return { left: wanted };
  if (!hasSameIdentity(file, wanted) || !isUnchanged(file, wanted)) throw new FsError('ESTALE');
  attempt.begin(file);
  removeAt(dir, step.at.name, step.kind === 'rmdir');
  return done(attempt, file.fd);
}

/** How many bytes of the step's data an earlier attempt has put at `offset`. A write stops only between pages. */
function writtenEarlier({ files, step: { data } }: Attempt, file: StepFile, offset: number): number {
  const there = Buffer.alloc(data.length);
  const length = readSync(files.openToWrite(file, OpenFlag.read), there, 0, there.length, offset);
  let same = 0;
  while (same < length && there[same] === data[same]) same++;
  return same === data.length ? same : Math.max(same - ((offset + same) % PAGE_BYTES), 0);
}

function write(attempt: Attempt): Done {
  const { files, step, foundEarlier } = attempt;
  const { offset, data } = step;
  if (offset + data.length >= Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
  const wanted = wantedBy(attempt);
  const file = files.existing(step.at, wanted);
  if (!isUnchanged(file, wanted)) {
    const written = foundEarlier ? writtenEarlier(attempt, file, offset) : 0;
    if (written === 0 || file.size !== Math.max(wanted.size, offset + written)) throw new FsError('ESTALE');
  }
  const fd = files.openToWrite(file);
  attempt.begin(file);
  writeAll(fd, borrow(data), offset);
  setTimesOf(fd, step);
  return done(attempt, file.fd);
}

/** An append overwrites nothing, so it goes after whatever others have written. */
function append(attempt: Attempt): Done {
  const { files, step, foundEarlier } = attempt;
  const wanted = wantedBy(attempt);
  const file = files.existing(step.at, wanted);
  const written = foundEarlier ? writtenEarlier(attempt, file, foundEarlier.size) : 0;
  const before = foundEarlier && written > 0 ? { ...file, ...foundEarlier } : file;
  const fd = files.openToWrite(file);
  attempt.begin(before);
  if (written < step.data.length) appendAll(fd, borrow(step.data.subarray(written)));
  const isAlone = isUnchanged(before, wanted) && files.look(fd).size === before.size + step.data.length;
  if (isAlone) setTimesOf(fd, step);
  return done(attempt, file.fd, isAlone);
}

function setattr(attempt: Attempt): Done {
  const { files, step, foundEarlier } = attempt;
  const { mode, uid, gid, size, atime, mtime } = step;
  const wanted = wantedBy(attempt);
  const file = files.existing(step.at, wanted);
  const hasResult = size === undefined ? mtime && sameTime(file.mtime, mtime) : file.size === size;
  const isAsExpected = isUnchanged(file, wanted) || (foundEarlier !== undefined && hasResult === true);
  if (!isAsExpected && (size !== undefined || mtime)) throw new FsError('ESTALE');
  const writable = size === undefined ? undefined : files.openToWrite(file);
  attempt.begin(file);
  changeStatus(file.fd, { mode, uid, gid, atime: newTime(atime), mtime: newTime(mtime) }, () => {
    if (writable !== undefined) ftruncateSync(writable, size);
  });
  return done(attempt, file.fd, isAsExpected);
}

export const STEPS: Record<Step['kind'], (attempt: Attempt) => Done> = {
  create,
  mkdir,
  symlink,
  link,
  rename,
  unlink: remove,
  rmdir: remove,
  write,
  append,
  setattr,
};
