// The servers of a cluster may keep their devices on the shared file system, which can hang. There the registry
// runs on a thread of its own, so that the supervisor goes on answering.
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';
import { asRoot, isRoot } from '../../platform/credentials';
import type { LogLevel } from '../../platform/log';
import { exitWithoutThreads } from '../../platform/process';
import type { Redemption } from '../worker-messages';
import { type Devices, Registry, type RegistryHost } from './registry';
import type { Credential } from './store';

/** If a refresh takes longer, a connection is judged by the devices that were read last. */
const REFRESH_WAIT_MS = 500;
/** A server that is told to stop must end even if that file system hangs. */
const FINISH_WAIT_MS = 4000;

type Question =
  | { type: 'refresh' }
  | { type: 'redeem'; id: string; hostName: string; address: string }
  | { type: 'seen'; id: string; address: string };

type News =
  | { type: 'answer'; redemption: Redemption | undefined }
  | { type: 'credentials'; credentials: Credential[] }
  | { type: 'log'; level: LogLevel; message: string };

interface Setup {
  deviceDirectory: string;
  startedAsRoot: boolean;
}

export class SharedRegistry implements Devices {
  credentials: Credential[] = [];
  /** Settles once the thread has loaded its code, which may be out of reach when root has been dropped. */
  readonly ready: Promise<unknown>;
  /** Another server's changes raise no event here. */
  readonly isSettled = false;
  private readonly thread: Worker;
  /** The thread answers in order. */
  private readonly waiting: ((redemption: Redemption | undefined) => void)[] = [];
  private refreshing: Promise<unknown> | undefined;

  constructor(deviceDirectory: string, host: RegistryHost) {
    const setup: Setup = { deviceDirectory, startedAsRoot: isRoot() };
    this.thread = new Worker(__filename, {
      workerData: setup,
      resourceLimits: { maxYoungGenerationSizeMb: 3 },
    });
    this.thread.on('message', (news: News) => {
      if (news.type === 'answer') this.waiting.shift()?.(news.redemption);
      else if (news.type === 'credentials') host.onChanged((this.credentials = news.credentials));
      else host.log[news.level](news.message);
    });
    process.on('exit', (status) => this.waiting.length > 0 && exitWithoutThreads(status));
    this.ready = this.ask({ type: 'refresh' });
  }

  async refresh(): Promise<void> {
    this.refreshing ??= Promise.race([
      this.ask({ type: 'refresh' }).then(() => (this.refreshing = undefined)),
      sleep(REFRESH_WAIT_MS, undefined, { ref: false }),
    ]);
    await this.refreshing;
  }

  redeem(id: string, hostName: string, address: string): Promise<Redemption> {
    return this.ask({ type: 'redeem', id, hostName, address }) as Promise<Redemption>;
  }

  noteSeen(id: string, address: string): void {
    void this.ask({ type: 'seen', id, address });
  }

  async finish(): Promise<void> {
    await Promise.race([this.ask({ type: 'refresh' }), sleep(FINISH_WAIT_MS, undefined, { ref: false })]);
  }

  private ask(question: Question): Promise<Redemption | undefined> {
    this.thread.postMessage(question);
    return new Promise((resolve) => this.waiting.push(resolve));
  }
}

function serveOnThread({ deviceDirectory, startedAsRoot }: Setup): void {
  const tell = (news: News): void => parentPort?.postMessage(news);
  const logAt = (level: LogLevel) => (message: string) => tell({ type: 'log', level, message });
  const host: RegistryHost = {
    log: { error: logAt('error'), warn: logAt('warn'), info: logAt('info'), debug: logAt('debug') },
    withStartingRights: (work) => (startedAsRoot ? asRoot(work) : work()),
    onChanged: (credentials) => tell({ type: 'credentials', credentials }),
  };
  const registry = new Registry(deviceDirectory, host, true);
  parentPort?.on('message', (question: Question) => {
    let redemption;
    if (question.type === 'redeem')
      redemption = registry.redeem(question.id, question.hostName, question.address);
    else if (question.type === 'seen') registry.noteSeen(question.id, question.address);
    else registry.refresh();
    tell({ type: 'answer', redemption });
  });
}

if (!isMainThread) serveOnThread(workerData as Setup);
