// What the exported file system asks of a server beyond plain system calls. A disk of its own asks nothing.
// cluster/shared-volume.ts is for one that several servers export.

export interface Volume {
  /** Another server may take a mount over at any time, so every change has to hold the mount's claim. */
  readonly isShared: boolean;
  /** How long after a change has begun the times that it sets may lie. */
  readonly promptMs: number;
  /** Whether clients must not see that name. */
  hides(name: string): boolean;
  /** EPERM if the path has such a name. */
  checkPath(path: string): void;
  /** Throws `JobAborted` unless the file system still honours this worker's locks. */
  checkLocks(): void;
  /** As `checkLocks`, and more thorough: for when an error may only mean that this server is cut off. */
  confirm(mayRenewLocks?: boolean): void;
  /** Makes what was written to the file outlast this machine. */
  publish(fd: number): void;
  /** Forgets what this machine has cached of the file. */
  refresh(fd: number): void;
  /** Makes the volume's copies of a directory agree, after a server has died in the middle of a change there. */
  heal(dir: number): void;
  /** Whoever takes a lock must hear of all that its last holder has changed. */
  onLockTaken(taker: { tellOfMissedChanges(): void }): void;
}

const nothing = (): void => undefined;

export const OWN_DISK: Volume = {
  isShared: false,
  promptMs: 250,
  hides: () => false,
  checkPath: nothing,
  checkLocks: nothing,
  confirm: nothing,
  publish: nothing,
  refresh: nothing,
  heal: nothing,
  onLockTaken: nothing,
};
