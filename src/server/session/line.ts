// Clients send writes and changes of attributes in runs, without waiting for the replies. A trip to a
// disk thread costs more than most of them do, so a session's run goes there as one job.
import { FsError } from '../../protocol/errors';
import type { Attr } from '../../protocol/structs';
import type { Edit } from '../disk/edits';
import type { Claim } from '../disk/ledger';
import type { Export } from '../export/export';

const MAX_EDITS = 64;
const MAX_BYTES = 1024 * 1024;

export interface Edited {
  attr: Attr;
  /** How long its whole run took. */
  tookMs: number;
  late: boolean;
}

interface Waiting {
  edit: Edit;
  disk: number;
  claim: Claim | undefined;
  resolve(edited: Edited): void;
  reject(error: FsError): void;
}

export class Line {
  private readonly waiting: Waiting[] = [];
  private last: Promise<unknown> = Promise.resolve();
  private busy = false;

  constructor(
    private readonly exported: Export,
    private readonly onSuperseded: () => void,
  ) {}

  /** Settles when all that was added so far has ended. */
  get end(): Promise<unknown> {
    return this.last;
  }

  add(edit: Edit, disk: number, claim: Claim | undefined): Promise<Edited> {
    const edited = new Promise<Edited>((resolve, reject) =>
      this.waiting.push({ edit, disk, claim, resolve, reject }),
    );
    this.last = edited.catch(() => undefined);
    // Once the rest of the packet has joined it.
    if (!this.busy) this.exported.machine.clock.setImmediate(() => void this.run());
    this.busy = true;
    return edited;
  }

  private async run(): Promise<void> {
    for (let run = this.takeRun(); run[0]; run = this.takeRun()) {
      const party = { asker: this, disk: run[0].disk, changes: true };
      const claim = run.find((waiter) => waiter.claim)?.claim;
      const { value, error, tookMs, late } = await this.exported.run(
        'edit',
        run.map(({ edit }) => edit),
        party,
        claim && { handles: new Map(), claim },
      );
      if (error === 'superseded') this.onSuperseded();
      for (const [at, waiter] of run.entries()) {
        const attr = value?.[at] ?? 'EIO';
        if (typeof attr === 'string') waiter.reject(new FsError(attr));
        else waiter.resolve({ attr, tookMs, late });
      }
    }
    this.busy = false;
  }

  private takeRun(): Waiting[] {
    let [count, bytes] = [0, 0];
    for (const { edit } of this.waiting) {
      if (count === MAX_EDITS || bytes >= MAX_BYTES) break;
      count++;
      if ('data' in edit) bytes += edit.data.length;
    }
    return this.waiting.splice(0, count);
  }
}
