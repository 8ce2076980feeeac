// This folder owns the devices that may connect, each with a key of its own, and the invitations that make them.
// They are files in one directory, which the server and the `netfs` command share. A file is named ID.STATE and
// never changes, so each step in its life is one rename, which only one process can win. A restricted device's file
// is ID.device-REVISION. So new rights are a new name, and a running server of an older release sees the device go.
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
import { type LastSeen, lineOfKey, lineOfLastSeen, readLastSeen, readStoredKey } from './formats';
import { type Lifetime, lifetimeOf, msLeftOf, stampNow } from './lifetime';
import { ALL_RIGHTS, type Rights, isRestricted } from './rights';

const SPENT_KEPT_MS = 7 * 24 * 60 * 60_000;
const INVITATION_BYTES = 16;
const KEY_BYTES = 32;

/** A backup or a cluster's healing can bring a file's old name back. The first of these that exists counts. */
const STATES = ['revoked', 'used', 'expired', 'device', 'invitation'] as const;
const FILE_NAME = new RegExp(`^([0-9a-f]{16})\\.(${STATES.join('|')})(?:(?<=device)-([1-9]\\d{0,14}))?$`);
const DAMAGED_LAST_SEEN = 'seen-damaged';

export const DEVICE_NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.'@ -]{0,62}$/u;

export type State = (typeof STATES)[number];

export interface Entry {
  id: string;
  state: State;
  /** Of several files for one device, the highest counts. 0 is no part of the name. */
  revision: number;
}

export interface Credential extends Entry {
  /** Null in an invitation that takes the name of the machine which uses it. */
  name: string | null;
  key: string;
  madeAt: string;
  rights: Rights;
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

const allEntriesAmong = (names: string[]): Entry[] =>
  names.flatMap((name) => {
    const [, id, state, revision = 0] = FILE_NAME.exec(name) ?? [];
    return id ? { id, state: state as State, revision: Number(revision) } : [];
  });

/** The one that counts for each id. */
function entriesAmong(names: string[]): Entry[] {
  const all = allEntriesAmong(names);
  all.sort((a, b) => STATES.indexOf(b.state) - STATES.indexOf(a.state) || a.revision - b.revision);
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
        const isKnown = known?.state === entry.state && known.revision === entry.revision;
        const credential = isKnown ? known : this.readCredential(entry);
        if (credential) this.credentials.set(entry.id, credential);
        else this.unreadable.push(entry);
      });
    }
    return [...this.credentials.values()].sort((a, b) => a.madeAt.localeCompare(b.madeAt));
  }

  damageOf(entry: Entry): Damage {
    const file = this.fileOf(entry);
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
  invite(name: string | null, rights = ALL_RIGHTS): Buffer {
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
    return this.add('invitation', name, rights, INVITATION_BYTES);
  }

  /** Undefined if somebody else has used the invitation first. */
  redeem(invitation: Credential, hostName: string): { name: string; key: Buffer } | undefined {
    const taken = new Set(this.read().flatMap(({ state, name }) => (state === 'device' ? [name] : [])));
    const wanted = invitation.name ?? (DEVICE_NAME.test(hostName) ? hostName : 'device');
    let name = wanted;
    for (let number = 2; taken.has(name); number++) name = `${wanted}-${number}`;
    return this.end(invitation)
      ? { name, key: this.add('device', name, invitation.rights, KEY_BYTES) }
      : undefined;
  }

  /** The new file comes first, so that the device is never without one. A revocation meanwhile counts above both. */
  grant(device: Credential, rights: Rights): void {
    const { id, name, key, madeAt } = device;
    // By the clock, so that a name is not used again after the rights have been lifted.
    const revision = isRestricted(rights) ? Math.max(Date.now(), device.revision + 1) : 0;
    replaceFile(
      this.fileOf({ id, state: 'device', revision }),
      lineOfKey({ name, key, madeAt, rights }),
      0o600,
    );
    for (const entry of allEntriesAmong(this.fileNames())) {
      const isOutdated = entry.revision !== revision && entry.revision <= Math.max(revision, device.revision);
      if (entry.id === id && entry.state === 'device' && isOutdated) removeFile(this.fileOf(entry));
    }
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
    replaceFile(this.pathOf(id, 'seen'), lineOfLastSeen(address), 0o600);
  }

  private add(state: State, name: string | null, rights: Rights, keyBytes: number): Buffer {
    const key = randomBytes(keyBytes);
    const line = lineOfKey({ name, key: key.toString('hex'), ...stampNow(), rights });
    const revision = state === 'device' && isRestricted(rights) ? 1 : 0;
    makeDirectories(this.directory, 0o700);
    replaceFile(this.fileOf({ id: keyIdOf(key), state, revision }), line, 0o600);
    return key;
  }

  private move(entry: Entry, next: State): boolean {
    const rename = (): true => {
      renameFile(this.fileOf(entry), this.pathOf(entry.id, next));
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

  private fileOf({ id, state, revision }: Entry): string {
    return this.pathOf(id, state) + (revision === 0 ? '' : `-${revision}`);
  }

  private pathOf(id: string, ending: State | 'seen' | typeof DAMAGED_LAST_SEEN): string {
    return join(this.directory, `${id}.${ending}`);
  }

  private isDamagedLastSeen(path: string): boolean {
    return unlessMissing(() => readLastSeen(path) === undefined) ?? false;
  }

  private readCredential(entry: Entry): Credential | undefined {
    const stored = readStoredKey(this.fileOf(entry), entry.id);
    if (!stored) return undefined;
    const { name, key, madeAt, rights } = stored;
    const lifetime = entry.state === 'invitation' ? lifetimeOf(stored, this.isInCluster) : undefined;
    return { ...entry, name, key, madeAt, rights, lifetime };
  }
}
