import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { type Server, type Socket, createServer } from 'node:net';
import { Failure } from '../platform/failure';
import type { Log } from '../platform/log';
import { HAND_OVER_OPTIONS } from '../transport/greet';

const BACKLOG = 1024;

export async function resolveAddresses(hosts: string[]): Promise<string[]> {
  const found = await Promise.all(
    hosts.map((host) =>
      lookup(host, { all: true }).catch(() => {
        throw new Failure(`cannot find '${host}' to listen on: set listen to an address of this machine`);
      }),
    ),
  );
  return [...new Set(found.flat().map(({ address }) => address))];
}

function explain({ code }: NodeJS.ErrnoException, host: string | undefined, port: number): Failure {
  if (code === 'EADDRINUSE')
    return new Failure(`port ${port} is already in use: stop what listens there, or choose another port`);
  if (code === 'EACCES')
    return new Failure(`only root may listen on port ${port}: choose a port from 1024 on`);
  return new Failure(
    `cannot listen on ${host ?? 'port'} ${port} (${code}): set listen to an address of this machine`,
  );
}

/** Tries the port, and gives it up again. */
export async function listenProblem(
  host: string | undefined,
  port: number,
): Promise<NodeJS.ErrnoException | undefined> {
  const trial = createServer().listen({ port, host });
  try {
    await once(trial, 'listening');
    return undefined;
  } catch (error) {
    return error as NodeJS.ErrnoException;
  } finally {
    trial.close();
  }
}

/** No addresses means all, IPv4 and IPv6. */
export async function listen(
  addresses: string[],
  port: number,
  log: Log,
  onSocket: (socket: Socket) => void,
): Promise<Server[]> {
  const servers: Server[] = [];
  for (const host of addresses.length > 0 ? addresses : [undefined]) {
    const server = createServer(HAND_OVER_OPTIONS, onSocket);
    try {
      await once(
        server.listen({ host, port, backlog: BACKLOG, ipv6Only: addresses.length > 1 }),
        'listening',
      );
    } catch (error) {
      for (const opened of servers) opened.close();
      throw explain(error as Error, host, port);
    }
    servers.push(server.on('error', (error) => log.warn(`cannot accept a connection: ${error.message}`)));
  }
  return servers;
}
