import type { Log } from './log';
import type { Logger } from './logger';
import { printable } from './printable';

type Notify = (state: string) => void;

const MORE_TIME_MS = 10_000;
/** The status line follows what is logged this soon, and any other change after the longer time. */
const STATUS_AFTER_NEWS_MS = 1000;
const STATUS_INTERVAL_MS = 10_000;

function loadNotify(warn: Log['warn']): Notify {
  try {
    return (require('sd-notify') as { sendState: Notify }).sendState;
  } catch {
    // sd-notify is compiled for one major version of Node, and a system upgrade must not stop the units.
    warn('sd-notify does not load in this Node, so libsystemd is called directly. Install NetFS again');
    const libsystemd = (require('koffi') as typeof import('koffi')).load('libsystemd.so.0');
    const sdNotify = libsystemd.func('int sd_notify(int, const char *)');
    return (state) => {
      sdNotify(0, state);
    };
  }
}

/** For a process that is about to end. `systemctl status` and `netfs status` show it afterwards. */
export function tellSystemdOfFailure(cause: string): void {
  if (process.env.NOTIFY_SOCKET) loadNotify(() => undefined)(`STATUS=failed: ${printable(cause)}`);
}

/** Keeps systemd informed about a `Type=notify` service. Does nothing elsewhere. */
export class ServiceManager {
  private readonly notify: Notify | undefined;
  private nextReport: NodeJS.Timeout | undefined;
  private hasNews = false;
  private isStopping = false;
  private isReady = false;
  private describe: () => string | Promise<string> = () => '';

  constructor(private readonly log: Logger) {
    if (process.env.NOTIFY_SOCKET) this.notify = loadNotify(log.warn);
  }

  setStatus(text: string): void {
    this.notify?.(`STATUS=${printable(text)}`);
  }

  /**
   * Reports readiness, then keeps the status line current. The watchdog is fed only when `describe`
   * answers, so it starves if that hangs or the event loop does. A second call only replaces `describe`.
   */
  async ready(describe: () => string | Promise<string>): Promise<void> {
    const { isReady } = this;
    this.isReady = true;
    this.describe = describe;
    if (!this.notify) return;
    if (isReady) return this.setStatus(await describe());
    this.log.onNews(() => this.onNews());
    await this.report();
    this.notify('READY=1');
  }

  /** For as long as `isAtWork`, systemd waits beyond its own time limit. */
  stopping(isAtWork = (): boolean => false): void {
    this.isStopping = true;
    clearTimeout(this.nextReport);
    this.notify?.('STOPPING=1\nSTATUS=stopping');
    const askForTime = (): void => {
      if (isAtWork()) this.notify?.(`EXTEND_TIMEOUT_USEC=${MORE_TIME_MS * 1000}`);
    };
    setInterval(askForTime, MORE_TIME_MS / 10).unref();
  }

  private onNews(): void {
    if (this.hasNews) return;
    this.hasNews = true;
    // A report that is under way plans the next one itself.
    if (this.nextReport) this.planReport();
  }

  private planReport(): void {
    clearTimeout(this.nextReport);
    if (this.isStopping) return;
    const watchdogMs = Number(process.env.WATCHDOG_USEC) / 1000 || Infinity;
    const waitMs = Math.min(this.hasNews ? STATUS_AFTER_NEWS_MS : STATUS_INTERVAL_MS, watchdogMs / 4);
    this.nextReport = setTimeout(() => void this.report(), waitMs).unref();
  }

  private async report(): Promise<void> {
    this.nextReport = undefined;
    this.hasNews = false;
    try {
      const text = await this.describe();
      if (!this.isStopping) this.notify?.(`STATUS=${printable(text)}\nWATCHDOG=1`);
    } catch (error) {
      this.log.warn(`cannot tell systemd the status: ${String(error)}`);
    }
    this.planReport();
  }
}
