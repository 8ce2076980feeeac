// This folder owns the devices that may connect, each with a key of its own, and the invitations that make them.
// They are files in one directory, which the server and the `netfs` command share. A file is named ID.STATE and
// never changes, so each step in its life is one rename, which only one process can win.
//
// The trade-off: the keys of revoked devices and spent invitations stay, so that their holders can be told why
// they are refused.
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { z } from 'zod';
import { SYSTEM_SETTINGS } from '../../config/locations';
import { syncDirectory, unlessMissing } from '../../platform/files';
import { keyIdOf } from '../../transport/key-id';

export const INVITATION_MS = 15 * 60_000;
const SPENT_KEPT_MS = 7 * 24 * 60 * 60_000;
const INVITATION_BYTES = 16;
const KEY_BYTES = 32;
const FILE_NAME = /^([0-9a-f]{16})\.(device|revoked|invitation|used)$/;

export const DEVICE_NAME = /^[\p{L}\p{N}_][\p{L}\p{N}_.'@ -]{0,62}$/u;

const stored = z.object({
  format: z.literal('netfs-device-1'),
  /** Null in an invitation that takes the name of the machine which uses it. */
  name: z.string().nullable(),
  key: z.hex(),
  madeAt: z.iso.datetime(),
});
const sighting = z.object({ format: z.literal('netfs-seen-1'), at: z.iso.datetime(), address: z.string() });

export type State = 'device' | 'revoked' | 'invitation' | 'used';
export type Pass = Omit<z.output<typeof stored>, 'format'> & { id: string; state: State };

export const expiryOf = ({ madeAt }: Pass): number => Date.parse(madeAt) + INVITATION_MS;

/** A unit cannot write beside its settings. */
export function deviceDirectoryOf(configFile: string): string {
  const name = basename(configFile, '.toml');
  return dirname(configFile) === SYSTEM_SETTINGS
    ? join('/var/lib/netfs-server/devices', name)
    : join(dirname(configFile), `${name}.devices`);
}

/** Its methods throw the errors of `fs`. */
export class DeviceStore {
  /** By file name. Undefined for one that is damaged, or from a later release. */
  private files = new Map<string, Pass | undefined>();

  constructor(readonly directory: string) {}

  get unreadable(): string[] {
    return [...this.files].flatMap(([name, pass]) => (pass ? [] : join(this.directory, name)));
  }

  /** Oldest first. */
  read(): Pass[] {
    const names = (unlessMissing(() => readdirSync(this.directory)) ?? []).filter((name) =>
      FILE_NAME.test(name),
    );
    this.files = new Map(names.map((name) => [name, this.files.get(name) ?? this.readPass(name)]));
    const passes = [...this.files.values()].filter((pass) => pass !== undefined);
    return passes.sort((a, b) => a.madeAt.localeCompare(b.madeAt));
  }

  /** Returns its secret. An earlier invitation for that name ends. */
  invite(name: string | null): Buffer {
    for (const pass of this.read()) {
      if (pass.state === 'invitation' && name !== null && pass.name === name) this.end(pass);
      const isInvitation = pass.state === 'invitation' || pass.state === 'used';
      if (isInvitation && expiryOf(pass) + SPENT_KEPT_MS < Date.now())
        rmSync(this.pathOf(pass.id, pass.state), { force: true });
    }
    return this.add('invitation', name, INVITATION_BYTES);
  }

  /** Undefined if somebody else has used it first. */
  redeem(invitation: Pass, hostName: string): { name: string; key: Buffer } | undefined {
    const taken = new Set(this.read().flatMap(({ state, name }) => (state === 'device' ? [name] : [])));
    const wanted = invitation.name ?? (DEVICE_NAME.test(hostName) ? hostName : 'device');
    let name = wanted;
    for (let number = 2; taken.has(name); number++) name = `${wanted}-${number}`;
    return this.end(invitation) ? { name, key: this.add('device', name, KEY_BYTES) } : undefined;
  }

  /** Revokes a device, or spends an invitation. False if that has been done already. */
  end({ id, state }: Pass): boolean {
    const rename = (): true => {
      renameSync(this.pathOf(id, state), this.pathOf(id, state === 'device' ? 'revoked' : 'used'));
      syncDirectory(this.directory);
      return true;
    };
    return unlessMissing(rename) ?? false;
  }

  lastSeen({ id }: Pass): { at: string; address: string } | undefined {
    return sighting.safeParse(this.readJson(`${id}.seen`)).data;
  }

  noteSeen(id: string, address: string): void {
    const value: z.output<typeof sighting> = {
      format: 'netfs-seen-1',
      at: new Date().toISOString(),
      address,
    };
    this.write(this.pathOf(id, 'seen'), value, false);
  }

  private add(state: State, name: string | null, keyBytes: number): Buffer {
    const key = randomBytes(keyBytes);
    const madeAt = new Date().toISOString();
    const value: z.output<typeof stored> = {
      format: 'netfs-device-1',
      name,
      key: key.toString('hex'),
      madeAt,
    };
    mkdirSync(this.directory, { recursive: true, mode: 0o700 });
    this.write(this.pathOf(keyIdOf(key), state), value, true);
    syncDirectory(this.directory);
    return key;
  }

  private write(path: string, value: object, flush: boolean): void {
    const draft = `${path}.${randomBytes(4).toString('hex')}.new`;
    writeFileSync(draft, `${JSON.stringify(value)}\n`, { flag: 'wx', mode: 0o600, flush });
    renameSync(draft, path);
  }

  private pathOf(id: string, state: State | 'seen'): string {
    return join(this.directory, `${id}.${state}`);
  }

  private readJson(name: string): unknown {
    try {
      return JSON.parse(readFileSync(join(this.directory, name), 'utf8'));
    } catch {
      return undefined;
    }
  }

  private readPass(fileName: string): Pass | undefined {
    const [, id = '', state] = FILE_NAME.exec(fileName) ?? [];
    const { data } = stored.safeParse(this.readJson(fileName));
    return data && { id, state: state as State, name: data.name, key: data.key, madeAt: data.madeAt };
  }
}
