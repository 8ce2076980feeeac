// What the server says of itself, so that a client can tell it from another with the same key.
import { createHmac, randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { type Introduction, PART_SEPARATOR } from '../protocol/messages';
import type { Directory } from './location/survey';
import type { ServerOptions } from './types';

function contentOf(path: string): string {
  try {
    return readFileSync(path, 'latin1');
  } catch {
    return '';
  }
}

const instance = randomBytes(16).toString('hex');
/** The board's serial number. Nothing else tells apart two Pis whose cards were copied from one. */
const board = contentOf('/sys/firmware/devicetree/base/serial-number');
const machine = board + contentOf('/etc/machine-id') || hostname();

/** A hash, so that the id reveals none of the facts. */
const idOf = (facts: unknown[], key: Buffer | string = 'netfs'): string =>
  createHmac('sha256', key).update(JSON.stringify(facts)).digest('hex').slice(0, 32);

/** To a confined device its directory is the export. So with a new one, clients of every release see other files. */
export const introductionOfPart = (whole: Introduction, path: string): Introduction =>
  path === '' ? whole : { ...whole, files: whole.files + PART_SEPARATOR + idOf([path], whole.files) };

export function introductionOf(options: ServerOptions, { marks }: Directory): Introduction {
  const { root, port, listen, cluster, key } = options;
  const place = idOf([machine, root, port, listen]);
  // A server whose volume is not mounted finds a directory with another number.
  if (cluster !== undefined) return { files: idOf([cluster, marks.ino], key), place, instance, cluster };
  const files = idOf(marks.birth ? [board, marks.lastingId, marks.birth] : [machine, root, marks.lastingId]);
  return { files, place, instance, cluster: '' };
}
