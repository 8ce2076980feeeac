// Status in words, for systemd's status line and for `netfs status`.
import { join } from 'node:path';
import type {
  HitCount,
  Leftover,
  MountStatus,
  PinStatus,
  PinsStatus,
  WriteBackStatus,
} from '../../client/types';
import { sizeText as size } from '../../platform/size-text';
import { localTime } from '../../platform/time-text';
import type { Rights } from '../../server/devices/rights';
import { type ServerStatus, type SessionStatus, clientName } from '../../server/types';
import { endpointName, sourceName } from '../../transport/dial';
import { keptBy } from './leftovers';
import type { MountReport, ProcessReport, ServerReport } from './reports';

const LEFTOVER_LABELS: Record<Leftover['kind'], string> = {
  undelivered: 'stranded',
  damaged: 'damaged',
  unreadable: 'unknown',
  rescued: 'rescued',
  refused: 'refused',
};

const count = (amount: number, noun: string) => `${amount} ${noun}${amount === 1 ? '' : 's'}`;
const field = (label: string, text: string) => `  ${label.padEnd(9)}${text}`;

const fieldIfAny = (label: string, text: string | null) => (text ? [field(label, text)] : []);

export function mode({ readWrite, encrypted }: { readWrite: boolean; encrypted: boolean }): string {
  return `${readWrite ? 'read-write' : 'read-only'}, ${encrypted ? 'encrypted' : 'not encrypted'}`;
}

/** What a device's rights take away, to go at the end of its line. */
const limitsText = ({ readOnly, path }: Rights): string =>
  `${readOnly ? ', read-only' : ''}${path === '' ? '' : `, confined to ${path}`}`;

function link(status: MountStatus): string {
  if (status.offlineSince !== null) return `offline since ${localTime(status.offlineSince)}`;
  return status.link === 'connected'
    ? `connected, round trip ${status.roundTripMs.toFixed(1)} ms`
    : status.link;
}

/** A process of an older release reports no address. */
function fallbackInUse(status: MountStatus): string {
  return status.address === '' || status.address === endpointName(status)
    ? ''
    : ` (through ${status.address})`;
}

function traffic({ requests, bytesIn, bytesOut, openFiles }: SessionStatus | MountStatus): string {
  return `${count(requests, 'request')}, ${size(bytesIn)} in, ${size(bytesOut)} out, ${count(openFiles, 'open file')}`;
}

function hitRate({ hits, misses }: HitCount): string {
  const total = hits + misses;
  return total === 0 ? 'not used yet' : `${Math.floor((100 * hits) / total)}% hits (${hits} of ${total})`;
}

function diskCacheFields({ diskCache }: MountStatus): string[] {
  if (!diskCache) return [];
  const { bytes, limit, directory, problem } = diskCache;
  return [
    field('on disk', `${size(bytes)} of ${size(limit)} in ${directory}; ${hitRate(diskCache)}`),
    ...fieldIfAny('', problem),
  ];
}

export const backlogText = ({ changes, bytes }: WriteBackStatus): string =>
  changes === 0 ? 'nothing is on its way' : `${count(changes, 'change')} (${size(bytes)}) still to deliver`;

export function pinText({ complete, files, bytes, missingFiles, missingBytes, problem }: PinStatus): string {
  if (complete) return `complete, ${count(files, 'file')}, ${size(bytes)}`;
  const rest = missingFiles > 0 ? `, ${missingFiles} to go` : problem ? '' : ', still being checked';
  return `not complete, ${size(bytes - missingBytes)} of ${size(bytes)} so far${rest}`;
}

/** Undefined if the server lacks nothing of the pins. */
export function deliveryText(pinning: PinsStatus | null): string | undefined {
  if (!pinning || pinning.undelivered.files === 0) return undefined;
  const { undelivered, delivered } = pinning;
  const progress =
    delivered.files + delivered.bytes > 0
      ? `; ${count(delivered.files, 'file')} (${size(delivered.bytes)}) sent so far`
      : '';
  return `${count(undelivered.files, 'file')} (${size(undelivered.bytes)}) of the pins still to deliver${progress}`;
}

function pinFields({ pinning, mountPoint }: MountStatus): string[] {
  if (!pinning) return [];
  return [
    ...pinning.pins.flatMap((pin) => [
      field('pin', `${join(mountPoint, pin.path)}: ${pinText(pin)}`),
      ...fieldIfAny('', pin.problem),
    ]),
    ...fieldIfAny('backlog', deliveryText(pinning) ?? null),
    ...fieldIfAny('', pinning.problem),
  ];
}

export const leftoverFields = (leftovers: Leftover[]): string[] =>
  leftovers.map(({ kind, message }) => field(LEFTOVER_LABELS[kind], message));

export const conflictFields = (conflicts: number): string[] =>
  conflicts > 0 ? [field('conflict', `${count(conflicts, 'conflict')} to resolve: run netfs conflicts`)] : [];

