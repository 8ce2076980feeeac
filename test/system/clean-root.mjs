// A minimal Debian with systemd, Node and an ordinary user: a machine before NetFS is installed.
import { cpSync, existsSync, mkdirSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { run, shell, tempDir } from '../support/index.mjs';

const MINUTE = 60_000;
const CERTIFICATES = '/etc/ssl/certs/ca-certificates.crt';

/** Runs a script in the root without booting it, on the host's network so that packages can be fetched. */
export function runUnbooted(root, script) {
  const flags = ['--quiet', '--register=no', '--keep-unit', '--pipe', '--resolv-conf=copy-host'];
  return run('systemd-nspawn', [...flags, `--directory=${root}`, 'sh', '-ec', script], {
    timeoutMs: 20 * MINUTE,
  });
}

async function bootstrap(root) {
  // Set this to a directory to keep the bootstrapped files between runs.
  const base = process.env.NETFS_TEST_BASE_ROOT ?? root;
  if (!existsSync(join(base, 'etc/os-release'))) {
    const args = ['--variant=minbase', '--include=systemd,systemd-sysv,dbus,sudo', 'bookworm', base];
    await run('debootstrap', args, { timeoutMs: 20 * MINUTE });
  }
  if (base !== root) await run('cp', ['-a', base, root], { timeoutMs: 5 * MINUTE });
}

/** Needs a Node that is laid out like the official builds, with its headers. */
async function copyNode(root) {
  const prefix = join(root, 'usr/local');
  const npm = resolve(realpathSync((await shell('command -v npm')).trim()), '../..');
  cpSync(process.execPath, join(prefix, 'bin/node'));
  cpSync(resolve(process.execPath, '../../include/node'), join(prefix, 'include/node'), { recursive: true });
  cpSync(npm, join(prefix, 'lib/node_modules/npm'), { recursive: true, verbatimSymlinks: true });
  symlinkSync('../lib/node_modules/npm/bin/npm-cli.js', join(prefix, 'bin/npm'));
}

/** The root reaches the package registries the way that the host does. */
async function copyRegistrySettings(root) {
  const aptLines = (await shell('apt-config dump 2>/dev/null || true')).match(
    /^Acquire::(Check-|\w+::Proxy).*\n/gm,
  );
  writeFileSync(join(root, 'etc/apt/apt.conf.d/90host'), aptLines?.join('') ?? '');
  mkdirSync(join(root, 'usr/local/etc'), { recursive: true });
  cpSync(CERTIFICATES, join(root, 'usr/local/etc/host.crt'), { dereference: true });
  const registry = (await shell('npm config get registry')).trim();
  writeFileSync(join(root, 'usr/local/etc/npmrc'), `registry=${registry}\ncafile=/usr/local/etc/host.crt\n`);
}

export async function makeCleanRoot(scope) {
  const root = join(tempDir(scope, { parent: '/var/tmp' }), 'netfs-test');
  await bootstrap(root);
  await copyNode(root);
  await copyRegistrySettings(root);
  writeFileSync(join(root, 'etc/hostname'), 'netfs-test\n');
  writeFileSync(join(root, 'etc/hosts'), '127.0.0.1 localhost netfs-test\n::1 localhost\n');
  writeFileSync(join(root, 'etc/sudoers.d/alice'), 'alice ALL=(ALL) NOPASSWD: ALL\n');
  await runUnbooted(root, 'useradd --create-home --uid 1500 --shell /bin/bash alice');
  return root;
}
