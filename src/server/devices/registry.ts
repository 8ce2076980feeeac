// The supervisor's view of the devices. It alone reads and writes their files, and workers get the keys from it.
import { isDeepStrictEqual } from 'node:util';
import type { Log } from '../../platform/log';
import type { Redemption } from '../worker-messages';
import { SPENT, refusalOf } from './refusals';
import { DeviceStore, type Credential, damagedLastSeen } from './store';

export interface RegistryHost {
  readonly log: Log;
  withStartingRights<T>(work: () => T): T;
  onChanged(credentials: Credential[]): void;
}

export interface Devices {
  readonly credentials: Credential[];
  readonly ready?: Promise<unknown>;
  /** Whether a refresh can find news only after the directory has changed. */
  readonly isSettled: boolean;
  refresh(): void | Promise<void>;
  redeem(id: string, hostName: string, address: string): Redemption | Promise<Redemption>;
  noteSeen(id: string, address: string): void;
  /** Waits for what is still being stored. */
  finish?(): Promise<void>;
}

export class Registry implements Devices {
  credentials: Credential[] = [];
  private readonly store: DeviceStore;
  /** The problems that have been logged already. */
  private problems = new Set<string>();

  constructor(
    directory: string,
    private readonly host: RegistryHost,
    isInCluster = false,
  ) {
    this.store = new DeviceStore(directory, isInCluster);
  }

  /** No event tells that a fault has passed, or that a suspend or a step of the clock has ended an invitation. */
  get isSettled(): boolean {
    return this.problems.size === 0 && !this.credentials.some(({ lifetime }) => lifetime);
  }

  /** If the directory cannot be read, a revocation may be hidden there, so no device is let in. */
  refresh(): void {
    let credentials: Credential[] = [];
    let problems;
    try {
      credentials = this.host.withStartingRights(() => this.store.read());
      problems = this.store.unreadable.map((entry) => this.store.damageOf(entry).problem);
    } catch (error) {
      problems = [`${this.explain(error)}, so every device is refused: check its owner and mode`];
    }
    try {
      if (credentials.some(({ lifetime }) => lifetime))
        this.host.withStartingRights(() => this.store.retireExpired());
    } catch (error) {
      problems.push(
        `${this.explain(error)} to mark an invitation as expired: check that its disk is writable`,
      );
    }
    for (const problem of problems) if (!this.problems.has(problem)) this.host.log.error(problem);
    this.problems = new Set(problems);
    if (isDeepStrictEqual(credentials, this.credentials)) return;
    this.credentials = credentials;
    this.host.onChanged(credentials);
  }

  redeem(id: string, hostName: string, address: string): Redemption {
    this.refresh();
    const invitation = this.credentials.find((credential) => credential.id === id);
    if (!invitation) return { refusal: SPENT };
    const refusal = refusalOf(invitation, 'join');
    if (refusal) return { refusal };
    try {
      const device = this.host.withStartingRights(() => this.store.redeem(invitation, hostName));
      if (!device) return { refusal: SPENT };
      this.host.log.info(`${address} has joined as the device ${device.name}`);
      return { name: device.name, key: device.key.toString('hex') };
    } catch (error) {
      this.host.log.error(this.explain(error));
      return { refusal: 'the server cannot store the new key: see its log' };
    } finally {
      this.refresh();
    }
  }

  noteSeen(id: string, address: string): void {
    if (!this.credentials.some((credential) => credential.id === id)) return;
    try {
      const kept = this.host.withStartingRights(() => this.store.keepDamagedLastSeen(id));
      if (kept) this.host.log.warn(damagedLastSeen(kept).problem);
      this.host.withStartingRights(() => this.store.noteSeen(id, address));
    } catch (error) {
      this.host.log.debug(this.explain(error));
    }
  }

  private explain(error: unknown): string {
    return `cannot use ${this.store.directory} (${(error as NodeJS.ErrnoException).code})`;
  }
}
