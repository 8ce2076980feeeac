// Tells the mount's owner of conflicts on the desktop, if there is one. It is a courtesy, so every failure is silent.
import { spawn } from 'node:child_process';
import { access } from 'node:fs/promises';
import type { Clock, Timer } from '../platform/clock';
import { printable } from '../platform/printable';
import type { Owner } from '../protocol/structs';

/** A burst has ended after this long without a conflict. One that goes on is told of after `LONGEST_MS`. */
const QUIET_MS = 1500;
const LONGEST_MS = 60_000;
const PATIENCE_MS = 10_000;
const NAMED = 3;
const SYSTEM_PATH = '/usr/bin:/bin';
const SERVICE = 'org.freedesktop.Notifications';
const OBJECT = '/org/freedesktop/Notifications';
const ICON = 'dialog-warning';

const withoutMarkup = (text: string): string =>
  printable(text).replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');

/** gdbus reads each argument as a GVariant. */
const variantOf = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;

function commandsFor(summary: string, body: string): string[][] {
  const texts = [ICON, summary, body];
  const call = ['call', '--session', `--dest=${SERVICE}`, `--object-path=${OBJECT}`];
  return [
    // notify-send reads backslashes in the body as escapes.
    ['notify-send', '--app-name=NetFS', `--icon=${ICON}`, '--', summary, body.replaceAll('\\', '\\\\')],
    [
      'gdbus',
      ...call,
      `--method=${SERVICE}.Notify`,
      '--',
      "'NetFS'",
      'uint32 0',
      ...texts.map(variantOf),
      '@as []',
      '@a{sv} {}',
      'int32 -1',
    ],
    [
      'busctl',
      '--user',
      '--',
      'call',
      SERVICE,
      OBJECT,
      SERVICE,
      'Notify',
      'susssasa{sv}i',
      'NetFS',
      '0',
      ...texts,
      '0',
      '0',
      '-1',
    ],
  ];
}

export class Desktop {
  private count = 0;
  private names: string[] = [];
  private startedAt = 0;
  private timer: Timer | undefined;
  private readonly isForAnother: boolean;

  constructor(
    private readonly mountPoint: string,
    private readonly account: Owner,
    private readonly clock: Clock,
  ) {
    this.isForAnother = process.geteuid?.() === 0 && account.uid !== 0;
  }

  onConflict(path: string): void {
    const { clock } = this;
    if (this.count++ === 0) this.startedAt = clock.now();
    if (this.names.length < NAMED) this.names.push(path || '.');
    if (clock.now() - this.startedAt > LONGEST_MS) return;
    this.timer?.close();
    this.timer = clock.setTimeout(() => void this.tell().catch(() => undefined), QUIET_MS);
    this.timer.unref();
  }

  private async tell(): Promise<void> {
    const { count, names } = this;
    [this.count, this.names] = [0, []];
    const bus = await this.findBus();
    if (bus === undefined) return;
    const summary = `NetFS: ${count} ${count === 1 ? 'conflict' : 'conflicts'}`;
    const more = count > names.length ? ` and ${count - names.length} more` : '';
    const body = `The server of ${this.mountPoint} did not take your changes to ${names.join(', ')}${more}. Run netfs conflicts`;
    for (const command of commandsFor(summary, withoutMarkup(body))) if (await this.run(command, bus)) return;
  }

  /** Root's environment is unlikely to name another account's bus. */
  private async findBus(): Promise<string | undefined> {
    const given = process.env.DBUS_SESSION_BUS_ADDRESS || undefined;
    if (given === 'disabled:') return undefined;
    if (given !== undefined && !this.isForAnother) return given;
    const path = `/run/user/${this.account.uid}/bus`;
    return access(path).then(
      () => `unix:path=${path}`,
      () => given,
    );
  }

  /** Resolves with false if the next program should be tried. */
  private run(command: string[], bus: string): Promise<boolean> {
    const { uid, gid } = this.account;
    const PATH = this.isForAnother ? SYSTEM_PATH : (process.env.PATH ?? SYSTEM_PATH);
    const env = { PATH, DBUS_SESSION_BUS_ADDRESS: bus, LC_ALL: 'C.UTF-8' };
    // spawn would wait for the search of the PATH, which may lead into the mount. So the child searches.
    const child = spawn('/usr/bin/env', command, {
      stdio: 'ignore',
      cwd: '/',
      env,
      ...(this.isForAnother && { uid, gid }),
    });
    child.unref();
    const limit = this.clock.setTimeout(() => child.kill('SIGKILL'), PATIENCE_MS);
    limit.unref();
    return new Promise<boolean>((resolve) => {
      child
        .on('error', () => resolve(false))
        .on('exit', (status) => resolve(status === 0 || status === null));
    }).finally(() => limit.close());
  }
}
