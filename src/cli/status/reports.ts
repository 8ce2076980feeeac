// This folder owns what running servers and clients say about themselves, and its wording.
//
// The trade-off: the sockets need no file or privilege, but any local process can pose as one of them.
// So each report is checked.
import { z } from 'zod';
import type { MountStatus } from '../../client/types';
import { findStatusSockets, readStatus, type StatusSocket } from '../../platform/status-socket';
import type { ServerStatus } from '../../server/types';

const processReport = z.object({
  pid: z.number(),
  release: z.string(),
  configFile: z.string().nullable(),
  reloads: z.number(),
  reloadError: z.string().nullable(),
  needsRestart: z.array(z.string()).default([]),
  setByFlags: z.array(z.string()).default([]),
});

export type ProcessReport = z.output<typeof processReport>;
export type ServerReport = { role: 'server' } & ProcessReport & ServerStatus;
export type MountReport = { role: 'client' } & ProcessReport & MountStatus;

const link = { port: z.number(), readWrite: z.boolean(), encrypted: z.boolean() };
const activity = { openFiles: z.number(), requests: z.number(), bytesIn: z.number(), bytesOut: z.number() };
const hitCount = z.object({ hits: z.number(), misses: z.number() });
const writeBack = z.object({
  stateDir: z.string(),
  changes: z.number(),
  bytes: z.number(),
  delivered: z.number(),
  refused: z.number(),
  unreported: z.number(),
  refusals: z.array(
    z.object({ path: z.string(), error: z.string(), keptAs: z.string().nullable(), message: z.string() }),
  ),
  problem: z.string().nullable().default(null),
});
const amount = z.object({ files: z.number(), bytes: z.number() });
const pinning = z.object({
  pins: z.array(
    amount.extend({
      id: z.number(),
      path: z.string(),
      complete: z.boolean(),
      current: z.boolean(),
      missingFiles: z.number(),
      missingBytes: z.number(),
      problem: z.string().nullable(),
    }),
  ),
  store: z.string(),
  isLocal: z.boolean(),
  undelivered: amount,
  delivered: amount,
  problem: z.string().nullable(),
});

const state = z.object({
  directory: z.string(),
  journals: z.array(z.string()),
  held: z.array(z.string()),
  leftovers: z.array(
    z.object({
      kind: z.enum(['undelivered', 'damaged', 'unreadable', 'rescued', 'refused']),
      path: z.string(),
      mountPoint: z.string().nullable(),
      changes: z.number(),
      message: z.string(),
    }),
  ),
});

const report: z.ZodType<ServerReport | MountReport> = z.discriminatedUnion('role', [
  processReport.extend({
    role: z.literal('server'),
    root: z.string(),
    addresses: z.array(z.string()),
    ...link,
    user: z.string(),
    // A process of an older release lacks these fields.
    cluster: z.string().nullable().default(null),
    unavailable: z.string().nullable().default(null),
    workers: z.array(z.number()),
    clients: z.array(
      z.object({
        address: z.string(),
        device: z.string().nullable().default(null),
        readOnly: z.boolean().default(false),
        path: z.string().default(''),
        release: z.string().nullable().default(null),
        connected: z.boolean(),
        ...activity,
      }),
    ),
  }),
  processReport.extend({
    role: z.literal('client'),
    mountPoint: z.string(),
    server: z.string(),
    address: z.string().default(''),
    serverRelease: z.string().nullable().default(null),
    starting: z.string().nullable().default(null),
    cluster: z.string().nullable().default(null),
    path: z.string().default(''),
    readOnlyDevice: z.boolean().default(false),
    hidesFiles: z.boolean().default(false),
    ...link,
    link: z.enum(['connected', 'reconnecting']),
    linkProblem: z.string().nullable().default(null),
    compressed: z.boolean().default(false),
    offlineSince: z.string().nullable().default(null),
    missingFeatures: z.array(z.string()).default([]),
    roundTripMs: z.number(),
    reconnects: z.number(),
    ...activity,
    cache: z.object({ bytes: z.number(), limit: z.number(), metadata: hitCount, data: hitCount }),
    diskCache: hitCount
      .extend({ directory: z.string(), bytes: z.number(), limit: z.number(), problem: z.string().nullable() })
      .nullable()
      .default(null),
    writeBack: writeBack.nullable().default(null),
    conflicts: z.number().default(0),
    pinning: pinning.nullable().default(null),
    state: state.nullable().default(null),
    watchEvents: z
      .object({
        problem: z.string().nullable(),
        watched: z.number(),
        polled: z.number(),
        told: z.number(),
        failed: z.number(),
        hiddenPrograms: z.array(z.string()).default([]),
      })
      .nullable()
      .default(null),
  }),
]);

async function readReport(socket: StatusSocket): Promise<ServerReport | MountReport | undefined> {
  return report.safeParse(await readStatus(socket)).data;
}

export async function reportOf(pid: number): Promise<ProcessReport | undefined> {
  const socket = findStatusSockets().find((candidate) => candidate.pid === pid);
  return socket && readReport(socket);
}

export interface Reports {
  servers: ServerReport[];
  mounts: MountReport[];
  /** Processes that did not answer. */
  silentPids: number[];
}

export async function collectReports(): Promise<Reports> {
  const sockets = findStatusSockets();
  const reports = await Promise.all(sockets.map(readReport));
  return {
    servers: reports.filter((entry) => entry?.role === 'server'),
    mounts: reports.filter((entry) => entry?.role === 'client'),
    silentPids: sockets.filter((_, index) => !reports[index]).map(({ pid }) => pid),
  };
}
