// The supervisor's view of one worker, which it replaces when it dies or hangs.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { Failure } from '../platform/failure';
import type { Log } from '../platform/log';
import { LIMITS } from '../protocol/limits';
import type { Devices } from './devices/registry';
import { BACKGROUND_THREADS } from './export/background';
import type { SessionStatus } from './types';
import type { FromWorker, ToWorker, WorkerSettings } from './worker-messages';

const CHECK_INTERVAL_MS = 10_000;
const HUNG_AFTER_CHECKS = 12;
const STATUS_WAIT_MS = 1000;
const STOP_WAIT_MS = 4000;
const RETRY_START_MS = 1000;

export interface WorkerHost {
  readonly log: Log;
  readonly devices: Devices | undefined;
  settings(): WorkerSettings;
  withStartingRights<T>(work: () => T): T;
  onRootGone(): void;
}

export class WorkerProcess {
  private child: ChildProcess | undefined;
  private sessions: SessionStatus[] = [];
  private statusWaiters: (() => void)[] = [];
  /** Sockets on their way to the worker. If it dies first, closing them tells their clients at once. */
  private readonly handed: Socket[] = [];
  private missedChecks = 0;
  private stopped = false;
  private readonly checks = setInterval(() => this.checkAlive(), CHECK_INTERVAL_MS).unref();

  constructor(
    private readonly route: number,
    private readonly host: WorkerHost,
  ) {}

  get pid(): number | undefined {
    return this.child?.pid;
  }

  start(): Promise<void> {
    const env = {
      ...process.env,
      NOTIFY_SOCKET: undefined,
      NODE_EXTRA_CA_CERTS: undefined,
      UV_THREADPOOL_SIZE: String(BACKGROUND_THREADS),
    };
    const child = this.host.withStartingRights(() =>
      fork(join(__dirname, 'worker.js'), { env, stdio: ['ignore', 'ignore', 'inherit', 'ipc'] }),
    );
    this.child = child;
    this.sessions = [];
    this.missedChecks = 0;
    this.send({ type: 'start', settings: this.host.settings(), route: this.route });
    return new Promise((resolve, reject) => {
      let ready = false;
      let reasonToLeave: string | undefined;
      const giveUp = (reason: string): void => {
        reject(new Failure(reason));
        this.kill(child);
      };
      child.on('message', (message: FromWorker) => {
        if (message.type === 'failed') giveUp(message.reason);
        else if (message.type === 'log') this.host.log[message.level](message.message);
        else if (message.type === 'status') this.onStatus(message.sessions);
        else if (message.type === 'taken') this.handed.shift()?.destroy();
        else if (message.type === 'gone') this.onRootGone();
        else if (message.type === 'leaving') reasonToLeave = message.reason;
        else if (message.type === 'redeem') void this.redeem(child, message);
        else if (message.type === 'seen') this.host.devices?.noteSeen(message.id, message.address);
        else {
          ready = true;
          resolve();
        }
      });
      child.on('error', (error) =>
        reject(new Failure(`cannot start a worker (${error.message}): try fewer workers`)),
      );
      child.on('exit', (status, signal) => {
        for (const socket of this.handed.splice(0)) socket.destroy();
        const how = reasonToLeave ?? signal ?? `status ${status}`;
        if (!ready) return reject(new Failure(`a worker ended at its start (${how}): run 'netfs doctor'`));
        if (this.stopped) return;
        this.host.log.error(
          `worker ${child.pid} ended (${how}); starting another, where its clients will reconnect`,
        );
        this.restart();
      });
    });
  }

  send(message: ToWorker): void {
    this.child?.send(message, () => undefined);
  }

  hand(socket: Socket, address: string): void {
    if (!this.child?.connected || socket.destroyed || this.handed.length >= LIMITS.sessions) {
      socket.destroy();
      return;
    }
    this.handed.push(socket);
    this.child.send(
      { type: 'connection', address } satisfies ToWorker,
      socket,
      { keepOpen: true },
      () => undefined,
    );
  }

  /** A busy worker's last known sessions stand in for its answer. */
  async status(): Promise<SessionStatus[]> {
    this.send({ type: 'status' });
    await new Promise<void>((resolve) => {
      const patience = setTimeout(resolve, STATUS_WAIT_MS).unref();
      this.statusWaiters.push(() => {
        clearTimeout(patience);
        resolve();
      });
    });
    return this.sessions;
  }

  async stop(): Promise<void> {
    this.stopped = true;
    clearInterval(this.checks);
    const { child } = this;
    if (!child?.connected) return;
    this.send({ type: 'stop' });
    await once(child, 'exit', { signal: AbortSignal.timeout(STOP_WAIT_MS) }).catch(() => this.kill(child));
  }

  /** The supervisor may have become another account since it started the worker. */
  private kill(child: ChildProcess | undefined): void {
    this.host.withStartingRights(() => child?.kill('SIGKILL'));
  }

  private async redeem(
    child: ChildProcess,
    { id, hostName, address }: Extract<FromWorker, { type: 'redeem' }>,
  ): Promise<void> {
    const redemption = (await this.host.devices?.redeem(id, hostName, address)) ?? {
      refusal: 'it takes no invitations',
    };
    child.send({ type: 'redeemed', redemption } satisfies ToWorker, () => undefined);
  }

  private onRootGone(): void {
    if (!this.stopped) this.host.onRootGone();
  }

  private restart(): void {
    if (this.stopped) return;
    this.start().catch((error: Error) => {
      if (!this.stopped) this.host.log.error(error.message);
      setTimeout(() => this.restart(), RETRY_START_MS);
    });
  }

  private onStatus(sessions: SessionStatus[]): void {
    this.sessions = sessions;
    this.missedChecks = 0;
    for (const resolve of this.statusWaiters.splice(0)) resolve();
  }

  private checkAlive(): void {
    if (++this.missedChecks <= HUNG_AFTER_CHECKS) return this.send({ type: 'status' });
    this.host.log.error(`worker ${this.pid} has not answered for two minutes, so it is killed`);
    this.missedChecks = 0;
    this.kill(this.child);
  }
}
