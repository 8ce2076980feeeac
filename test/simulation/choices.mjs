// Random paths, data and pauses. Few names, so that calls often meet the same files.
const NAMES = ['a', 'b', 'c'];
const DIRECTORIES = ['d', 'e'];

export function somePath({ random, setup }, kind = random.chance(0.9) ? 'file' : 'directory') {
  const isBelow = random.chance(kind === 'file' ? setup.deepShare : setup.deepShare / 3);
  const above = isBelow ? `/${random.pick(['d', ...DIRECTORIES])}` : '';
  const isOdd = random.chance(0.05);
  return `${above}/${random.pick((kind === 'file') !== isOdd ? NAMES.slice(0, setup.names) : DIRECTORIES)}`;
}

export const someDirectory = (world) => (world.random.chance(0.6) ? '' : somePath(world, 'directory'));

export function someRename(world) {
  const kind = world.random.chance(0.75) ? 'file' : 'directory';
  return [somePath(world, kind), somePath(world, kind)];
}

export const someMode = (random) => random.pick([0o700, 0o750, 0o755]);

/** Whole pages, each of which differs from all others. */
export function somePages({ random, setup }, count = random.int(1, setup.maxPages)) {
  return Buffer.concat(Array.from({ length: count }, () => Buffer.alloc(setup.pageBytes, random.bytes(4))));
}

/** From within a round trip to beyond the 30 s for which anything is trusted. */
export function somePause({ random, setup }) {
  const longest = random.chance(0.7) ? 4 * setup.linkMs : random.chance(0.7) ? 300 : setup.longestPauseMs;
  return random.fraction() * longest;
}

/** Waits, mostly until one of the client's next few requests is on its way, or its reply. */
export async function someMoment(world, requests) {
  const { random, scheduler, network, setup } = world;
  if (random.chance(0.3)) return scheduler.sleep(somePause(world));
  await Promise.race([network.afterRequests(random.int(1, requests)), scheduler.sleep(setup.longestPauseMs)]);
  await scheduler.sleep(random.fraction() * (2 * setup.linkMs + setup.diskMs));
}

/**
 * Runs one of `{ name: [weight, run] }`. Each schedule favours some names and all but leaves out others,
 * which brings rare sequences within reach of a few steps.
 */
export function pickWeighted({ random, biases }, choices) {
  const weighted = Object.entries(choices).map(([name, [weight, run]]) => {
    biases[name] ??= random.pick([0.05, 1, 1, 6]);
    return { weight: weight * biases[name], run };
  });
  let left = random.fraction() * weighted.reduce((sum, { weight }) => sum + weight, 0);
  return weighted.find(({ weight }) => (left -= weight) < 0).run();
}

export function fillDirectory(world, calls) {
  calls.mkdir('/d');
  for (const path of ['/a', '/b', '/d/a']) {
    const file = calls.open(path, 'w');
    file.write(somePages(world), 0);
    file.close();
  }
}
