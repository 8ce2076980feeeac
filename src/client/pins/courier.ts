// Sends one round of changes through the queue, under a ledger of its own on the server.
//
// A round that changes a good name is stored before it leaves, and counts only once the server's disk is synced. It is
// never sent twice: after a cut or a kill, its ledger is asked which of its changes were made.
import {
  type Change,
  type FileRef,
  NO_FILE,
  type Occupant,
  type PlaceRef,
  VACANT,
} from '../../protocol/changes';
import { LEDGER_ID_BYTES } from '../../protocol/claims';
import { diskOf } from '../../protocol/inode-numbers';
import { LIMITS } from '../../protocol/limits';
import type { Target } from '../../protocol/structs';
import type { Changes, Consigned, ConsignedOutcome } from '../changes/changes';
import {
  type PinStore,
  ROOT,
  type Receipt,
  type Round,
  type StoredFile,
  printOf,
} from '../pin-store/pin-store';
import type { Remote } from '../remote/remote';
import { isAboutOneFile } from './failures';
import type { Follower } from './follower';
import type { Receipts } from './receipts';
import type { ServerTree } from './server-tree';
import { attributePrintsOf } from './versions';

/** Well within the notes that a ledger keeps. */
export const ROUND_CHANGES = LIMITS.journalSlots / 2;

export const NO_RECEIPT: Receipt = {
  kind: 'none',
  file: 0,
  dir: 0,
  name: '',
  from: undefined,
  sent: undefined,
};

export interface Step extends Consigned {
  receipt: Receipt;
}

export const stepOf = (change: Change, receipt: Partial<Receipt> = {}): Step => ({
  change,
  receipt: { ...NO_RECEIPT, ...receipt },
  bytes: 0,
});

/** The file as the server is known to have it. */
export function occupantOf(file: StoredFile | undefined): Occupant {
  const { ino, generation, size, mtime } = file?.base?.attr ?? VACANT;
  return { after: 0, ino, generation, size, mtime };
}

/** With an `occupant`, nobody else may have changed the file. */
export function refOf({ path, ino, generation }: Target, occupant?: Occupant): FileRef {
  const { after = 0, size, mtime } = occupant ?? { ...NO_FILE, after: 0 };
  return { handle: 0, path, ino, generation, after, expects: occupant && { size, mtime } };
}

export const placeRefOf = (dir: Target, name: string, expects: Occupant | undefined): PlaceRef => ({
  dir: refOf(dir),
  name,
  expects,
});

export interface CourierParts {
  store: PinStore;
  tree: ServerTree;
  follower: Follower;
  receipts: Receipts;
  remote: Remote;
  changes: Changes;
  /** It changes when the server's machine restarts, which may lose what was not synced. */
  bootId: () => string;
  randomBytes: (length: number) => string;
}

export class Courier {
  /** Withholds what is left of the stored round under way, since what the server has may be other by then. */
  onAbsence: () => void = () => undefined;

  constructor(private readonly parts: CourierParts) {}

  /** For changes to temporary files, which need no record. */
  stage(changes: Consigned[]): Promise<ConsignedOutcome[]> {
    const ledger = this.parts.randomBytes(LEDGER_ID_BYTES);
    const consignment = this.parts.changes.consign(ledger, changes);
    return consignment.outcomes.finally(() => consignment.end());
  }

  async publish(steps: Step[]): Promise<ConsignedOutcome[]> {
    const { store, bootId, randomBytes } = this.parts;
    const round = {
      ledger: randomBytes(LEDGER_ID_BYTES),
      bootId: bootId(),
      receipts: steps.map(({ receipt }) => receipt),
    };
    store.transactions.now(() => (store.round = round));
    await store.transactions.sync();
    return this.carry(round, steps);
  }

  /** Finds out what became of a round that an error or a kill has left open. */
  async finishEarlier(): Promise<void> {
    const { round } = this.parts.store;
    if (!round) return;
    await this.carry(
      round,
      round.receipts.map(() => ({ change: { kind: 'skip' }, bytes: 0 })),
    );
    // Notices may have come since the round, and its receipts have overwritten those.
    this.parts.follower.restart();
  }

  /** Syncs each disk that has one of the directories. */
  async syncDisks(dirs: Iterable<number>): Promise<void> {
    const { store, tree, remote } = this.parts;
    const byDisk = new Map<number, Target[]>();
    for (const id of new Set([ROOT, ...dirs])) {
      const dir = store.files.find(id);
      const target = dir?.base && tree.targetOf(dir);
      if (target)
        byDisk.set(diskOf(target.ino), [...(byDisk.get(diskOf(target.ino)) ?? []).slice(0, 8), target]);
    }
    const syncOne = async ([target, ...others]: Target[]): Promise<void> => {
      if (!target) return;
      await remote
        .send('syncDisk', { target }, () => undefined, { independent: true })
        .catch((error: unknown) => {
          // The round may have moved the directory, or made it unreadable.
          if (isAboutOneFile(error) && ['ESTALE', 'EACCES'].includes(error.code)) return syncOne(others);
          throw error;
        });
    };
    await Promise.all([...byDisk.values()].map(syncOne));
  }

  private carry(round: Round, changes: Consigned[]): Promise<ConsignedOutcome[]> {
    const { store, follower, receipts, bootId } = this.parts;
    return follower.holdingNotices(async () => {
      const consignment = this.parts.changes.consign(round.ledger, changes);
      this.onAbsence = () => consignment.withholdRest();
      const outcomes = await consignment.outcomes;
      await this.syncDisks(round.receipts.map(({ dir }) => dir));
      store.transactions.now(() => {
        for (const [at, receipt] of round.receipts.entries()) {
          const outcome = outcomes[at];
          if (outcome?.status === 'done' && outcome.left.ino !== 0n && round.bootId === bootId())
            receipts.record(receipt, outcome);
          else this.doubt(receipt);
        }
        store.round = undefined;
      });
      // A ledger that has gone would show the round as never made.
      await store.transactions.sync();
      consignment.end();
      return outcomes;
    });
  }

  /** The server may have been killed in the middle of the change, and its ledger may be wrong after a power cut. */
  private doubt({ kind, file, dir, name, from, sent }: Receipt): void {
    const { store } = this.parts;
    const print = kind === 'remove' ? '' : printOf(sent);
    if (kind === 'attributes' && sent) store.doubtAttributes(file, attributePrintsOf(sent));
    if (kind === 'none' || kind === 'attributes' || print === undefined) return;
    store.addDoubt({ dir, name, file, print });
    if (from) store.addDoubt({ ...from, file, print: '' });
  }
}
