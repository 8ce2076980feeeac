// A worker process: finishes the handshakes that the supervisor hands it, and does its sessions' file work.
import { constants, openSync } from 'node:fs';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { dropRoot } from '../platform/credentials';
import { O_PATH, mayAccess } from '../platform/files';
import { hasCode } from '../platform/libc';
import type { Log, LogLevel } from '../platform/log';
import { answer } from '../transport/answer';
import { HandshakeGate } from '../transport/handshake-gate';
import { KeyMismatch } from '../transport/tls';
import { Export } from './export/export';
import { SessionTable } from './session/session-table';
import type { FromWorker, ToWorker, WorkerSettings } from './worker-messages';

const SYNC_AT_SHUTDOWN_MS = 2000;

const report = (message: FromWorker, then: () => void = () => undefined): void =>
  void process.send?.(message, then);
const logAt = (level: LogLevel) => (message: string) => report({ type: 'log', level, message });
const log: Log = { error: logAt('error'), warn: logAt('warn'), info: logAt('info'), debug: logAt('debug') };

/** process.exit would wait for any thread that is stuck on the disk. */
const exit = (): void => void process.kill(process.pid, 'SIGKILL');

class Worker {
  private readonly sessions: SessionTable;
  private readonly key: Buffer | undefined;
  private readonly gate = new HandshakeGate();
  private stopping = false;

  constructor({ root, readWrite, key, account }: WorkerSettings, route: number) {
    // Opened first, since the account need not be able to search the directories above it.
    const rootFd = openSync(root, O_PATH | constants.O_DIRECTORY);
    if (account) dropRoot(account, false);
    // The client's kernel has applied the caller's umask.
    process.umask(0);
    if (!mayAccess(rootFd, '', constants.X_OK)) throw Object.assign(new Error(), { code: 'EACCES' });
    this.key = key === undefined ? undefined : Buffer.from(key, 'hex');
    this.sessions = new SessionTable(new Export(rootFd, readWrite, log), route, log);
  }

  handle(message: ToWorker, socket: Socket | undefined): void {
    const { sessions } = this;
    if (message.type === 'connection') {
      report({ type: 'taken' });
      if (socket) void this.accept(socket, message.address);
    } else if (message.type === 'mode') {
      sessions.exported.readWrite = message.readWrite;
      for (const session of sessions.all) session.tellMode();
    } else if (message.type === 'expel') {
      for (const session of sessions.all) if (message.addresses.includes(session.address)) session.end();
    } else if (message.type === 'status') {
      report({ type: 'status', sessions: sessions.all.map((session) => session.status()) });
    } else if (message.type === 'stop') {
      this.stopping = true;
      const syncWithin = sleep(SYNC_AT_SHUTDOWN_MS);
      void Promise.all(sessions.all.map((session) => session.closeForShutdown(syncWithin))).then(exit);
    }
  }

  private async accept(socket: Socket, address: string): Promise<void> {
    try {
      await this.gate.pass(socket, () =>
        answer(socket, this.key, (connection, hello) =>
          this.stopping ? 'the server is stopping' : this.sessions.admit(connection, hello, address),
        ),
      );
    } catch (error) {
      const mismatch = "its key differs from the server's: copy the server's key file to that client";
      log.warn(`refused ${address}: ${error instanceof KeyMismatch ? mismatch : (error as Error).message}`);
    }
  }
}

function start(settings: WorkerSettings, route: number): Worker | undefined {
  try {
    const worker = new Worker(settings, route);
    report({ type: 'ready' });
    return worker;
  } catch (error) {
    const reason = hasCode(error, 'EACCES')
      ? `the server's user may not enter ${settings.root}: change its mode or owner, or set user`
      : `cannot export ${settings.root} (${(error as Error).message}): check that it is a directory`;
    // The supervisor ends this worker once it has the reason.
    report({ type: 'failed', reason });
    return undefined;
  }
}

let worker: Worker | undefined;
process.on('message', (message: ToWorker, socket) => {
  if (message.type === 'start') worker = start(message.settings, message.route);
  else worker?.handle(message, socket as Socket | undefined);
});
process.on('disconnect', exit);
process.on('uncaughtException', (error) =>
  report({ type: 'log', level: 'error', message: `a worker failed: ${error.stack}` }, exit),
);
// Ctrl-C and systemd signal the whole group, but the supervisor decides.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => undefined);
