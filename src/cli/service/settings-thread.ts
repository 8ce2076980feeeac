// Reads a running client's settings on a thread of its own. The file, the key or NetFS itself may
// lie on the mount, which answers only while the main thread is free.
import { once } from 'node:events';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';
import { readKeyIfSet } from '../../config/key-file';
import type { SettingSources } from '../../config/load';
import type { Settings } from '../../config/settings';
import { Failure } from '../../platform/failure';
import { explain } from '../run';

type Outcome = { settings: Settings<'client'>; key: string | undefined } | { problem: string };

/** The key is in hex. */
export async function readClientSettings(
  sources: SettingSources,
): Promise<{ settings: Settings<'client'>; key: string | undefined }> {
  const [outcome] = (await once(new Worker(__filename, { workerData: sources }), 'message')) as [Outcome];
  if ('problem' in outcome) throw new Failure(outcome.problem);
  return outcome;
}

function read(sources: SettingSources): Outcome {
  try {
    const { loadSettings } = require('../../config/load') as typeof import('../../config/load');
    const settings = loadSettings('client', sources);
    return { settings, key: readKeyIfSet(settings.keyFile)?.toString('hex') };
  } catch (error) {
    return { problem: explain(error) };
  }
}

if (!isMainThread) parentPort?.postMessage(read(workerData as SettingSources));
