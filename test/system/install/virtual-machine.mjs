// For what a container takes from its host and may lack: autofs, device rules, unified cgroups.
import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, start, tempDir, within } from '../../support/index.mjs';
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

// This kernel has ext4 and NVMe built in, so it needs no initramfs, which is slow to make and to run.
const UNPACK_KERNEL = `cd /tmp
  apt-get download -qq $(apt-cache depends linux-image-cloud-amd64 | grep -o 'linux-image-[0-9].*')
  dpkg-deb --fsys-tarfile linux-image-*.deb |
    tar -x --wildcards '*/vmlinuz-*' '*/modules.builtin*' '*/modules.order' '*/fuse.ko*' '*/autofs4.ko*'
  mv boot/vmlinuz-* /vmlinuz; cp -a lib/modules /lib; depmod $(ls /lib/modules)`;

/** Boots a copy of `root` with no network, runs a script there, and gives the console's text. */
export async function runInVirtualMachine(scope, root, script) {
  await runUnbooted(root, UNPACK_KERNEL);
  copyFileSync(script, join(root, 'root/check.sh'));
  writeFileSync(join(root, 'etc/systemd/system/check.service'), CHECK_UNIT);
  const disk = join(tempDir(scope, { parent: '/var/tmp' }), 'disk');
  await run('mkfs.ext4', ['-q', '-d', root, disk, '3G'], { timeoutMs: 300_000 });

  const kernelOptions = [
    'root=/dev/nvme0n1 rootwait rw quiet console=ttyS0 panic=-1 mitigations=off cryptomgr.notests',
    // At fixed addresses, the emulator translates each library once and not for every process.
    'norandmaps init_on_alloc=0',
    'systemd.wants=check.service systemd.default_timeout_start_sec=600',
    'systemd.mask=serial-getty@ttyS0.service systemd.mask=netfs-client.service',
  ];
  const qemu = start(scope, 'qemu-system-x86_64', [
    ...['-accel', 'tcg', '-m', '1024', '-smp', '1', '-nographic', '-no-reboot', '-nic', 'none'],
    ...['-kernel', join(root, 'vmlinuz'), '-append', kernelOptions.join(' ')],
    ...[
      '-drive',
      `file=${disk},format=raw,if=none,id=disk,cache=unsafe`,
      '-device',
      'nvme,drive=disk,serial=1',
    ],
  ]);
  await within(1_500_000, 'the end of the virtual machine', qemu.closed);
  return qemu.output;
}
