// Accepts connections and hands each to a worker. It reads only their greeting, and does no file work.
import { type Stats, realpathSync, statSync } from 'node:fs';
import type { AddressInfo, Server, Socket } from 'node:net';
import { type Account, callerAccount, findAccount } from '../platform/accounts';
import { asRoot, dropRoot, isRoot } from '../platform/credentials';
import { Failure } from '../platform/failure';
import { hasCode } from '../platform/libc';
import type { Log } from '../platform/log';
import { type Greeting, type Verdict, encodeGreeting } from '../protocol/greeting';
import { readGreeting } from '../transport/greet';
import { HandshakeGate } from '../transport/handshake-gate';
import { MAKE_A_KEY, accessRule, plainAddress } from './access';
import { listen, resolveAddresses } from './listeners';
import { rationWarnings } from './rationed-log';
import type { LiveServerOptions, RunningServer, ServerOptions, ServerStatus } from './types';
import type { WorkerSettings } from './worker-messages';
import { type WorkerHost, WorkerProcess } from './worker-process';

const REFUSALS: Partial<Record<Verdict, string>> = {
  'key-required': "it has no key: copy the server's key file to that client and set its keyFile",
  'no-key': 'it has a key and this server has none: set keyFile here',
  address: `its address is not allowed: add it to allow, or ${MAKE_A_KEY}`,
};

function inspectRoot(root: string): Stats {
  let stats;
  try {
    stats = statSync(root);
  } catch (error) {
    const cause = hasCode(error, 'ENOENT', 'ENOTDIR')
      ? 'no such directory'
      : (error as NodeJS.ErrnoException).code;
    throw new Failure(`cannot export ${root} (${cause}): create it, or name another directory`);
  }
  if (!stats.isDirectory())
    throw new Failure(`cannot export ${root}, which is not a directory: name a directory`);
  return stats;
}

function chooseAccount(user: ServerOptions['user'], root: Stats): Account {
  if (isRoot()) return findAccount(user ?? root.uid, user === undefined ? root.gid : undefined);
  const caller = callerAccount();
  if (user === undefined || findAccount(user).uid === caller.uid) return caller;
  throw new Failure(
    `only root can serve as user '${user}': start the server as root or as that user`,
    'usage',
  );
}

class Supervisor implements RunningServer, WorkerHost {
  private readonly gate = new HandshakeGate();
  private readonly dropsRoot: boolean;
  private workers: WorkerProcess[] = [];
  private listeners: Server[] = [];
  private isAllowed: (address: string) => boolean;
  private nextWorker = 0;

  constructor(
    private options: ServerOptions,
    private readonly account: Account,
    private readonly addresses: string[],
    readonly log: Log,
  ) {
    this.isAllowed = accessRule(options, options.key !== undefined, addresses);
    this.dropsRoot = isRoot() && account.uid !== 0;
  }

  async start(): Promise<void> {
    this.listeners = await listen(
      this.addresses,
      this.options.port,
      this.log,
      (socket) => void this.accept(socket),
    );
    if (this.dropsRoot) dropRoot(this.account, true);
    this.workers = Array.from(
      { length: this.options.workers },
      (_, index) => new WorkerProcess(index + 1, this),
    );
    try {
      await Promise.all(this.workers.map((worker) => worker.start()));
    } catch (error) {
      await this.stop();
      throw error;
    }
    if (!this.options.key)
      this.log.warn(
        `no key is set, so clients are not authenticated and traffic is not encrypted: ${MAKE_A_KEY}`,
      );
  }

  settings(): WorkerSettings {
    const { root, readWrite, key } = this.options;
    return { root, readWrite, key: key?.toString('hex'), account: this.dropsRoot ? this.account : undefined };
  }

  withStartingRights<T>(work: () => T): T {
    return this.dropsRoot ? asRoot(work) : work();
  }

  reload({ readWrite, allow, insecure }: LiveServerOptions): void {
    this.isAllowed = accessRule(
      { readWrite, allow, insecure },
      this.options.key !== undefined,
      this.addresses,
    );
    const switched = readWrite !== this.options.readWrite;
    this.options = { ...this.options, readWrite, allow, insecure };
    for (const worker of this.workers) {
      if (switched) worker.send({ type: 'mode', readWrite });
      void worker.status().then((sessions) => {
        const addresses = sessions
          .map(({ address }) => address)
          .filter((address) => !this.isAllowed(address));
        worker.send({ type: 'expel', addresses });
      });
    }
  }

  async status(): Promise<ServerStatus> {
    const bound = this.listeners
      .map((listener) => listener.address() as AddressInfo | null)
      .filter((info) => info !== null);
    return {
      root: this.options.root,
      addresses: bound.map(({ address }) => address),
      port: bound[0]?.port ?? this.options.port,
      readWrite: this.options.readWrite,
      encrypted: this.options.key !== undefined,
      user: this.account.name,
      workers: this.workers.map(({ pid }) => pid).filter((pid) => pid !== undefined),
      clients: (await Promise.all(this.workers.map((worker) => worker.status()))).flat(),
    };
  }

  async stop(): Promise<void> {
    for (const listener of this.listeners) listener.close();
    await Promise.all(this.workers.map((worker) => worker.stop()));
  }

  private judge(address: string, { encrypted }: Greeting): Verdict {
    if (!this.isAllowed(address)) return 'address';
    if (encrypted === (this.options.key !== undefined)) return 'accepted';
    return encrypted ? 'no-key' : 'key-required';
  }

  private async accept(socket: Socket): Promise<void> {
    const address = plainAddress(socket.remoteAddress ?? '');
    let greeting;
    try {
      greeting = await this.gate.pass(socket, () => readGreeting(socket));
    } catch (error) {
      // A port check connects and leaves without a word.
      return this.log[socket.bytesRead > 0 ? 'warn' : 'debug'](
        `refused ${address}: ${(error as Error).message}`,
      );
    }
    const verdict = this.judge(address, greeting);
    if (verdict === 'accepted') {
      const worker =
        this.workers[greeting.route - 1] ?? this.workers[this.nextWorker++ % this.workers.length];
      return worker?.hand(socket, address);
    }
    this.log.warn(`refused ${address}: ${REFUSALS[verdict]}`);
    socket.end(encodeGreeting({ encrypted: this.options.key !== undefined, verdict, route: 0 }), () =>
      socket.destroy(),
    );
  }
}

export async function startServer(options: ServerOptions, log: Log): Promise<RunningServer> {
  const account = chooseAccount(options.user, inspectRoot(options.root));
  const addresses = await resolveAddresses(options.listen);
  const supervisor = new Supervisor(
    { ...options, root: realpathSync(options.root) },
    account,
    addresses,
    rationWarnings(log),
  );
  await supervisor.start();
  return supervisor;
}
