// Patches fuse-native and compiles it and sd-notify for the running Node, unless that is done.
// Typed in comments, because npm runs it before anything is compiled.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { fileURLToPath } from 'node:url';

const PATCH = fileURLToPath(new URL('../client/fuse/fuse-native.patch', import.meta.url));
const NODE_ABI = `${process.arch} ${process.versions.modules}`;
const require = createRequire(import.meta.url);

/** @param {string} name */
const packageDirectory = (name) => path.dirname(require.resolve(`${name}/package.json`));

/** @param {string} message */
function fail(message) {
  console.error(`netfs: ${message}`);
  process.exit(1);
}

/** @type {(directory: string, patchFile: string, ...flags: string[]) => boolean} */
function runPatch(directory, patchFile, ...flags) {
  const args = ['-p1', '--force', '--fuzz=0', '--no-backup-if-mismatch', '--input', patchFile, ...flags];
  const { status, error } = spawnSync('patch', args, { cwd: directory });
  if (error) fail('the patch command is missing. Install the package "patch" and try again.');
  return status === 0;
}

/**
 * Changes nothing unless the whole patch fits.
 * @type {typeof runPatch}
 */
function tryPatch(directory, patchFile, ...flags) {
  return runPatch(directory, patchFile, '--dry-run', ...flags) && runPatch(directory, patchFile, ...flags);
}

/** @param {string} directory */
function applyPatch(directory) {
  // The copy lets a later build take this patch out before it applies a newer one.
  const applied = path.join(directory, 'netfs-applied.patch');
  if (fs.existsSync(applied)) tryPatch(directory, applied, '--reverse');
  const isInPlace = runPatch(directory, PATCH, '--dry-run', '--reverse');
  if (!isInPlace && !tryPatch(directory, PATCH)) {
    fail(`${PATCH} does not fit ${directory}. Remove node_modules and build again.`);
  }
  fs.copyFileSync(PATCH, applied);
}

/** @param {string} directory */
function compile(directory) {
  const env = { ...process.env };
  // Node's own headers spare node-gyp a download, and beat an npm setting that names another Node's.
  const nodePrefix = path.resolve(process.execPath, '../..');
  if (fs.existsSync(path.join(nodePrefix, 'include/node/node_api.h'))) env.npm_config_nodedir = nodePrefix;
  // Only the scripts that npm runs are sure to find its node-gyp.
  const [command, ...prefix] = process.env.npm_lifecycle_event
    ? ['node-gyp']
    : ['npm', 'run', '--silent', '--prefix', path.resolve(PATCH, '../../../..'), 'node-gyp', '--'];
  const { status, stdout, stderr } = spawnSync(command, [...prefix, 'rebuild', `--directory=${directory}`], {
    encoding: 'utf8',
    env,
  });
  if (status === 0) return;
  console.error(stdout ?? '', stderr ?? '');
  fail(
    `${path.basename(directory)} did not compile. It needs g++, make, python3, pkg-config and the headers ` +
      'of libfuse 3 and libsystemd (Debian: libfuse3-dev libsystemd-dev).',
  );
}

/**
 * The stamp lies in `build/`, so that a rebuild by anything else removes it.
 * @type {(name: string, inputs: string, prepare?: (directory: string) => void) => void}
 */
function buildUnlessCurrent(name, inputs, prepare) {
  const directory = packageDirectory(name);
  const stamp = path.join(directory, 'build/netfs-stamp');
  if (fs.existsSync(stamp) && fs.readFileSync(stamp, 'utf8') === inputs) return;
  console.log(`Compiling ${name}`);
  prepare?.(directory);
  compile(directory);
  fs.writeFileSync(stamp, inputs);
}

// To install a git URL, npm first prepares a temporary clone, whose addons it then throws away.
if (process.env._PACOTE_NO_PREPARE_) process.exit(0);

const patchHash = createHash('sha256').update(fs.readFileSync(PATCH)).digest('hex');
buildUnlessCurrent('fuse-native', `${NODE_ABI} ${patchHash}`, applyPatch);
buildUnlessCurrent('sd-notify', NODE_ABI);
