// This folder owns the life of a lasting process: going to the background, signals and reloads.
//
// The trade-off: a reload applies only what can change under open files. The rest waits for a restart.
import { isDeepStrictEqual } from 'node:util';
import type { SettingSources } from '../../config/load';
import type { LogLevel } from '../../platform/log';
import type { Logger } from '../../platform/logger';
import { RELEASE } from '../../platform/release';
import { explain } from '../run';
import type { ProcessReport } from '../status/reports';

interface CommonSettings {
  readWrite: boolean;
  logLevel: LogLevel;
}

interface Reading<S> {
  settings: S;
  isKeyChanged: boolean;
}

export interface ReloadTarget<S> {
  /** Reads the settings again, and says whether the key file now holds another key. */
  read(): Reading<S> | Promise<Reading<S>>;
  /** Applies what it can, or throws and applies nothing. Returns the keys now in force. */
  apply(settings: S): (keyof S)[];
}

/** Applies a changed settings file to a running process, and tells what came of it. */
export class Reloader<S extends CommonSettings> {
  private reloads = 0;
  private reloadError: string | null = null;
  private needsRestart: string[] = [];
  private lastReload = Promise.resolve();

  constructor(
    private readonly sources: SettingSources,
    private inForce: S,
    private readonly target: ReloadTarget<S>,
    private readonly log: Logger,
  ) {}

  report(): ProcessReport {
    const { reloads, reloadError, needsRestart } = this;
    return {
      pid: process.pid,
      release: RELEASE,
      configFile: this.sources.file ?? null,
      reloads,
      reloadError,
      needsRestart,
      setByFlags: Object.keys(this.sources.flags),
    };
  }

  /** One at a time, so that an older reading never wins. */
  reload(): void {
    this.lastReload = this.lastReload.then(() => this.reloadNow());
  }

  private async reloadNow(): Promise<void> {
    if (this.sources.file === undefined) {
      this.log.warn('nothing to reload: start with --config=FILE to change settings while running');
      return;
    }
    try {
      await this.applyFile(this.sources.file);
      this.reloadError = null;
    } catch (error) {
      this.reloadError = explain(error);
      this.log.error(`reload failed, so the old settings stay: ${this.reloadError}`);
    }
    this.reloads++;
  }

  private async applyFile(file: string): Promise<void> {
    const { settings, isKeyChanged } = await this.target.read();
    const liveKeys = new Set([...this.target.apply(settings), 'logLevel']);
    this.log.setLevel(settings.logLevel);

    const keys = Object.keys({ ...this.inForce, ...settings }) as (keyof S & string)[];
    const changed = keys.filter((key) => !isDeepStrictEqual(this.inForce[key], settings[key]));
    const applied = changed.filter((key) => liveKeys.has(key));
    for (const key of applied) this.inForce = { ...this.inForce, [key]: settings[key] };

    const changes = applied.map((key) => `${key} = ${JSON.stringify(settings[key]) ?? 'its default'}`);
    this.log.info(`reloaded ${file}: ${changes.join(', ') || 'no change to apply'}`);
    const waiting: string[] = changed.filter((key) => !liveKeys.has(key));
    if (isKeyChanged && !waiting.includes('keyFile')) waiting.push('the key');
    this.needsRestart = waiting;
    for (const name of waiting) this.log.warn(`${name} has changed, and needs a restart to take effect`);
    if ('readWrite' in this.sources.flags) {
      this.log.warn(`readWrite stays ${settings.readWrite}: the command line wins over the file`);
    }
  }
}
