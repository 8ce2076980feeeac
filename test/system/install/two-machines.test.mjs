// Two clean machines on a cable, set up with the README's own lines. Each step builds on those before it.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { checkout, eventually, suiteScope } from '../../support/index.mjs';
import { bootTwoMachines, invitationIn } from './pair.mjs';

const README = readFileSync(join(checkout, 'README.md'), 'utf8');
const lineOfReadme = (start) => new RegExp(`^ {4}(${start}.*?)( +#.*)?$`, 'm').exec(README)[1];

describe('a Pi with Debian 12 and a workstation with Debian 13', () => {
  const scope = suiteScope();
  let pi, workstation, addresses;

  before(async () => ({ pi, workstation, addresses } = await bootTwoMachines(scope)));

  const statusSays = (machine, pattern) => machine.untilSays('netfs status', pattern);

  test('take two commands each, and no compiler or Node', async () => {
    await pi.type('mkdir project; echo hello > project/file');
    for (const machine of [pi, workstation]) {
      await machine.type(lineOfReadme('sudo apt install'));
      assert.equal(await machine.sh('command -v node gcc make || true'), '');
    }
    const invitation = invitationIn(await pi.type(lineOfReadme('sudo netfs share')));
    assert.ok(invitation.startsWith(`netfs://${addresses.pi}:5555/`), invitation);
    const joined = await workstation.type(lineOfReadme('sudo netfs join').replace('netfs://...', invitation));
    assert.match(joined, /as the device workstation[^]*\/mnt\/pi is mounted read-write/);
    assert.equal(
      await workstation.type('cat /mnt/pi/file; echo back > /mnt/pi/new; stat -c %U /mnt/pi/new'),
      'hello\nalice',
    );
    assert.equal(await pi.type('cat project/new; stat -c %U project/new'), 'back\nalice');
    assert.match(
      await pi.type('sudo netfs devices; netfs status'),
      /workstation +connected[^]*client +workstation \(/,
    );
    await pi.sh(
      'systemctl is-enabled netfs-server; grep -x \'root = "/home/alice/project"\' /etc/netfs/server.toml',
    );
    await workstation.sh(
      'systemctl is-enabled netfs-client; grep -x \'user = "alice"\' /etc/netfs/client.toml',
    );
    for (const machine of [pi, workstation])
      assert.doesNotMatch(await machine.sh('journalctl -b -o cat'), /sd-notify/);
  });

  test("doctor passes both, whatever a disabled unit's settings say", async () => {
    await pi.sh('rmdir /mnt/netfs');
    for (const machine of [pi, workstation])
      assert.match(await machine.type('sudo netfs doctor'), /not in use[^]*No problems found/);
  });

  test("the unit's mount tells a user's watcher of a change on the Pi", async () => {
    const watch = `require("fs").watch("/mnt/pi", (_, name) => { console.log(name); process.exit(); })`;
    const heard = workstation.type(`timeout 30 /usr/lib/netfs/netfs-node -e '${watch}'`);
    await statusSays(workstation, /events +1 file watched/);
    await pi.type('touch project/watched');
    assert.equal(await heard, 'watched');
  });

  test('the mount is back after both have restarted, the Pi last', async () => {
    await pi.powerOff();
    await workstation.reboot();
    await workstation.sh('systemctl restart netfs-client');
    await statusSays(workstation, /Unit netfs-client: waiting\n +cause +\S+:5555: connection refused/);
    assert.match(
      (await workstation.tryTyping('sudo netfs doctor')).stdout,
      /FAIL +unit +netfs-client: waiting/,
    );
    assert.notEqual((await workstation.attempt('systemctl reload netfs-client')).status, 0);
    await pi.boot();
    await workstation.until('grep -q hello /mnt/pi/file');
  });

  test("a user's pin works through boots without the Pi, and its changes follow", async () => {
    await pi.type('mkdir project/project; echo old | tee project/project/a project/project/b');
    await workstation.until('test -e /mnt/pi/project/b');
    assert.match(await workstation.type(lineOfReadme('netfs pin')), /: complete, 2 files/);
    await pi.sh('systemctl stop netfs-server; echo theirs > /home/alice/project/project/b');
    await workstation.type('cd /mnt/pi/project; echo mine | tee a b');
    await workstation.reboot();
    assert.equal(await workstation.type('cd /mnt/pi/project; echo more >> a; cat a b'), 'mine\nmore\nmine');
    assert.match((await workstation.tryTyping('cat /mnt/pi/file')).stderr, /No route to host/);
    await pi.sh('systemctl start netfs-server');
    assert.match((await workstation.tryTyping('netfs sync')).stderr, /project\/b/);
    await workstation.type('netfs resolve /mnt/pi/project/b --keep=both; netfs unpin /mnt/pi/project');
    assert.equal(await pi.type('cd project/project; cat a b b.mine'), 'mine\nmore\ntheirs\nmine');
  });

  test('running them again adds an export and a mount, and overwrites nothing', async () => {
    const fingerprint = 'cd /etc/netfs; cat server.toml client.toml key | sha256sum';
    const before = [await pi.sh(fingerprint), await workstation.sh(fingerprint)];
    const refused = await pi.tryTyping('sudo netfs share ~/project');
    assert.deepEqual([refused.status, refused.stdout], [1, '']);
    assert.match(refused.stderr, /already shared read-write.*Add --read-write/);
    assert.match(
      await pi.type('sudo netfs share ~/project --read-write'),
      /already shared read-write on port 5555/,
    );
    const shared = await pi.type('mkdir "my photos"; touch "my photos/cat"; sudo netfs share "my photos"');
    assert.match(shared, /shared read-only on port 5556.*\/etc\/netfs\/my-photos.toml/);
    const again = await workstation.tryTyping(`sudo netfs join ${invitationIn(shared)} /mnt/pi`);
    assert.match(again.stderr, /client.toml mounts on \/mnt\/pi already/);
    await workstation.type(`sudo netfs join ${invitationIn(shared)} ~/remote/photos`);
    assert.equal(
      await workstation.type('ls remote/photos; stat -c %U remote; cat /mnt/pi/file'),
      'cat\nalice\nhello',
    );
    assert.deepEqual([await pi.sh(fingerprint), await workstation.sh(fingerprint)], before);
    await workstation.sh('systemctl is-enabled netfs-client@photos');
    assert.match((await pi.tryTyping('sudo netfs invite laptop')).stderr, /several exports. Add --config=/);
  });

  test('the two can swap parts', async () => {
    const invitation = invitationIn(
      await workstation.type('mkdir work; touch work/notes; sudo netfs share work'),
    );
    assert.equal(await pi.type(`sudo netfs join ${invitation} /mnt/work > /dev/null; ls /mnt/work`), 'notes');
    await pi.sh('systemctl disable --now netfs-client@work netfs-client');
  });

  test('an upgrade keeps edited settings, and the mount', async () => {
    const fingerprint = 'cat /etc/netfs/* | sha256sum';
    const before = await pi.sh(`echo '# mine' >> /etc/netfs/server.toml; ${fingerprint}`);
    await pi.type('sudo apt install --reinstall ./netfs_*.deb; echo upgraded > project/file');
    assert.equal(await pi.sh(fingerprint), before);
    await workstation.until('grep -q upgraded /mnt/pi/file');
  });

  for (const [fault, edit, cause] of [
    [
      'a missing mount point',
      's|^mountPoint.*|mountPoint = "/mnt/missing"|',
      /mount point \/mnt\/missing does not exist/,
    ],
    ['an unknown user', 's|^user.*|user = "bob"|', /there is no user 'bob'/],
    ['a refused key', 's|^keyFile.*|keyFile = "key"|', /refused the key/],
  ]) {
    test(`status, doctor and the unit give the cause for ${fault}`, async (t) => {
      const file = '/etc/netfs/photos.toml';
      t.after(() =>
        workstation.sh(
          `mv ${file}.bak ${file}; systemctl reset-failed; systemctl restart netfs-client@photos`,
        ),
      );
      await workstation.attempt(`sed -i.bak '${edit}' ${file}; systemctl restart netfs-client@photos`);
      await statusSays(
        workstation,
        new RegExp(`Unit netfs-client@photos: (failed|retrying)\n +cause .*${cause.source}`),
      );
      await eventually(async () =>
        assert.match(await workstation.property('netfs-client@photos', 'StatusText'), cause),
      );
      const doctor = await workstation.tryTyping('sudo netfs doctor');
      assert.match(doctor.stdout, /FAIL +unit +netfs-client@photos/);
      assert.equal(doctor.status, 1);
    });
  }

  test('a revoked device is shut out of every export', async () => {
    assert.match(await pi.type('sudo netfs revoke workstation'), /my photos[^]*project/);
    await statusSays(workstation, /the device workstation has been revoked/);
  });

  test('a later export inherits no device of one that was removed', async () => {
    await workstation.sh(
      'systemctl disable --now netfs-server; rm /etc/netfs/server.toml /etc/netfs/server.key',
    );
    await workstation.type('mkdir private; sudo netfs share private');
    assert.deepEqual(JSON.parse(await workstation.sh('netfs devices --json')).devices, []);
  });

  test('the classic commands work as the README has them', async () => {
    await pi.sh(`systemctl stop netfs-server; systemd-run --uid=alice -p WorkingDirectory=/usr/bin -E HOME=/home/alice \\
      bash -c '${lineOfReadme('./netfs_server')}'`);
    await pi.until('netfs status | grep -q "Export /home/alice/project"');
    // The container shares this machine's /dev/fuse, which need not be open to users.
    await workstation.sh(
      `echo '${addresses.pi} pi.local' >> /etc/hosts; cd /usr/bin; ${lineOfReadme('mkdir -p ~/pi')}`,
    );
    assert.equal(await workstation.sh(`cat ~/pi/file; ${lineOfReadme('fusermount3')}`), 'upgraded');
  });

  test('removing the package stops its units and keeps the settings, which purging removes', async () => {
    await workstation.sh(
      'apt-get remove -qq netfs; test -e /etc/netfs/client.key; ! grep fuse.netfs /proc/mounts',
    );
    await workstation.sh('apt-get purge -qq netfs');
    assert.equal(await workstation.sh('find /etc /usr -name "*netfs*"; ls /home/alice/work'), 'notes');
  });
});
