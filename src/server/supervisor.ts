// This folder is the server. The supervisor accepts connections and hands each to a worker process. It
// reads only their greeting, and does no file work.
//
// The trade-off: workers share nothing but the kernel, so each can fail alone, and each costs a Node process.
import type { AddressInfo, Server, Socket } from 'node:net';
import type { Log } from '../platform/log';
import { type Greeting, type Verdict, encodeGreeting } from '../protocol/greeting';
import { readGreeting } from '../transport/greet';
import { HandshakeGate } from '../transport/handshake-gate';
import { MAKE_A_KEY, accessRule, plainAddress } from './access';
import { WorkerPool } from './worker-pool';
import { listen, resolveAddresses } from './listeners';
import { rationWarnings } from './rationed-log';
import type { LiveServerOptions, RunningServer, ServerOptions, ServerStatus } from './types';

const REFUSALS: Partial<Record<Verdict, string>> = {
  'key-required': "it has no key: copy the server's key file to that client and set its keyFile",
  'no-key': 'it has a key and this server has none: set keyFile here',
  address: `its address is not allowed: add it to allow, or ${MAKE_A_KEY}`,
};

class Supervisor implements RunningServer {
  private readonly gate = new HandshakeGate();
  private readonly workerPool: WorkerPool;
  private listeners: Server[] = [];
  private isAllowed: (address: string) => boolean;

  constructor(
    private options: ServerOptions,
    private readonly addresses: string[],
    private readonly log: Log,
  ) {
    this.isAllowed = accessRule(options, options.key !== undefined, addresses);
    this.workerPool = new WorkerPool(() => this.options, log);
  }

  async start(): Promise<void> {
    const found = await this.workerPool.firstSurvey();
    this.listeners = await listen(
      this.addresses,
      this.options.port,
      this.log,
      (socket) => void this.accept(socket),
    );
    try {
      await this.workerPool.start(found);
    } catch (error) {
      await this.stop();
      throw error;
    }
    if (!this.options.key)
      this.log.warn(
        `no key is set, so clients are not authenticated and traffic is not encrypted: ${MAKE_A_KEY}`,
      );
  }

  withStartingRights<T>(work: () => T): T {
    return this.workerPool.withStartingRights(work);
  }

  reload({ readWrite, allow, insecure }: LiveServerOptions): void {
    this.isAllowed = accessRule(
      { readWrite, allow, insecure },
      this.options.key !== undefined,
      this.addresses,
    );
    const switched = readWrite !== this.options.readWrite;
    this.options = { ...this.options, readWrite, allow, insecure };
    for (const worker of this.workerPool.workers) {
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
    const { workers, root, user, unavailable } = this.workerPool;
    return {
      root,
      addresses: bound.map(({ address }) => address),
      port: bound[0]?.port ?? this.options.port,
      readWrite: this.options.readWrite,
      encrypted: this.options.key !== undefined,
      user,
      cluster: this.options.cluster ?? null,
      unavailable,
      workers: workers.map(({ pid }) => pid).filter((pid) => pid !== undefined),
      clients: (await Promise.all(workers.map((worker) => worker.status()))).flat(),
    };
  }

  async stop(): Promise<void> {
    for (const listener of this.listeners) listener.close();
    await this.workerPool.stop();
  }

  private judge(address: string, { encrypted }: Greeting): Verdict {
    if (!this.isAllowed(address)) return 'address';
    if (encrypted === (this.options.key !== undefined))
      return this.workerPool.workers.length > 0 ? 'accepted' : 'no-export';
    return encrypted ? 'no-key' : 'key-required';
  }

  private async accept(socket: Socket): Promise<void> {
    const address = plainAddress(socket.remoteAddress ?? '');
    let greeting;
    try {
      greeting = await this.gate.pass(socket, () => readGreeting(socket, true));
    } catch (error) {
      // A port check connects and leaves without a word.
      return this.log[socket.bytesRead > 0 ? 'warn' : 'debug'](
        `refused ${address}: ${(error as Error).message}`,
      );
    }
    // The client's invitation may have been made a moment ago.
    if (this.judge(address, greeting) === 'accepted') await this.workerPool.refreshDevices();
    const verdict = this.judge(address, greeting);
    if (verdict === 'accepted') return this.workerPool.workerFor(greeting.route)?.hand(socket, address);
    // The log has said once why nothing is served.
    if (verdict !== 'no-export') this.log.warn(`refused ${address}: ${REFUSALS[verdict]}`);
    socket.end(encodeGreeting({ encrypted: this.options.key !== undefined, verdict, route: 0 }), () =>
      socket.destroy(),
    );
  }
}

export async function startServer(options: ServerOptions, log: Log): Promise<RunningServer> {
  const supervisor = new Supervisor(options, await resolveAddresses(options.listen), rationWarnings(log));
  await supervisor.start();
  return supervisor;
}
