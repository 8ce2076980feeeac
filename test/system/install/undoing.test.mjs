// A new user sets two machines up, changes their mind, and removes it all. Each step builds on those before it.
import assert from 'node:assert/strict';
import { before, describe, test } from 'node:test';
import { suiteScope } from '../../support/index.mjs';
import { bootTwoMachines, invitationIn } from './pair.mjs';

const TRACES = `find /etc /var/lib /var/cache /srv /mnt /usr /run/netfs* -path '*netfs*' -not -path '/var/cache/apt/*' 2>/dev/null || true
  find /mnt /srv -mindepth 1; grep -h netfs /etc/passwd /etc/group /proc/mounts | grep -v netfs-test || true
  systemctl list-units --all --no-legend 'netfs*'`;
const SETTINGS = `sha256sum /etc/netfs/*; find /mnt /var/cache/netfs /var/lib/netfs-server/devices 2>/dev/null || true
  find /etc/systemd -name 'netfs*'; systemctl list-units --no-legend 'netfs-client*' 'netfs-server*' 'netfs-mounted*'`;

describe('on two clean machines', () => {
  const scope = suiteScope();
  let pi, workstation, asInstalled;
  before(async () => ({ pi, workstation } = await bootTwoMachines(scope)));

  const onBoth = (script) => Promise.all([pi, workstation].map((machine) => machine.sh(script)));
  async function assertRefused(machine, line, pattern) {
    const { status, stderr } = await machine.tryTyping(line);
    assert.match(stderr, pattern);
    assert.equal(status, 1);
  }
  /** Keeps a program at work in the mount meanwhile. */
  async function whileInUse(work) {
    await workstation.sh('systemd-run --unit=user -p Type=exec -p WorkingDirectory=/mnt/pi sleep 120');
    await work().finally(() => workstation.sh('systemctl stop user'));
  }

  test('a share is read-only until set flips the switch', async () => {
    await pi.type(
      'mkdir -p project/photos project/code; echo cat > project/photos/cat; echo old > project/code/a',
    );
    await Promise.all([pi, workstation].map((machine) => machine.type('sudo apt install ./netfs_*.deb')));
    asInstalled = await onBoth(SETTINGS);
    const shared = await pi.type('sudo netfs share ~/project');
    await workstation.type(`sudo netfs join ${invitationIn(shared)} /mnt/pi --timeout=3`);
    await assertRefused(workstation, 'touch /mnt/pi/new', /Read-only file system/);
    await assertRefused(pi, 'netfs set ~/project readWrite=true', /needs root/);
    assert.match(await pi.type(/run: (sudo netfs set .*)/.exec(shared)[1]), /in effect/);
    await workstation.untilSays('touch /mnt/pi/new', /^$/);
  });

  test('a second device sees only the photos, until it is granted more', async () => {
    const invited = await pi.type('sudo netfs invite tv --read-only --path=photos');
    assert.match(
      await workstation.type(/sudo netfs join .*/.exec(invited)[0]),
      /\/mnt\/photos is mounted read-only/,
    );
    assert.equal(await workstation.type('ls /mnt/photos; cat /mnt/photos/cat'), 'cat\ncat');
    assert.match(
      await pi.type('sudo netfs devices'),
      /workstation .* read-write, all files\n +tv .* read-only, only photos/,
    );
    await pi.type('sudo netfs grant tv --read-write --path=code');
    await workstation.untilSays('cat /mnt/photos/a; touch /mnt/photos/b', /^old$/);
  });

  test('set restarts a mount only when it is free, and goes back from settings that fail', async () => {
    const pid = await workstation.property('netfs-client', 'MainPID');
    await whileInUse(async () => {
      assert.match(
        await workstation.type('sudo netfs set /mnt/pi writeBack=true'),
        /not in effect yet.*in use by sleep/,
      );
      assert.equal(await workstation.property('netfs-client', 'MainPID'), pid);
    });
    assert.match(
      await workstation.type('sudo netfs set /mnt/pi writeBack=true'),
      /in effect after a restart/,
    );
    assert.match(await workstation.type('netfs status'), /the server has every change/);
    await assertRefused(
      workstation,
      'sudo netfs set /mnt/pi path=missing',
      /earlier settings are back.*no directory missing/,
    );
    assert.match(
      await pi.type('sudo netfs set ~/project workers=1; netfs status'),
      /after a restart[^]*1 worker/,
    );
    await workstation.untilSays('cat /mnt/pi/code/a', /^old$/);
  });

  test('leave refuses while anything would be lost, and says what to do', async () => {
    await whileInUse(() => assertRefused(workstation, 'sudo netfs leave /mnt/pi', /in use by sleep/));
    await workstation.type('ls /mnt/pi; echo warm > /mnt/pi/new; netfs sync');
    await pi.sh('systemctl stop netfs-server');
    await workstation.type('echo journalled > /mnt/pi/new');
    await assertRefused(
      workstation,
      'sudo netfs leave /mnt/pi',
      /changes? \(.*\) still to deliver.*netfs sync/,
    );
    await workstation.sh('systemctl stop netfs-client');
    await assertRefused(
      workstation,
      'sudo netfs leave /mnt/pi',
      /not reached.*To give them up, remove .*journals/,
    );
    await pi.sh('systemctl start netfs-server');
    await workstation.sh('systemctl start netfs-client');
    await pi.untilSays('cat project/new', /^journalled$/);

    await workstation.type('netfs pin /mnt/pi/code');
    await pi.sh('systemctl stop netfs-server; echo theirs > /home/alice/project/code/a');
    await workstation.type('echo mine > /mnt/pi/code/a');
    await workstation.untilSays('netfs status', /of the pins still to deliver/);
    await assertRefused(workstation, 'sudo netfs leave /mnt/pi', /still to deliver.*netfs sync \/mnt\/pi/);
    await workstation.sh('systemctl stop netfs-client');
    await assertRefused(workstation, 'sudo netfs leave /mnt/pi', /have not reached.*To give them up/);
    await pi.sh('systemctl start netfs-server');
    await workstation.sh('systemctl start netfs-client');
    await workstation.tryTyping('netfs sync');
    await assertRefused(workstation, 'sudo netfs leave /mnt/pi', /open conflicts.*netfs resolve/);
    await workstation.type('netfs resolve /mnt/pi/code/a --keep=mine; netfs sync');
  });

  test('leave and unshare bring both machines back to how they were installed', async () => {
    assert.match(await workstation.type('sudo netfs leave /mnt/pi/'), /sudo netfs revoke workstation/);
    await workstation.untilSays('cat /mnt/photos/a', /^mine$/);
    await workstation.until('test -n "$(ls /var/cache/netfs/mounts/photos/blocks-1)"');
    await assertRefused(
      workstation,
      'sudo netfs leave /mnt/pi',
      /is not a mount.*Choose from: \/mnt\/photos/,
    );
    assert.match(await pi.type('sudo netfs unshare project'), /no longer shared[^]*workstation, tv/);
    await workstation.type('sudo netfs leave /mnt/photos');
    assert.deepEqual(await onBoth(SETTINGS), asInstalled);
    assert.equal(await workstation.sh('find /var/lib/netfs -type f -size +0'), '');
    assert.equal(
      await pi.type('cd project; find -type f | sort | xargs; cat code/a'),
      './code/a ./code/b ./new ./photos/cat\nmine',
    );
  });

  test('they can be set up again, and purging leaves nothing of NetFS, with or without undoing', async () => {
    const invitation = invitationIn(await pi.type('sudo netfs share project --read-write'));
    await workstation.type(
      `sudo netfs join ${invitation} ~/pi --write-back; echo again > pi/new; netfs pin pi/code`,
    );
    await workstation.type('sudo apt purge netfs');
    await pi.type('sudo netfs unshare project; sudo apt purge netfs');
    assert.deepEqual(await onBoth(TRACES), ['', '']);
    assert.equal(await pi.type('cat project/new'), 'again');
  });
});