function writeBackFields(status: MountStatus, leftovers: Leftover[]): string[] {
  const { writeBack, starting } = status;
  if (!writeBack) return leftoverFields(leftovers);
  const { changes, refused, unreported, refusals, problem } = writeBack;
  const unlisted = refused - refusals.length;
  const lacksNothing = changes + unreported + leftovers.length + keptBy(status).length === 0 && !starting;
  return [
    ...(changes === 0 && deliveryText(status.pinning)
      ? []
      : [field('backlog', lacksNothing ? 'the server has every change' : backlogText(writeBack))]),
    ...fieldIfAny('', problem),
    ...(unlisted > 0 ? [field('refused', `${count(unlisted, 'earlier change')}: see the log`)] : []),
    ...refusals.map(({ message }) => field('refused', message)),
    ...leftoverFields(leftovers),
  ];
}

function watchFields({ watchEvents }: MountStatus): string[] {
  if (!watchEvents) return [];
  const { problem, watched, polled, told, failed, hiddenPrograms = [] } = watchEvents;
  const hidden = `cannot see what these watch, so changes to all files in use are told: ${hiddenPrograms.join(', ')}`;
  const polling = `the server cannot report changes in ${polled} of the directories, so events there come late`;
  return [
    field(
      'events',
      `${count(watched, 'file')} watched, ${count(told, 'change')} told${failed > 0 ? `, ${failed} not` : ''}`,
    ),
    ...fieldIfAny('', hiddenPrograms.length > 0 ? hidden : null),
    ...fieldIfAny('', problem),
    ...fieldIfAny('', polled > 0 ? polling : null),
  ];
}

function processFields({ pid, release, configFile, reloadError, needsRestart }: ProcessReport): string[] {
  return [
    field('process', `${pid}, NetFS ${release}${configFile === null ? '' : `, ${configFile}`}`),
    ...fieldIfAny('reload', reloadError && `failed: ${reloadError}`),
    ...fieldIfAny(
      'pending',
      needsRestart.length > 0 ? `a restart, to apply: ${needsRestart.join(', ')}` : null,
    ),
  ];
}

export function exportSummary(status: ServerStatus): string {
  if (status.unavailable !== null) return `not serving on port ${status.port}: ${status.unavailable}`;
  return `serving ${status.root} on port ${status.port} as user ${status.user}: ${mode(status)}`;
}

export function serverSummary(status: ServerStatus): string {
  if (status.unavailable !== null) return exportSummary(status);
  const clients = status.clients.filter((client) => client.connected);
  return `${exportSummary(status)}, ${count(clients.length, 'client')}`;
}

export function mountSummary(status: MountStatus): string {
  const problem = status.linkProblem === null ? '' : ` (${status.linkProblem})`;
  return `mounted ${sourceName(status)}${fallbackInUse(status)} on ${status.mountPoint}: ${mode(status)}, ${link(status)}${problem}`;
}

export function serverLines(report: ServerReport): string[] {
  const addresses = report.addresses.map((server) => endpointName({ server, port: report.port }));
  const clients = report.clients.map(
    (client) =>
      `${clientName(client)}, ${client.connected ? 'connected' : 'away'}, ${traffic(client)}, NetFS ${client.release ?? '0.1.0'}${limitsText(client)}`,
  );
  return [
    `Export ${report.root}`,
    ...fieldIfAny('waiting', report.unavailable),
    field('mode', `${mode(report)}, as user ${report.user}`),
    ...fieldIfAny('cluster', report.cluster),
    field(
      'listens',
      `${addresses.join(', ') || `port ${report.port}`}, ${count(report.workers.length, 'worker')}`,
    ),
    ...(clients.length > 0 ? clients.map((text) => field('client', text)) : [field('clients', 'none')]),
    ...processFields(report),
  ];
}

export function mountLines(report: MountReport, leftovers: Leftover[]): string[] {
  const { bytes, limit, metadata, data } = report.cache;
  const lacking = report.missingFeatures.join(', ');
  return [
    `Mount ${report.mountPoint}`,
    ...fieldIfAny('starting', report.starting && `not mounted yet: ${report.starting}`),
    field('server', `${sourceName(report)}${fallbackInUse(report)}`),
    ...fieldIfAny('release', report.serverRelease && `the server runs NetFS ${report.serverRelease}`),
    ...fieldIfAny('cluster', report.cluster),
    ...fieldIfAny(
      'warning',
      report.hidesFiles ? 'the mount point holds files of its own, which are hidden until you unmount' : null,
    ),
    field('mode', `${mode(report)}${report.compressed ? ', compressed' : ''}`),
    ...fieldIfAny(
      '',
      report.readOnlyDevice ? 'this device may only read: see netfs grant on the server' : null,
    ),
    field('link', `${link(report)}, ${count(report.reconnects, 'reconnect')}`),
    ...fieldIfAny('cause', report.linkProblem),
    ...fieldIfAny('lacks', lacking && `${lacking}: upgrade the server to get them`),
    field('traffic', traffic(report)),
    field('cache', `${size(bytes)} of ${size(limit)}; metadata ${hitRate(metadata)}; data ${hitRate(data)}`),
    ...diskCacheFields(report),
    ...pinFields(report),
    ...writeBackFields(report, leftovers),
    ...conflictFields(report.conflicts),
    ...watchFields(report),
    ...processFields(report),
  ];
}
