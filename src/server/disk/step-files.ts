// Finds the files that a run of steps names, and checks that they are the ones that the client means.
import { O_PATH, openAt, unlessMissing } from '../../platform/files';
import { sameTime } from '../../protocol/codec';
import { FsError } from '../../protocol/errors';
import type { Expected, FileVersion, StepPlace } from '../../protocol/steps';
import { type Attr, OpenFlag, isRegular } from '../../protocol/structs';
import { hasSameIdentity, identityKey } from '../../protocol/identity';
import { openRegular } from './open-file';
import { checkedName } from './root';
import type { Scope } from './scope';

export interface StepFile extends FileVersion {
  fd: number;
  mode: number;
}

/** Only a regular file's contents can be overwritten. */
export const isUnchanged = (file: StepFile, wanted: FileVersion): boolean =>
  !isRegular(file.mode) || (file.size === wanted.size && sameTime(file.mtime, wanted.mtime));

export class StepFiles {
  private readonly directories = new Map<string, number>();
  /** By identity. */
  private readonly touched = new Map<string, number>();
  private readonly writable = new Map<number, number>();
  /** Steps come in runs on one file. */
  private last: { dir: number; name: string; fd: number } | undefined;

  /** `versionOf` throws if the step that it looks for was not done. */
  constructor(
    private readonly scope: Scope,
    readonly versionOf: (expected: Expected) => FileVersion,
  ) {}

  directoryOf({ path, dir }: StepPlace): number {
    const { ino, generation } = this.versionOf(dir);
    const key = `${ino}.${generation} ${path}`;
    const fd = this.directories.get(key) ?? this.scope.resolve({ handle: 0, path, ino, generation });
    this.directories.set(key, fd);
    return fd;
  }

  /** Whatever has the name. */
  at(place: StepPlace): StepFile | undefined {
    const { last } = this;
    const dir = this.directoryOf(place);
    const name = checkedName(place.name);
    if (last?.dir === dir && last.name === name) return this.look(last.fd);
    const fd = unlessMissing(() => this.scope.own(openAt(dir, name, O_PATH)));
    if (fd === undefined) return undefined;
    this.last = { dir, name, fd };
    return this.look(fd);
  }

  /** ESTALE unless the name leads to that file. */
  existing(place: StepPlace, wanted: FileVersion): StepFile {
    const file = this.at(place);
    if (!file || !hasSameIdentity(file, wanted)) throw new FsError('ESTALE');
    return file;
  }

  look(fd: number): StepFile {
    const { ino, generation } = this.scope.identify(fd);
    const { mode, size, mtime } = this.scope.attributes.peek(fd, '');
    return { fd, ino, generation, mode, size, mtime };
  }

  onCreated(place: StepPlace, fd: number): void {
    this.writable.set(this.scope.own(fd), fd);
    this.last = { dir: this.directoryOf(place), name: place.name, fd };
  }

  /** A step that acts by name must check what has that name now. */
  forgetLast(): void {
    this.last = undefined;
  }

  onNamesChanged(...directories: number[]): void {
    this.last = undefined;
    for (const fd of directories) this.touch(fd);
  }

  /** The program's descriptor may write to a file whose mode says otherwise. */
  openToWrite({ fd }: StepFile, flags = 0): number {
    const known = flags === 0 ? this.writable.get(fd) : undefined;
    const opened = known ?? this.scope.own(openRegular(fd, flags | OpenFlag.write | OpenFlag.reopen).fd);
    this.writable.set(fd, opened);
    return opened;
  }

  touch(fd: number): void {
    this.touched.set(identityKey(this.scope.identify(fd)), fd);
  }

  /** Each file and directory that was changed, as it is now. */
  describeTouched(): Attr[] {
    return [...this.touched.values()].flatMap((fd) => {
      try {
        return [this.scope.describe(fd)];
      } catch {
        return [];
      }
    });
  }
}
