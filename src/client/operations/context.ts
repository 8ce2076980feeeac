// What all operations work with.
import type { Clock } from '../../platform/clock';
import type { Cache, Node } from '../cache/cache';
import type { Changes } from '../changes/changes';
import type { KernelProgress } from '../kernel-cache';
import type { Reads } from '../reads/reads';
import type { Remote } from '../remote/remote';
import type { IdMap } from './id-map';

export interface PinControl {
  /** These two give the pin's id, or throw a Failure. */
  add(dir: Node): Promise<number>;
  remove(id: number): Promise<number>;
  untilDelivered(): Promise<void>;
  /** A program is using the mount. */
  onUsed(): void;
}

export interface Context {
  readonly pins: PinControl;
  readonly cache: Cache;
  readonly remote: Remote;
  readonly reads: Reads;
  readonly changes: Changes;
  readonly ids: IdMap;
  /** The user id of the mount's owner. */
  readonly owner: number;
  readonly drops: KernelProgress;
  readonly clock: Clock;
  /** The kernel checks modes and ACLs before it passes a call on, as it does with `allowOther`. */
  readonly kernelChecksAccess: boolean;
  /** With `containSymlinks`: the mount point, in bytes held one to a character. */
  readonly linksStayIn: string | undefined;
}
