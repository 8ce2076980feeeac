// Delivers what earlier clients of this export have left in their journals. It runs before the mount is made.
import { sleep } from '../../../platform/clock';
import { Failure } from '../../../platform/failure';
import type { Log } from '../../../platform/log';
import { FsError } from '../../../protocol/errors';
import { Feature } from '../../../protocol/features';
import type { Header, Journal, State } from '../../journal/journal';
import type { Remote } from '../../remote/remote';
import { Backlog } from './backlog';
import { Courier, type Route } from './courier';
import { Progress } from './progress';
import type { Refusals } from './refusals';

export type Origin = Omit<Header, 'round'>;

const EARLIER_CLIENT_CHECK_MS = 50;

const changes = (count: number): string => `${count} ${count === 1 ? 'change' : 'changes'}`;

/** The mount's top directory, and the files that its server has introduced, if it did. */
export const rootOf = (directory: string, files: string | undefined): string =>
  files === undefined ? directory : `${directory}@${files}`;

/** A part that either lacks does not count. */
function isSameRoot(a: string, b: string): boolean {
  const others = b.split('@');
  return a.split('@').every((part, at) => part === '' || !others[at] || part === others[at]);
}

export class Recovery {
  private courier: Courier | undefined;

  constructor(
    private readonly remote: Remote,
    private readonly route: Route,
    private readonly refusals: Refusals,
    private readonly log: Log,
  ) {}

  onNewSession(hasOtherFiles: boolean): void {
    this.courier?.onNewSession(hasOtherFiles);
  }

  /** Returns whether the server's files may have changed meanwhile. */
  async run(state: State, origin: Origin): Promise<boolean> {
    const { mountPoint } = origin;
    let hasChanged = false;
    // A client goes on delivering after its unmount, and its changes must come before this mount's.
    for (let hasWaited = false; ; hasWaited = true) {
      if (state.isInUseFor(mountPoint)) {
        if (!hasWaited)
          this.log.info(`waiting for an earlier client of ${mountPoint} to deliver its changes`);
        await sleep(this.route.clock, EARLIER_CLIENT_CHECK_MS);
        continue;
      }
      hasChanged = (await this.takeOver(state, origin)) || hasChanged || hasWaited;
      if (!state.isInUseFor(mountPoint)) return hasChanged;
    }
  }

  private async takeOver(state: State, origin: Origin): Promise<boolean> {
    const isWanted = ({ server, root, mountPoint }: Header): boolean =>
      mountPoint === origin.mountPoint || (server === origin.server && isSameRoot(root, origin.root));
    let hasChanged = false;
    for (const journal of state.claimJournals(isWanted)) {
      const backlog = Backlog.readFrom(journal);
      if (backlog.length > 0 && !this.mayTake(backlog, origin)) {
        journal.files.close();
        continue;
      }
      hasChanged ||= backlog.length > 0;
      if (backlog.length > 0) await this.deliver(backlog, origin);
      for (const history of backlog.histories.values()) {
        if (history.cause) this.refusals.add(backlog, history, history.cause);
        else backlog.forget(history);
      }
      await this.refusals.whenRescued;
      if (backlog.histories.size === 0) this.dispose(journal);
    }
    return hasChanged;
  }

  private mayTake({ journal: { header }, length }: Backlog, origin: Origin): boolean {
    const isSameServer = header.server === origin.server;
    const isSameExport = isSameServer && isSameRoot(header.root, origin.root);
    const isSameMount = header.mountPoint === origin.mountPoint;
    const left = `an earlier mount has left ${changes(length)} for ${header.server}:${header.port} undelivered`;
    if (!isSameExport && isSameMount && isSameServer && header.port === origin.port) return true;
    if (isSameExport && this.remote.has(Feature.writeBack)) return true;
    if (isSameExport)
      this.log.warn(`${left}, since that server lacks write-back: upgrade it, and mount again`);
    else if (isSameMount) this.log.warn(`${left}: mount that server, under that name`);
    return false;
  }

  private async deliver(backlog: Backlog, origin: Origin): Promise<void> {
    const progress = new Progress(this.remote, this.route.clock);
    const courier = (this.courier = new Courier(backlog, this.route, () => progress.wake()));
    if (isSameRoot(backlog.journal.header.root, origin.root)) {
      this.log.info(`delivering ${changes(backlog.length)} of an earlier mount`);
      courier.send();
    } else {
      this.log.error(
        'the server exports another directory now, so the changes of an earlier mount cannot be made',
      );
      courier.refuseAll(new FsError('ENODEV'));
    }
    await progress
      .until(() => backlog.length === 0)
      .catch(() => {
        throw new Failure(
          `lost the server while ${changes(backlog.length)} of an earlier mount were still to deliver: mount again`,
        );
      });
    this.courier = undefined;
  }

  private dispose(journal: Journal): void {
    if (!journal.isDamaged) return journal.files.remove();
    const path = journal.files.setAside();
    this.log.error(
      `the journal of an earlier mount is damaged, so its last changes are missing. What is left is in ${path}`,
    );
  }
}
