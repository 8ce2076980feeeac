// Delivers what earlier clients of this export have left in their journals. It runs before the mount is made.
import { sleep } from '../../../platform/clock';
import { Failure } from '../../../platform/failure';
import { FsError } from '../../../protocol/errors';
import { Feature } from '../../../protocol/features';
import { exportOfFiles } from '../../../protocol/messages';
import type { Journal, Origin, State } from '../../journal/journal';
import { Backlog, type Queued, changesText } from './backlog';
import { Delivery, type Pipeline } from './delivery';
import type { Refusals } from './refusals';
import type { StandIn } from '../../remote/stand-in';
import { handOverBacklog } from '../hand-over';

const EARLIER_CLIENT_CHECK_MS = 50;

/** Identifies what is mounted, as `directory@files`. `files` is the id from the server's introduction, if any. */
export const rootOf = (directory: string, files: string | undefined): string =>
  files === undefined ? directory : `${directory}@${files}`;

/** Compares two results of `rootOf`, ignoring a part that either lacks. */
export function isSameRoot(a: string, b: string): boolean {
  const others = b.split('@');
  return a.split('@').every((part, at) => part === '' || !others[at] || part === others[at]);
}

/** Whether two results of `rootOf` differ because the device has been given another directory. */
export function isOtherPartOfExport(a: string, b: string): boolean {
  const [[, files], [, others]] = [a.split('@'), b.split('@')];
  return !!files && !!others && files !== others && exportOfFiles(files) === exportOfFiles(others);
}

/** A server can have many host names, so those are compared only if an origin lacks the id of the files. */
function isSameExport(earlier: Origin, origin: Origin): boolean {
  const areIntroduced = earlier.root.includes('@') && origin.root.includes('@');
  return isSameRoot(earlier.root, origin.root) && (areIntroduced || earlier.server === origin.server);
}

/** Before a mount starts without its server: what earlier journals hold for the pins goes to the pin store. */
export function handOverEarlier(state: State, origin: Origin, standIn: StandIn): void {
  for (const journal of state.claimJournals(
    ({ header, hasOrigin }) => hasOrigin && isSameExport(header, origin),
  )) {
    const backlog = Backlog.readFrom(journal);
    if (!journal.isDamaged) handOverBacklog(backlog, standIn, Infinity);
    const isSpent = backlog.length === 0 && ![...backlog.histories.values()].some(({ cause }) => cause);
    journal.files[isSpent && !journal.isDamaged ? 'remove' : 'close']();
  }
}

export class Recovery {
  /** The backlog that is being delivered. */
  backlog: Backlog | undefined;
  private delivery: Delivery<Queued> | undefined;

  /** `onDelay` is called with the reason if mounting will take a while. With `isMounted`, it runs behind a mount with pins. */
  constructor(
    private readonly pipeline: Pipeline,
    private readonly refusals: Refusals,
    private readonly onDelay: (reason: string) => void,
    private readonly isMounted: boolean,
  ) {}

  get problem(): string | null {
    return this.delivery?.problem ?? null;
  }

  onNewSession(hasOtherFiles: boolean): void {
    if (hasOtherFiles) this.delivery?.refuseAll(new FsError('ENODEV'));
  }

  /** Returns whether the server's files may have changed meanwhile. */
  async run(state: State, origin: Origin): Promise<boolean> {
    const { mountPoint } = origin;
    // A client goes on delivering after its unmount, and its changes must come before this mount's.
    const hasWaited = state.isInUseFor(mountPoint);
    if (hasWaited) this.announce(`waiting for an earlier client of ${mountPoint} to deliver its changes`);
    const untilItsTurn = async (): Promise<void> => {
      while (state.isInUseFor(mountPoint)) await sleep(this.pipeline.clock, EARLIER_CLIENT_CHECK_MS);
    };
    await untilItsTurn();
    if (!this.isMounted) this.refusals.recall(mountPoint);
    let hasChanged = (await this.takeOver(state, origin)) || hasWaited;
    // Another client of this export has taken one of the journals first.
    while (state.isInUseFor(mountPoint)) {
      await untilItsTurn();
      await this.takeOver(state, origin);
      hasChanged = true;
    }
    return hasChanged;
  }

