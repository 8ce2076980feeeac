// This folder owns the devices that may connect, each with a key of its own, and the invitations that make them.
// They are files in one directory, which the server and the `netfs` command share. A file is named ID.STATE and
// never changes, so each step in its life is one rename, which only one process can win.
//
// The trade-off: the keys of revoked devices and spent invitations stay, so that their holders can be told why
// they are refused.
import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { SYSTEM_SETTINGS } from '../../config/locations';
import { makeDirectories, removeFile, renameFile, replaceFile, syncDirectory } from '../../platform/durable';
import { unlessMissing } from '../../platform/files';
import { keyIdOf } from '../../transport/key-id';
import { type LastSeen, lineOf, readLastSeen, readStoredKey } from './formats';
import { type Lifetime, lifetimeOf, msLeftOf, stampNow } from './lifetime';

const SPENT_KEPT_MS = 7 * 24 * 60 * 60_000;
const INVITATION_BYTES = 16;
const KEY_BYTES = 32;

/** A backup or a cluster's healing can bring a file's old name back. The first of these that exists counts. */
const STATES = ['revoked', 'used', 'expired', 'device', 'invitation'] as const;
const FILE_NAME = new RegExp(`^([0-9a-f]{16})\\.(${STATES.join('|')})$`);
const DAMAGED_LAST_SEEN = 'seen-damaged';

export const DEVICE_NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.'@ -]{0,62}$/u;

export type State = (typeof STATES)[number];

export interface Entry {
  id: string;
  state: State;
}

export interface Credential extends Entry {
  /** Null in an invitation that takes the name of the machine which uses it. */
  name: string | null;
  key: string;
  madeAt: string;
  /** Set only for an open invitation. */
  lifetime: Lifetime | undefined;
}

export interface Damage {
  file: string;
  /** One line with the cause and the cure. */
  problem: string;
  /** Whether a device or an invitation has stopped working. */
  locksOut: boolean;
}

export const isOpen = ({ state }: Entry): boolean => state === 'device' || state === 'invitation';

/** A systemd unit cannot write beside its settings, so its devices are under /var/lib. */
export function deviceDirectoryOf(configFile: string): string {
  const name = basename(configFile, '.toml');
  return dirname(configFile) === SYSTEM_SETTINGS
    ? join('/var/lib/netfs-server/devices', name)
    : join(dirname(configFile), `${name}.devices`);
}

function entriesAmong(names: string[]): Entry[] {
  const all = names.flatMap((name) => {
    const [, id, state] = FILE_NAME.exec(name) ?? [];
    return id ? { id, state: state as State } : [];
  });
  all.sort((a, b) => STATES.indexOf(b.state) - STATES.indexOf(a.state));
  return [...new Map(all.map((entry) => [entry.id, entry])).values()];
}

export const damagedLastSeen = (file: string): Damage => ({
  file,
  problem: `${file} is damaged. It only told when a device was last seen: remove it`,
  locksOut: false,
});

/** The warning for an export that has devices but no key, as when `keyFile` was lost from the settings. */
export const devicesWithoutKey = (directory: string): string =>
  `this export has had devices, but has no key now, so every allowed address gets in, even that of a revoked device. Set keyFile again, or remove ${directory}`;

/** Its methods throw the errors of `fs`. */
export class DeviceStore {
  /** The files that the last `read` could make nothing of. They let nobody in. */
  unreadable: Entry[] = [];
  /** By id. */
  private credentials = new Map<string, Credential>();

  constructor(
    readonly directory: string,
    private readonly isInCluster = false,
  ) {}

  /** Oldest first. */
  read(): Credential[] {
    const earlier = this.credentials;
    const entries = entriesAmong(this.fileNames());
    this.credentials = new Map();
    this.unreadable = [];
    for (const entry of entries) {
      const known = earlier.get(entry.id);
      // A file that has just been renamed shows up in the next reading.
      unlessMissing(() => {
        const credential = known?.state === entry.state ? known : this.readCredential(entry);
        if (credential) this.credentials.set(entry.id, credential);
        else this.unreadable.push(entry);
      });
    }
    return [...this.credentials.values()].sort((a, b) => a.madeAt.localeCompare(b.madeAt));
  }

  damageOf(entry: Entry): Damage {
    const file = this.pathOf(entry.id, entry.state);
    const cure = isOpen(entry)
      ? `Its holder cannot count on getting in: run 'netfs revoke ${entry.id}', and invite that device again`
      : 'Its holder stays shut out, and you may remove it';
    const problem = `${file} is damaged, unreadable or from a later release. ${cure}`;
    return { file, problem, locksOut: isOpen(entry) };
  }

