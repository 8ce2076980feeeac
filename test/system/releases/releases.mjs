// Every released commit, built from the repository's history.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { checkout, run, shell } from '../../support/index.mjs';

/** Add each release here, and never remove one. `lacks` names what it is without, for the tests. */
export const RELEASES = [
  { commit: '132bed3', lacks: ['acls', 'writeBack', 'watchEvents', 'journal2', 'pins', 'rights'] },
  { commit: '693b567', lacks: ['journal2', 'pins', 'rights'] },
  { commit: '426a2c7', lacks: ['journal2', 'pins', 'rights'] },
  { commit: 'b2298b5', lacks: ['pins', 'rights'] },
  { commit: '5faadb9', lacks: ['pins', 'rights'] },
  { commit: 'ce9b974', lacks: ['rights'] },
  { commit: '52e2d1d', lacks: [] },
];

/** The first release had none of these: write-back, ledgers, devices, clusters and the disk cache. */
export const RELEASES_WITH_STATE = RELEASES.slice(1);

const PATCH = 'src/client/fuse/fuse-native.patch';

// A release's types were checked when it was made. The lock is for test files that run side by side.
const BUILD = `
  mkdir -p "$DIR"; exec 9< "$DIR"; flock 9
  if [ ! -e "$DIR/dist/.compiled" ]; then
    git archive "$COMMIT" | tar -x -C "$DIR" --exclude=test
    node_modules/.bin/tsc --noCheck --project "$DIR"
    make -C "$DIR" --old-file=build-tools netfs netfs_client netfs_server
    touch "$DIR/dist/.compiled"
  fi
  if [ "$SHARES_PACKAGES" = false ]; then make -C "$DIR" addons; fi`;

const commandsIn = (dir) => ({
  dir,
  server: join(dir, 'netfs_server'),
  client: join(dir, 'netfs_client'),
  tool: join(dir, 'netfs'),
});

export const CURRENT = commandsIn(checkout);

/** Whether the checkout has each package that the release runs with, in the same version and with the same patch. */
async function canSharePackages(commit) {
  const then = async (path) => (await run('git', ['-C', checkout, 'show', `${commit}:${path}`])).stdout;
  const now = (path) => readFileSync(join(checkout, path), 'utf8');
  const wanted = JSON.parse(await then('package-lock.json')).packages;
  const present = JSON.parse(now('package-lock.json')).packages;
  const isPresent = ([path, { dev, version }]) => path === '' || dev || present[path]?.version === version;
  return Object.entries(wanted).every(isPresent) && (await then(PATCH)) === now(PATCH);
}

/**
 * Builds it once, in `build/releases`, where it stays until `make clean`.
 * From there Node finds the checkout's packages and compiled addons, unless the release has its own.
 */
export async function buildRelease(commit) {
  const known = await run('git', ['-C', checkout, 'cat-file', '-e', `${commit}^{commit}`], { check: false });
  if (known.status !== 0) throw new Error(`commit ${commit} is not in this clone: run git fetch --unshallow`);
  const dir = join(checkout, 'build/releases', commit);
  const env = { COMMIT: commit, DIR: dir, SHARES_PACKAGES: await canSharePackages(commit), MAKEFLAGS: '' };
  await shell(BUILD, { cwd: checkout, env, timeoutMs: 900_000 });
  return commandsIn(dir);
}
