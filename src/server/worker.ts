// A worker process: finishes the handshakes that the supervisor hands it, and does its sessions' file work.
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { systemClock } from '../platform/clock';
import { optimiseLater } from '../platform/compiler';
import { dropRoot } from '../platform/credentials';
import { Failure } from '../platform/failure';
import { fromBytes, hasCode } from '../platform/libc';
import type { Log, LogLevel } from '../platform/log';
import { answer } from '../transport/answer';
import { isHangUp } from '../transport/hang-up';
import { HandshakeGate } from '../transport/handshake-gate';
import { KeyMismatch } from '../transport/tls';
import { openSharedState } from './cluster/cluster';
import { checkPeriodically } from './cluster/periodic-checks';
import { Authenticator } from './devices/authenticator';
import { Export, type ExportListener } from './export/export';
import { findRootPath } from './location/root-identity';
import { SessionTable } from './session/session-table';
import { openOwnState } from './state-directories';
import type { FromWorker, ToWorker, WorkerSettings } from './worker-messages';

const SYNC_AT_SHUTDOWN_MS = 2000;

function report(message: FromWorker, then: () => void = () => undefined): void {
  process.send?.(message, then);
}

const logAt = (level: LogLevel) => (message: string) => report({ type: 'log', level, message });
const log: Log = { error: logAt('error'), warn: logAt('warn'), info: logAt('info'), debug: logAt('debug') };

/** process.exit would wait for any thread that is stuck on the disk. */
function exit(): void {
  process.kill(process.pid, 'SIGKILL');
}

class Worker implements ExportListener {
  private readonly sessions: SessionTable;
  private readonly authenticator: Authenticator;
  private readonly gate = new HandshakeGate();
  private readonly lacksLivenessLock: boolean;
  private stopping = false;

  constructor(
    { root, rootIdentity, introduction, readWrite, key, credentials, account }: WorkerSettings,
    route: number,
  ) {
    optimiseLater();
    const isInCluster = introduction.cluster !== '';
    const ownState = isInCluster ? undefined : openOwnState(account);
    const rootPath = findRootPath(root, () => account && dropRoot(account, false));
    // The client's umask is already in the modes that it sends.
    process.umask(0);
    const state = ownState ?? openSharedState(rootPath, readWrite);
    const exported = new Export({ ...state, rootPath, rootIdentity }, readWrite, log, this);
    this.lacksLivenessLock = state.cluster !== undefined && !state.cluster.livenessLock;
    if (ownState) exported.numberDisksBelow(root);
    // A cluster syncs each write, and keeps its names elsewhere too, so the end of this machine loses nothing.
    const bootId = isInCluster && rootIdentity.inode === undefined ? introduction.files : undefined;
    this.sessions = new SessionTable(exported, route, log, bootId);
    if (state.cluster?.livenessLock) void checkPeriodically(this.sessions);
    this.authenticator = new Authenticator(
      key === undefined ? undefined : Buffer.from(key, 'hex'),
      introduction,
      this.sessions,
      report,
    );
    this.authenticator.setCredentials(credentials);
  }

  get ready(): Promise<unknown> {
    return this.sessions.exported.disk.ready;
  }

  onGone(): void {
    if (!this.stopping) report({ type: 'gone' });
    this.stop();
  }

  onLocksLost(): void {
    report({
      type: 'leaving',
      reason: 'it has lost touch with the shared file system, and with that its locks',
    });
    exit();
  }

  handle(message: ToWorker, socket: Socket | undefined): void {
    const { sessions } = this;
    if (message.type === 'connection') {
      report({ type: 'taken' });
      if (this.stopping) socket?.destroy();
      else if (socket) void this.accept(socket, message.address);
    } else if (message.type === 'mode') {
      this.setMode(message.readWrite);
    } else if (message.type === 'credentials') {
      this.authenticator.setCredentials(message.credentials);
    } else if (message.type === 'redeemed') {
      this.authenticator.onRedeemed(message.redemption);
    } else if (message.type === 'expel') {
      for (const session of sessions.all) if (message.addresses.includes(session.address)) session.end();
    } else if (message.type === 'status') {
      report({ type: 'status', sessions: sessions.all.map((session) => session.status()) });
    } else if (message.type === 'disksChanged') {
      for (const session of sessions.all) session.heldFiles.closeAll();
      sessions.exported.changes.resetClients();
    } else if (message.type === 'stop') {
      this.stop();
    }
  }

  private setMode(readWrite: boolean): void {
    const { exported, all } = this.sessions;
    if (readWrite && this.lacksLivenessLock) {
      report({
        type: 'leaving',
        reason: "the cluster's directory has to be made before anything is written",
      });
      return this.stop();
    }
    exported.readWrite = readWrite;
    for (const session of all) session.tellMode();
  }

  private stop(): void {
    if (this.stopping) return;
    this.stopping = true;
    const syncWithin = sleep(SYNC_AT_SHUTDOWN_MS);
    void Promise.all(this.sessions.all.map((session) => session.closeForShutdown(syncWithin))).then(exit);
  }

  private async accept(socket: Socket, address: string): Promise<void> {
    try {
      const host = this.authenticator.hostFor(address, () =>
        this.stopping ? 'the server is stopping' : undefined,
      );
      await this.gate.pass(socket, () => answer(socket, systemClock, host));
    } catch (error) {
      // A client with several addresses dials them all, and stays at one.
      if (isHangUp(error)) return log.debug(`${address} left before its session began`);
      const mismatch =
        "its key differs from the server's: invite that client, or copy the server's key file to it";
      log.warn(`refused ${address}: ${error instanceof KeyMismatch ? mismatch : (error as Error).message}`);
    }
  }
}

let worker: Worker | undefined;

async function start(settings: WorkerSettings, route: number): Promise<void> {
  try {
    worker = new Worker(settings, route);
    await worker.ready;
    report({ type: 'ready' });
  } catch (error) {
    if (error instanceof Failure) return report({ type: 'failed', reason: error.message });
    const root = fromBytes(settings.root);
    const reason = hasCode(error, 'EACCES')
      ? `the server's user may not enter ${root}: change its mode or owner, or set user`
      : `cannot export ${root} (${(error as Error).message}): check that it is a directory`;
    // The supervisor ends this worker once it has the reason.
    report({ type: 'failed', reason });
  }
}

process.on('message', (message: ToWorker, socket) => {
  if (message.type === 'start') void start(message.settings, message.route);
  else worker?.handle(message, socket as Socket | undefined);
});
process.on('disconnect', exit);
process.on('uncaughtException', (error) =>
  report({ type: 'log', level: 'error', message: `a worker failed: ${error.stack}` }, exit),
);
// Ctrl-C and systemd signal the whole group, but the supervisor decides.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => undefined);
// The kernel raises SIGIO if somebody opens a file while `isSoleOpener` holds a lease on it.
process.on('SIGIO', () => undefined);