  /** Reads every file, also those that a running server has no use for. */
  findDamage(): Damage[] {
    this.read();
    const isDamaged = (path: string): boolean =>
      path.endsWith(`.${DAMAGED_LAST_SEEN}`) || (path.endsWith('.seen') && this.isDamagedLastSeen(path));
    const paths = this.fileNames().map((name) => join(this.directory, name));
    return [
      ...this.unreadable.map((entry) => this.damageOf(entry)),
      ...paths.filter(isDamaged).map(damagedLastSeen),
    ];
  }

  /** Makes an invitation and returns its secret. An earlier invitation for that name ends. */
  invite(name: string | null): Buffer {
    for (const credential of this.read()) {
      if (credential.state === 'invitation' && name !== null && credential.name === name)
        this.end(credential);
      const isSpent =
        credential.state !== 'device' &&
        credential.state !== 'revoked' &&
        msLeftOf(credential.lifetime) === 0;
      if (isSpent && Date.parse(credential.madeAt) + SPENT_KEPT_MS < Date.now())
        this.forgetInvitation(credential);
    }
    return this.add('invitation', name, INVITATION_BYTES);
  }

  /** Undefined if somebody else has used the invitation first. */
  redeem(invitation: Credential, hostName: string): { name: string; key: Buffer } | undefined {
    const taken = new Set(this.read().flatMap(({ state, name }) => (state === 'device' ? [name] : [])));
    const wanted = invitation.name ?? (DEVICE_NAME.test(hostName) ? hostName : 'device');
    let name = wanted;
    for (let number = 2; taken.has(name); number++) name = `${wanted}-${number}`;
    return this.end(invitation) ? { name, key: this.add('device', name, KEY_BYTES) } : undefined;
  }

  /** Revokes a device, or spends an invitation. False if that has been done already. */
  end(entry: Entry): boolean {
    return this.move(entry, entry.state === 'device' ? 'revoked' : 'used');
  }

  /** Ends the invitations of the last `read` whose time is over, so that no clock can bring them back. */
  retireExpired(): void {
    for (const credential of this.credentials.values())
      if (credential.lifetime?.isFinal && msLeftOf(credential.lifetime) === 0)
        this.move(credential, 'expired');
  }

  /** Syncs the directory, in case an interrupted command left a rename unsynced. */
  sync(): void {
    unlessMissing(() => syncDirectory(this.directory));
  }

  lastSeen({ id }: Credential): LastSeen | undefined {
    return unlessMissing(() => readLastSeen(this.pathOf(id, 'seen')));
  }

  /** Moves a damaged last-seen file aside, and returns its new path. */
  keepDamagedLastSeen(id: string): string | undefined {
    const [path, kept] = [this.pathOf(id, 'seen'), this.pathOf(id, DAMAGED_LAST_SEEN)];
    if (!this.isDamagedLastSeen(path)) return undefined;
    renameFile(path, kept);
    return kept;
  }

  noteSeen(id: string, address: string): void {
    const line = lineOf({ format: 'netfs-seen-1', at: new Date().toISOString(), address });
    replaceFile(this.pathOf(id, 'seen'), line, 0o600);
  }

  private add(state: State, name: string | null, keyBytes: number): Buffer {
    const key = randomBytes(keyBytes);
    const line = lineOf({ format: 'netfs-device-1', name, key: key.toString('hex'), ...stampNow() });
    makeDirectories(this.directory, 0o700);
    replaceFile(this.pathOf(keyIdOf(key), state), line, 0o600);
    return key;
  }

  private move({ id, state }: Entry, next: State): boolean {
    const rename = (): true => {
      renameFile(this.pathOf(id, state), this.pathOf(id, next));
      return true;
    };
    return unlessMissing(rename) ?? false;
  }

  /** Removes the `invitation` name first: if a backup had restored it, it would count again. */
  private forgetInvitation({ id, state }: Entry): void {
    removeFile(this.pathOf(id, 'invitation'));
    removeFile(this.pathOf(id, state));
  }

  private fileNames(): string[] {
    return unlessMissing(() => readdirSync(this.directory)) ?? [];
  }

  private pathOf(id: string, ending: State | 'seen' | typeof DAMAGED_LAST_SEEN): string {
    return join(this.directory, `${id}.${ending}`);
  }

  private isDamagedLastSeen(path: string): boolean {
    return unlessMissing(() => readLastSeen(path) === undefined) ?? false;
  }

  private readCredential({ id, state }: Entry): Credential | undefined {
    const stored = readStoredKey(this.pathOf(id, state), id);
    if (!stored) return undefined;
    const { name, key, madeAt } = stored;
    const lifetime = state === 'invitation' ? lifetimeOf(stored, this.isInCluster) : undefined;
    return { id, state, name, key, madeAt, lifetime };
  }
}
