// What a client says about itself, from before its mount is made.
import { readdir } from 'node:fs/promises';
import type { Clock } from '../platform/clock';
import type { Log } from '../platform/log';
import { isoTime } from '../platform/time-text';
import type { Client } from './client';
import type { DiskCache } from './disk-cache/disk-cache';
import { idsAmong } from './journal/journals';
import type { StateDirectory } from './journal/state-directory';
import { MountLeftovers } from './leftovers';
import type { ClientOptions, MountStatus, StatusSource, WatchStatus } from './types';

interface Parts {
  client: Client;
  options: ClientOptions;
  diskCache: DiskCache | undefined;
  state: StateDirectory;
  hidesFiles: boolean;
  clock: Clock;
}

/** Adds the problems that come from mount options under which the kernel refuses the helper's calls. */
function watchStatusOf({ watchStatus }: Client, options: ClientOptions): WatchStatus | null {
  if (!options.watchEvents) return null;
  if (!watchStatus) {
    const problem = "they need this mount's own readWrite: turn it on, and rely on the server's switch";
    return { problem, watched: 0, polled: 0, told: 0, failed: 0 };
  }
  const isChecked = options.allowOther && process.geteuid?.() !== 0;
  const partial = 'with allowOther, only changes that you could make here are told: mount as root';
  return { ...watchStatus, problem: watchStatus.problem ?? (isChecked ? partial : null) };
}

export class MountStatusSource implements StatusSource {
  /** Why it is not mounted yet. */
  starting: string | null = null;
  private leftovers: MountLeftovers | undefined;
  private journalIds: string[] = [];

  constructor(private readonly parts: Parts) {}

  /** Call it once earlier journals have been delivered, as far as they can be. */
  surveyState(log: Log): void {
    this.leftovers = new MountLeftovers(this.parts.state, this.parts.options.mountPoint);
    for (const { message } of this.leftovers.listed) log.warn(message);
  }

  async refreshStatus(): Promise<void> {
    const { client, state } = this.parts;
    await Promise.all([client.checkLink(), client.refreshConflicts(), this.leftovers?.refresh()]);
    const names = state.isCovered ? [] : await readdir(state.journals.path).catch(() => []);
    this.journalIds = [...idsAmong(names, 'journal'), ...idsAmong(names, 'damaged')];
  }

  status(): MountStatus {
    const { client, options, diskCache, state, hidesFiles, clock } = this.parts;
    const { offlineSince } = client;
    return {
      ...client.status(),
      starting: this.starting,
      hidesFiles,
      offlineSince:
        offlineSince === undefined ? null : isoTime(clock.wallMs() - (clock.now() - offlineSince)),
      diskCache: diskCache ? { ...diskCache.status, ...client.diskCacheCounts } : null,
      watchEvents: watchStatusOf(client, options),
      state: {
        directory: options.stateDir,
        journals: this.journalIds,
        held: [...state.journals.held],
        leftovers: this.leftovers?.listed ?? [],
      },
    };
  }
}
