// For what a container takes from its host and may lack: autofs, device rules, unified cgroups.
import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, tempDir } from '../support/index.mjs';
import { runUnbooted } from './clean-root.mjs';

const CHECK_UNIT = `[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff

[Service]
Type=oneshot
ExecStart=/bin/bash /root/check.sh
TimeoutStartSec=1200
StandardOutput=tty
TTYPath=/dev/ttyS0
`;

/** Boots a copy of `root` in software emulation with no network, runs a script, and gives the console's text. */
export async function runInVirtualMachine(scope, root, script) {
  await runUnbooted(root, 'apt-get install -qq -y --no-install-recommends linux-image-cloud-amd64');
  copyFileSync(script, join(root, 'root/check.sh'));
  writeFileSync(join(root, 'etc/systemd/system/check.service'), CHECK_UNIT);
  const disk = join(tempDir(scope, { parent: '/var/tmp' }), 'disk');
  await run('mkfs.ext4', ['-q', '-d', root, disk, '3G'], { timeoutMs: 300_000 });

  const kernelOptions =
    'root=/dev/vda rw quiet console=ttyS0 systemd.wants=check.service systemd.default_timeout_start_sec=600';
  const args = [
    ...['-accel', 'tcg', '-m', '1024', '-smp', '2', '-nographic', '-no-reboot', '-nic', 'none'],
    ...['-kernel', join(root, 'vmlinuz'), '-initrd', join(root, 'initrd.img')],
    ...[
      '-append',
      `${kernelOptions} systemd.mask=serial-getty@ttyS0.service systemd.mask=netfs-client.service`,
    ],
    ...['-drive', `file=${disk},format=raw,if=virtio`],
  ];
  return (await run('qemu-system-x86_64', args, { timeoutMs: 1_500_000 })).stdout;
}
