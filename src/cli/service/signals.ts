import { closeSync } from 'node:fs';
import { isatty } from 'node:tty';

/** Takes the signals from the first moment, so that none is lost while a command starts. */
export class Signals {
  private readonly stopController = new AbortController();
  private reload: (() => void) | undefined;
  private isReloadPending = false;

  readonly stop = this.stopController.signal;
  /** Settles at the first request to stop. */
  readonly stopped = new Promise<void>((resolve) => this.stop.addEventListener('abort', () => resolve()));

  /** SIGHUP asks for a reload, unless `hangUpStops` or the terminal has really gone. */
  constructor({ hangUpStops }: { hangUpStops: boolean }) {
    const terminals = [0, 1, 2].filter((fd) => isatty(fd));
    const lostTerminals = () => terminals.filter((fd) => !isatty(fd));
    // At its exit Node restores each terminal's modes, and aborts if the terminal has gone.
    process.on('exit', () => lostTerminals().forEach((fd) => closeSync(fd)));
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => this.stopController.abort());
    process.on('SIGHUP', () => {
      if (hangUpStops || lostTerminals().includes(2)) this.stopController.abort();
      else if (!this.reload) this.isReloadPending = true;
      else if (!this.stop.aborted) this.reload();
    });
  }

  onReload(reload: () => void): void {
    this.reload = reload;
    if (this.isReloadPending) reload();
  }
}
