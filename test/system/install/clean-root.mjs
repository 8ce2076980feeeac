// A minimal Debian with systemd and an ordinary user: a machine before NetFS is installed.
import { copyFileSync, cpSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { checkout, run, shell, tempDir } from '../../support/index.mjs';

const MINUTE = 60_000;
const CERTIFICATES = '/etc/ssl/certs/ca-certificates.crt';

/** Runs a script in the root without booting it, on the host's network so that packages can be fetched. */
export function runUnbooted(root, script) {
  const flags = ['--quiet', '--register=no', '--keep-unit', '--pipe', '--resolv-conf=copy-host'];
  return run('systemd-nspawn', [...flags, `--directory=${root}`, 'sh', '-ec', script], {
    timeoutMs: 20 * MINUTE,
  });
}

async function bootstrap(root, release) {
  // Set this to a directory to keep the bootstrapped files between runs.
  const kept = process.env.NETFS_TEST_BASE_ROOT;
  const base = kept ? join(kept, release) : root;
  await run('sh', [join(checkout, 'test/system/install/base-system.sh'), release, base], {
    timeoutMs: 20 * MINUTE,
  });
  if (base !== root) await run('cp', ['-a', base, root], { timeoutMs: 5 * MINUTE });
}

/** The root reaches the npm registry the way that the host does. */
async function copyRegistrySettings(root) {
  cpSync(CERTIFICATES, join(root, 'etc/host.crt'), { dereference: true });
  const registry = (await shell('npm config get registry')).trim();
  for (const home of ['root', 'etc/skel']) {
    writeFileSync(join(root, home, '.npmrc'), `registry=${registry}\ncafile=/etc/host.crt\n`);
    writeFileSync(join(root, home, '.curlrc'), 'cacert=/etc/host.crt\n');
  }
}

/** `release` is Debian's code name. */
export async function makeCleanRoot(scope, hostName = 'netfs-test', release = 'bookworm') {
  const root = join(tempDir(scope, { parent: '/var/tmp' }), hostName);
  await bootstrap(root, release);
  writeFileSync(join(root, 'etc/hostname'), `${hostName}\n`);
  writeFileSync(join(root, 'etc/hosts'), `127.0.0.1 localhost ${hostName}\n::1 localhost\n`);
  writeFileSync(join(root, 'etc/sudoers.d/alice'), 'alice ALL=(ALL) NOPASSWD: ALL\n');
  await copyRegistrySettings(root);
  await runUnbooted(root, 'useradd --create-home --uid 1500 --shell /bin/bash alice');
  return root;
}

/** Leaves the NetFS package in the user's home, and lets apt install it with no network. */
export async function downloadPackages(root) {
  const deb = join('/home/alice', basename(packageFor('amd64')));
  copyFileSync(packageFor('amd64'), join(root, deb));
  writeFileSync(join(root, 'etc/apt/apt.conf.d/90yes'), 'APT::Get::Assume-Yes true;\n');
  await runUnbooted(root, `apt-get install -qq --download-only ${deb}`);
}

/** As run.sh has left it. */
export function packageFor(architecture) {
  const { version } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'));
  return join(checkout, `netfs_${version}_${architecture}.deb`);
}
