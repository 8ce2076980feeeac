// What the server lacks and no client is delivering, from every `stateDir` that this machine is known to have.
// A running client tells of its own mount, since its directory may be closed to this user.
import { existsSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { type Skips, listOf, surveyJournals, surveyPins, surveyRefusals } from '../../client/leftovers';
import type { Leftover, MountStatus, Refusal } from '../../client/types';
import { loadSettings, roleOfFile } from '../../config/load';
import { STATE_OF_UNITS, absolutePath, allConfigFiles, defaultStateDirectory } from '../../config/locations';
import { findAccount } from '../../platform/accounts';
import { Failure } from '../../platform/failure';
import type { MountReport } from './reports';

export type Located = Leftover & { stateDir: string };

/** What cannot be read here is for `netfs doctor` to report. */
function orNone<T>(find: () => T[]): T[] {
  try {
    return find();
  } catch {
    return [];
  }
}

const realPathOf = (path: string): string => orNone(() => [realpathSync(path)])[0] ?? path;

const configuredIn = (file: string): string[] =>
  orNone(() => {
    const settings = roleOfFile(file) === 'client' ? loadSettings('client', { file, flags: {} }) : undefined;
    return settings?.stateDir === undefined ? [] : [settings.stateDir];
  });

function ofSudoUser(): string[] {
  const { SUDO_UID } = process.env;
  const home = process.geteuid?.() === 0 && SUDO_UID ? findAccount(SUDO_UID).home : undefined;
  return home === undefined ? [] : [join(home, '.local/state/netfs')];
}

function checked(given: string): string {
  const path = absolutePath(given);
  if (!orNone(() => [statSync(path).isDirectory()])[0])
    throw new Failure(
      `--state-dir: ${path} is not a directory that you can reach. Give a client's stateDir`,
      'usage',
    );
  return path;
}

const stateDirOf = ({ state, writeBack }: MountReport): string | undefined =>
  state?.directory ?? writeBack?.stateDir;

function leftIn(stateDir: string, clients: MountReport[]): Leftover[] {
  const held = new Set(clients.flatMap(({ state }) => state?.held ?? []));
  const told = clients.flatMap(({ state }) => state?.leftovers ?? []);
  const hasClient = (mountPoint: string | null): boolean =>
    clients.some((client) => client.state !== null && client.mountPoint === mountPoint);
  // A client of an older release does not say which journal is its own.
  const skips: Skips = (id, header) =>
    held.has(id) ||
    clients.some(
      ({ state, mountPoint, server }) =>
        state === null && mountPoint === header?.mountPoint && server === header.server,
    );
  const isTold = (path: string): boolean =>
    told.some((each) => each.path === path) ||
    clients.some(({ writeBack }) => writeBack?.refusals.some(({ keptAs }) => keptAs === path));
  // If this user may not read the journals, the clients' reports are enough, provided that they cover them all.
  const isAccountedFor =
    clients.length > 0 &&
    clients.every(({ state }) =>
      (state?.journals ?? []).every((id) => held.has(id) || told.some(({ path }) => path.includes(id))),
    );
  const journals = surveyJournals(stateDir, skips).filter(
    ({ path }) => !(isAccountedFor && path === join(stateDir, 'journals')),
  );
  const refusals = surveyRefusals(stateDir).filter(({ mountPoint }) => !hasClient(mountPoint));
  const pins = surveyPins(
    stateDir,
    clients.flatMap(({ pinning }) => pinning?.store ?? []),
  );
  const found = [...journals, ...pins, ...refusals].filter(({ path }) => !isTold(path));
  const distinct = new Map(told.map((each) => [`${each.path} ${each.message}`, each]));
  return [...distinct.values(), ...listOf(found, stateDir)];
}

export interface Places {
  /** From `--state-dir`. */
  stateDir?: string | undefined;
  /** Settings files beside the usual ones. */
  files?: string[];
  /** Clients that may have ended since. */
  earlier?: MountReport[];
}

/** Each directory once, with the running clients that use it. */
export function findStateDirectories(
  mounts: MountReport[],
  { stateDir, files = [], earlier = [] }: Places,
): { path: string; clients: MountReport[] }[] {
  const directories = [
    // These come first, so that paths keep the spelling that the clients' reports use.
    ...[...mounts, ...earlier].flatMap((mount) => stateDirOf(mount) ?? []),
    ...(stateDir === undefined ? [] : [checked(stateDir)]),
    ...[...files, ...orNone(allConfigFiles)].flatMap(configuredIn),
    defaultStateDirectory(),
    ...orNone(ofSudoUser),
    STATE_OF_UNITS,
  ];
  const isUnderMount = (path: string): boolean =>
    mounts.some(({ mountPoint }) => path.startsWith(`${mountPoint}/`));
  // Reading a directory inside a mount would wait for its server.
  const usable = [...new Set(directories)].filter((path) => !isUnderMount(path));
  const real = new Map(usable.map((path) => [path, realPathOf(path)]));
  return usable
    .filter((path) => usable.find((other) => real.get(other) === real.get(path)) === path)
    .map((path) => {
      const clients = mounts.filter((mount) => real.get(stateDirOf(mount) ?? '') === real.get(path));
      return { path, clients };
    });
}

export const findLeftovers = (mounts: MountReport[], places: Places): Located[] =>
  findStateDirectories(mounts, places).flatMap(({ path, clients }) =>
    leftIn(path, clients).map((leftover) => ({ ...leftover, stateDir: path })),
  );

/** A leftover whose mount point is unknown may belong to any mount that uses its `stateDir`. `earlier` has ended since. */
export function leftoversOf(
  mountPoint: string,
  report: MountReport | undefined,
  all: Located[],
  earlier?: MountReport,
): Located[] {
  const used = earlier && stateDirOf(earlier);
  const mayBeIts = ({ path, stateDir }: Located): boolean => {
    if (!report) return used === undefined || realPathOf(used) === realPathOf(stateDir);
    return report.state
      ? report.state.leftovers.some((own) => own.path === path)
      : stateDirOf(report) === stateDir;
  };
  return all.filter((each) => (each.mountPoint === null ? mayBeIts(each) : each.mountPoint === mountPoint));
}

/** The running client's refusals whose rescued file is still there. */
export const keptBy = ({ writeBack }: MountStatus): Refusal[] =>
  writeBack?.refusals.filter(({ keptAs }) => keptAs !== null && existsSync(keptAs)) ?? [];
