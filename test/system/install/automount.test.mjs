import assert from 'node:assert/strict';
import { test } from 'node:test';
import { downloadPackages, makeCleanRoot, runUnbooted } from './clean-root.mjs';
import { runInVirtualMachine } from './virtual-machine.mjs';

test("x-systemd.automount, also at shutdown, and the hook for suspend work under Debian's own kernel", async (t) => {
  const root = await makeCleanRoot(t);
  await downloadPackages(root);
  await runUnbooted(root, 'SUDO_USER=alice apt-get install -qq --no-install-recommends /home/alice/*.deb');
  const output = await runInVirtualMachine(t, root, new URL('automount.sh', import.meta.url));
  assert.match(output, /^automount: passed[^]*at shutdown: saved/m);
});
