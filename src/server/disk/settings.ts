// What a worker gives its disk threads at their start.
import type { Seat } from '../cluster/seat';
import type { Landmark, Route } from '../location/landmark';

/** The directories for what outlasts a worker. Where one is missing, clients do without its feature. */
export interface StateFiles {
  journalLedgersFd?: number | undefined;
  mountLedgersFd?: number | undefined;
  /** For the numbers of the disks below the export. */
  disksFd?: number | undefined;
  /** Set in a cluster. A read-only server may have no seat. */
  cluster?: { seat: Seat | undefined };
}

export interface DiskSettings extends StateFiles {
  route: Route;
  landmark: Landmark;
  inotifyFd: number | undefined;
}
