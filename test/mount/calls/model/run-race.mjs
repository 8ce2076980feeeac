// Random operations from several processes at once. No model can predict their results, but none may
// fail in a way that a disk would not, and afterwards every mount must show what the server's disk holds.
import assert from 'node:assert/strict';
import {
  eventually,
  formatCall,
  mountClient,
  seededRandom,
  startServer,
  startSyscalls,
  writesBack,
} from '../../../support/index.mjs';
import { asServed } from '../trees.mjs';
import { namesWithin, randomOperation } from './operations.mjs';

const VISIBLE_WITHIN = { timeoutMs: 4000 };
const PROCESSES_PER_PLACE = 2;
const DISK_ERRORS =
  'EACCES EBADF EEXIST EINVAL EISDIR ELOOP ENODATA ENOENT ENOTDIR ENOTEMPTY ENXIO EPERM'.split(' ');
const DIRECTORIES = ['.', './a', './b', './a/a'];
const PATHS = namesWithin(DIRECTORIES);

async function work(sys, random, { steps, allowedErrors }) {
  const openFiles = [];
  for (let step = 0; step < steps; step++) {
    const state = { paths: PATHS, directories: DIRECTORIES, openFiles };
    const operation = randomOperation(random, state, { hardLinks: false, shared: true });
    const [call, ...args] = operation;
    try {
      const result = await sys[call](...args);
      if (call === 'open') openFiles.push(result);
      if (call === 'close') openFiles.splice(openFiles.indexOf(args[0]), 1);
    } catch (error) {
      assert.ok(
        (call !== 'close' || allowedErrors.includes('EIO')) && allowedErrors.includes(error.code),
        `${formatCall(operation)}: ${error.message}`,
      );
    }
  }
  await sys.closeAll().catch((error) => assert.ok(allowedErrors.includes('EIO'), error));
}

async function viewOf(sys) {
  const exists = (path) =>
    sys.lstat(path).then(
      () => true,
      ({ code }) => code,
    );
  return { lookups: await Promise.all(PATHS.map(exists)), tree: asServed(await sys.snapshot('.')) };
}

export async function runRace(scope, { seed, rounds, steps, mounts, serverWriter }) {
  const server = await startServer(scope, { readWrite: true, workers: mounts });
  const places = serverWriter ? [server.root] : [];
  for (let count = 0; count < mounts; count++) places.push((await mountClient(scope, server)).path);
  const homes = places.flatMap((place) => Array(PROCESSES_PER_PLACE).fill(place));
  const processes = await Promise.all(homes.map((place) => startSyscalls(scope, place)));
  const disk = await startSyscalls(scope, server.root);
  // A directory can be moved elsewhere while a call is on its way through it.
  // With write-back, a change that loses a race is refused, and some later call reports that.
  const raceErrors = writesBack ? ['ESTALE', 'EIO'] : ['ESTALE'];
  const allowedErrors = places.length > 1 ? [...DISK_ERRORS, ...raceErrors] : DISK_ERRORS;

  for (let round = 0; round < rounds; round++) {
    await Promise.all(
      processes.map((sys, index) =>
        work(sys, seededRandom(`${seed} ${round} ${index}`), { steps, allowedErrors }),
      ),
    );
    for (const sys of processes) {
      await eventually(async () => assert.deepEqual(await viewOf(sys), await viewOf(disk)), VISIBLE_WITHIN);
    }
  }
}