  private announce(reason: string): void {
    this.pipeline.log.info(reason);
    this.onDelay(reason);
  }

  private async takeOver(state: State, origin: Origin): Promise<boolean> {
    const isWanted = ({ header, hasOrigin }: Journal): boolean =>
      !hasOrigin || header.mountPoint === origin.mountPoint || isSameExport(header, origin);
    let hasChanged = false;
    for (const journal of state.claimJournals(isWanted)) {
      const backlog = Backlog.readFrom(journal);
      const taken = this.pipeline.remote.standIn?.takenFrom(journal.id);
      if (taken) backlog.handOver(taken);
      if (backlog.length > 0 && !this.mayTake(backlog, origin)) {
        journal.files.close();
        continue;
      }
      hasChanged ||= backlog.length > 0;
      const lastBeforeGap = backlog.missing > 0 ? backlog.at(backlog.last)?.history : undefined;
      if (backlog.length > 0) await this.deliver(backlog, origin);
      if (lastBeforeGap && !lastBeforeGap.cause) this.refusals.addDoubt(lastBeforeGap.path);
      for (const history of backlog.histories.values()) {
        if (history.cause) this.refusals.add(backlog, history, history.cause);
        else backlog.forget(history);
      }
      if (this.refusals.underWay > 0) this.onDelay('rescuing the files of an earlier mount');
      await this.refusals.whenRescued;
      if (journal.isDamaged) this.reportDamage(backlog);
      else if (backlog.histories.size === 0) journal.files.remove();
    }
    return hasChanged;
  }

  private mayTake({ journal: { header }, length }: Backlog, origin: Origin): boolean {
    const left = `an earlier mount has left ${changesText(length)} for ${header.server}:${header.port} undelivered`;
    if (!isSameExport(header, origin)) {
      // The same address exports another directory now: take the journal, so that its data is rescued.
      if (header.server === origin.server && header.port === origin.port) return true;
      this.pipeline.log.warn(`${left}, and this is another export`);
    } else if (this.pipeline.remote.has(Feature.writeBack)) {
      return true;
    } else {
      this.pipeline.log.warn(`${left}, since that server lacks write-back: upgrade it, and mount again`);
    }
    return false;
  }

  private async deliver(backlog: Backlog, origin: Origin): Promise<void> {
    const delivery = (this.delivery = new Delivery(backlog, this.pipeline, () => undefined));
    this.backlog = backlog;
    if (isSameRoot(backlog.journal.header.root, origin.root)) {
      this.announce(`delivering ${changesText(backlog.length)} of an earlier mount`);
      for (const queued of backlog.all()) delivery.add(queued);
    } else {
      this.pipeline.log.error(
        'the server exports another directory now, so the changes of an earlier mount cannot be made',
      );
      delivery.refuseAll(new FsError('ENODEV'));
    }
    await this.untilDelivered(backlog);
    if (isSameRoot(backlog.journal.header.root, origin.root) && !backlog.journal.isDamaged)
      for (const history of [...backlog.histories.values()]) {
        const cleanUp = backlog.addCleanUp(history);
        if (cleanUp) delivery.add(cleanUp);
      }
    await this.untilDelivered(backlog);
    this.delivery = this.backlog = undefined;
  }

  private async untilDelivered(backlog: Backlog): Promise<void> {
    await this.pipeline.progress
      .until(() => backlog.length === 0, this.isMounted)
      .catch(() => {
        throw new Failure(
          `lost the server while ${changesText(backlog.length)} of an earlier mount were still to deliver: mount again`,
        );
      });
  }

  /** Logs the damage and sets the journal aside, unless it still holds data that could not be rescued. */
  private reportDamage({ journal, histories, missing }: Backlog): void {
    const loss = missing > 0 ? `its last changes are missing (${missing} lost)` : 'changes may be missing';
    const kept = histories.size === 0 ? `. What is left is in ${journal.files.setAside()}` : '';
    this.pipeline.log.error(`the journal of an earlier mount is damaged, so ${loss}${kept}`);
  }
}
