// This folder owns a session's locks. They live in the server's kernel, so they exclude other clients and local programs.
//
// The trade-off: a client that stays away must not keep others out, so its locks are let go. It gets them
// back only if it is certain that nobody held them meanwhile: that nobody else even had the file open.
import type { Export } from '../export/export';
import type { Verdict } from '../export/open-detector';
import { identityKey } from '../../protocol/identity';
import type { Guard } from '../session/guard';
import type { Handle, Handles } from '../session/handles';
import { LockedFile } from './locked-file';

export class Locks {
  private readonly files = new Map<string, LockedFile>();
  /** The last piece of work on each file. */
  private readonly turns = new Map<string, Promise<unknown>>();
  private readonly verdicts = new Map<string, Verdict>();
  /** For a sleep, or for good. */
  private areLetGo = false;

  constructor(
    private readonly exported: Export,
    private readonly handles: Handles,
    private readonly guard: Guard,
  ) {}

  get isEmpty(): boolean {
    return this.files.size === 0;
  }

  /** Runs `work` once all earlier work on the file's locks is done. */
  on<T>(handle: Handle, work: (file: LockedFile) => Promise<T>): Promise<T> {
    const key = identityKey(handle);
    const run = async (): Promise<T> => {
      const file = this.files.get(key) ?? new LockedFile(this.exported, this.guard, this, handle.disk);
      this.files.set(key, file);
      try {
        return await work(file);
      } finally {
        if (file.isEmpty) this.forget(key);
      }
    };
    const result = (this.turns.get(key) ?? Promise.resolve()).then(run);
    const endTurn = (): void => {
      if (this.turns.get(key) === turn) this.turns.delete(key);
    };
    const turn = result.then(endTurn, endTurn);
    this.turns.set(key, turn);
    return result;
  }

  async onClosing(handle: Handle): Promise<void> {
    // From here on, a waiter gets no lock through this handle.
    handle.closed = true;
    const key = identityKey(handle);
    if (!this.files.has(key) && !this.turns.has(key)) return;
    await this.on(handle, (file) => file.onClosing(handle)).catch(() => undefined);
  }

  /** Ends the locks on each file unless `mayKeep` says yes. Returns the handles that had them, marked as lost. */
  async review(mayKeep: (file: LockedFile) => Promise<boolean>): Promise<Handle[]> {
    if (this.areLetGo) return [];
    const lost = await Promise.all(
      [...this.files.values()]
        .flatMap(({ holders }) => holders.slice(0, 1))
        .map((handle) =>
          this.on(handle, async (file) =>
            file.isEmpty || (await mayKeep(file).catch(() => false))
              ? []
              : this.lose(identityKey(handle), file),
          ),
        ),
    );
    return lost.flat();
  }

  /** Releases the kernel's locks for a sleep. Like `takeAgain` and `releaseAll`, it needs no request to be running. */
  async letGo(): Promise<void> {
    await this.endReviews();
    const handles = new Map([...this.files.keys()].map((key) => [key, [] as Handle[]]));
    for (const handle of this.handles.all) handles.get(identityKey(handle))?.push(handle);
    await Promise.allSettled(
      [...this.files].map(async ([key, file]) => {
        this.verdicts.set(
          key,
          await this.watchForOpeners(file, handles.get(key) ?? []).catch(() => () => false),
        );
        await file.letGo();
      }),
    );
  }

  /** Returns the handles whose locks are lost, marked as such. */
  async takeAgain(): Promise<Handle[]> {
    const lost = await Promise.all(
      [...this.files].map(async ([key, file]) =>
        (await this.isRegained(key, file)) ? [] : this.lose(key, file),
      ),
    );
    this.areLetGo = false;
    return lost.flat();
  }

  async releaseAll(): Promise<void> {
    await this.endReviews();
    for (const verdict of this.verdicts.values()) verdict();
    await Promise.all([...this.files].map(([key, file]) => this.release(key, file)));
  }

  private async endReviews(): Promise<void> {
    this.areLetGo = true;
    await Promise.all(this.turns.values());
  }

  private async lose(key: string, file: LockedFile): Promise<Handle[]> {
    const { holders } = file;
    for (const handle of holders) handle.lost = true;
    await this.release(key, file);
    return holders;
  }

  /** Starts the open detector while the locks are still held, so that no opener goes unseen. */
  private async watchForOpeners(file: LockedFile, handles: Handle[]): Promise<Verdict> {
    const fd = file.soleDescription?.fd;
    if (fd === undefined || !(await file.run('canDetectOpens', fd)).value) return () => false;
    // The kernel would count the session's own handles as other openers. Their next use opens them again.
    for (const handle of handles) {
      await Promise.allSettled(handle.changing);
      await file.run('reopenInPlace', { fd: handle.fd, flags: 0 });
      handle.access = 0;
    }
    return this.exported.openDetector.watch(
      async (inotifyFd) => (await file.run('watchForOpens', { fd, inotifyFd })).value,
    );
  }

  /** Takes the locks before asking the open detector, so that its verdict covers all the time without them. */
  private async isRegained(key: string, file: LockedFile): Promise<boolean> {
    const description = file.soleDescription;
    const taken =
      description &&
      (await file.takeAgain(description).then(
        () => true,
        () => false,
      ));
    const certain = this.verdicts.get(key)?.();
    this.verdicts.delete(key);
    return taken === true && certain === true;
  }

  private async release(key: string, file: LockedFile): Promise<void> {
    await file.letGo().catch(() => undefined);
    this.forget(key);
  }

  private forget(key: string): void {
    this.files.get(key)?.close();
    this.files.delete(key);
  }
}
