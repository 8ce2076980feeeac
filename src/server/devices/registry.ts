// The supervisor's view of the devices. It alone reads and writes their files, and workers get the keys from it.
import { isDeepStrictEqual } from 'node:util';
import type { Log } from '../../platform/log';
import type { Redemption } from '../worker-messages';
import { SPENT, refusalOf } from './refusals';
import { DeviceStore, type Pass } from './store';

export interface RegistryHost {
  readonly log: Log;
  withStartingRights<T>(work: () => T): T;
  onChanged(passes: Pass[]): void;
}

export interface Devices {
  readonly passes: Pass[];
  readonly ready?: Promise<unknown>;
  refresh(): void | Promise<void>;
  redeem(id: string, hostName: string, address: string): Redemption | Promise<Redemption>;
  noteSeen(id: string, address: string): void;
}

export class Registry implements Devices {
  passes: Pass[] = [];
  private readonly store: DeviceStore;
  private problem: string | undefined;

  constructor(
    directory: string,
    private readonly host: RegistryHost,
  ) {
    this.store = new DeviceStore(directory);
  }

  /** If the directory cannot be read, a revocation may be hidden there, so no device is let in. */
  refresh(): void {
    let passes: Pass[] = [];
    let problem;
    try {
      passes = this.host.withStartingRights(() => this.store.read());
      const [unreadable] = this.store.unreadable;
      if (unreadable) problem = `cannot read ${unreadable}, so that device is refused: invite it again`;
    } catch (error) {
      problem = `${this.explain(error)}, so every device is refused: check its owner and mode`;
    }
    if (problem && problem !== this.problem) this.host.log.error(problem);
    this.problem = problem;
    if (isDeepStrictEqual(passes, this.passes)) return;
    this.passes = passes;
    this.host.onChanged(passes);
  }

  redeem(id: string, hostName: string, address: string): Redemption {
    this.refresh();
    const invitation = this.passes.find((pass) => pass.id === id);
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
    if (!this.passes.some((pass) => pass.id === id)) return;
    try {
      this.host.withStartingRights(() => this.store.noteSeen(id, address));
    } catch (error) {
      this.host.log.debug(this.explain(error));
    }
  }

  private explain(error: unknown): string {
    return `cannot use ${this.store.directory} (${(error as NodeJS.ErrnoException).code})`;
  }
}
