// The life of one installed machine under a real systemd. Each step builds on those before it.
import assert from 'node:assert/strict';
import { copyFileSync, existsSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { eventually, suiteScope } from '../../support/index.mjs';
import { makeCleanRoot, packageFor, runUnbooted } from './clean-root.mjs';
import { Container } from './container.mjs';
import { QUICK_BUILD, copySources } from './source-copy.mjs';

const SERVER = 'netfs-server';
const CLIENT = 'netfs-client';
const PRIORITY = { error: 3, warning: 4, info: 6 };
const CAN_READ = 'grep -q "NetFS exports" /mnt/netfs/README';

const setSwitch = (value) => `sed -i 's/^readWrite = .*/readWrite = ${value}/' /etc/netfs/server.toml`;

describe('the appliance', () => {
  const scope = suiteScope();
  let root;
  let machine;
  const checkoutInside = () => join(root, 'home/alice/netfs');
  const checkoutAside = () => join(root, '../checkout');

  async function logged(identifier, pattern) {
    return (await machine.journal(identifier)).filter(({ message }) => pattern.test(message));
  }

  async function assertComesBackAfter(unit, signal) {
    const pid = await machine.property(unit, 'MainPID');
    await machine.sh(`kill -${signal} ${pid}`);
    await machine.until(
      `systemctl is-active ${unit} && [ $(systemctl show --value -p MainPID ${unit}) != ${pid} ]`,
      60_000,
    );
    await machine.sh(`echo ${pid} > /srv/netfs/pid`);
    await machine.until(`grep -qx ${pid} /mnt/netfs/pid`);
    assert.equal(await machine.sh('grep -c " /mnt/netfs " /proc/mounts'), '1');
  }

  before(async () => {
    root = await makeCleanRoot(scope);
    const variables = Object.entries(QUICK_BUILD).map(([name, value]) => `${name}=${value}\n`);
    // sudo sets these.
    writeFileSync(join(root, 'etc/environment'), variables.join(''));
    writeFileSync(join(root, 'etc/sudoers.d/quick'), 'Defaults env_file=/etc/environment\n');
    machine = new Container(scope, root);
  });

  test("install.sh works with Debian 12's own Node, ships only what runs, and prints the next steps", async () => {
    await copySources(checkoutInside());
    await runUnbooted(root, 'apt-get install -qq -y --no-install-recommends nodejs; node -v | grep ^v18');
    const script = 'cd /home/alice/netfs; chown -R alice: .; runuser -u alice -- sudo ./install.sh';
    assert.match((await runUnbooted(root, script)).stdout, /netfs share[^]*netfs join/);
    assert.equal((await runUnbooted(root, 'find /home/alice -user root')).stdout, '');
    assert.ok(!existsSync(join(root, 'usr/local/lib/netfs/node_modules/typescript')));
    renameSync(checkoutInside(), checkoutAside());
    assert.ok(existsSync(join(root, 'usr/local/share/man/man1/netfs_server.1')));
  });

  test('both units work without an edit or the checkout, and are ready when they say so', async () => {
    await machine.boot();
    const units = `netfs-*.service netfs-servers.target netfs-mounted@${CLIENT}.service.target`;
    assert.equal(
      await machine.sh(`cd /usr/local/lib/systemd/system; systemd-analyze verify --man=no ${units} 2>&1`),
      '',
    );
    await machine.sh(
      `systemctl enable --now ${SERVER}; netfs doctor --server=localhost --key-file=/etc/netfs/key`,
    );
    await machine.sh(`systemctl enable --now ${CLIENT}; ${CAN_READ}; runuser -u alice -- ${CAN_READ}`);
    assert.equal(await machine.sh('stat -c "%U %a" /etc/netfs/key /mnt/netfs/README'), 'root 600\nalice 444');
    await machine.sh('netfs check; netfs doctor');
    assert.match(
      await machine.sh('runuser -u alice -- netfs status'),
      /Export \/srv\/netfs[^]*Mount \/mnt\/netfs/,
    );
    await eventually(async () =>
      assert.match(
        await machine.property(SERVER, 'StatusText'),
        /as user netfs: read-only, encrypted, 1 client$/,
      ),
    );
    assert.match(await machine.property(CLIENT, 'StatusText'), /^mounted localhost:5555 .* round trip/);
  });

  test('the server is sandboxed', async (t) => {
    const report = await machine.sh(`systemd-analyze security ${SERVER}`);
    const exposure = Number(/Overall exposure level for \S+ ([\d.]+)/.exec(report)[1]);
    t.diagnostic(`exposure ${exposure}`);
    assert.ok(exposure <= 3.5, report);
    const status = await machine.sh(`cat /proc/${await machine.property(SERVER, 'MainPID')}/status`);
    assert.match(status, /NoNewPrivs:\s1\nSeccomp:\s2/);
  });

  test('the mount is back after a reboot', async () => {
    await machine.reboot();
    await machine.sh(`systemctl is-active ${SERVER} ${CLIENT}; ${CAN_READ}`);
  });

  test('a reload flips the switch of a live mount, both ways', async () => {
    const clientPid = await machine.property(CLIENT, 'MainPID');
    assert.match((await machine.attempt('touch /mnt/netfs/new')).stderr, /Read-only file system/);
    await machine.sh(`${setSwitch(true)}; systemctl reload ${SERVER}; echo written > /mnt/netfs/new`);
    assert.equal(await machine.sh('stat -c %U /srv/netfs/new; cat /srv/netfs/new'), 'netfs\nwritten');
    assert.equal(await machine.sh('stat -c %a /mnt/netfs/README'), '644');

    const late = await machine.attempt(`exec 3>>/mnt/netfs/new
      ${setSwitch(false)}; systemctl reload ${SERVER}; dd conv=fsync status=none <<<late >&3`);
    assert.match(late.stderr, /Read-only file system/);
    assert.equal(await machine.sh('stat -c %a /mnt/netfs/README; cat /srv/netfs/new'), '444\nwritten');
    assert.equal(await machine.property(CLIENT, 'MainPID'), clientPid);
  });

  test('a reload with a broken file fails and changes nothing, and one that needs a restart fails too', async () => {
    const serverPid = await machine.property(SERVER, 'MainPID');
    assert.notEqual((await machine.attempt(`${setSwitch('yes')}; systemctl reload ${SERVER}`)).status, 0);
    assert.match(await machine.sh('netfs status'), /read-only[^]*reload +failed: .*true or false/);
    await machine.sh(`${setSwitch(false)}; echo 'workers = 7' >> /etc/netfs/server.toml`);
    assert.notEqual((await machine.attempt(`systemctl reload ${SERVER}`)).status, 0);
    assert.match(await machine.sh('netfs status'), /pending +a restart, to apply: workers/);
    await machine.sh(
      `sed -i '/^workers/d' /etc/netfs/server.toml; systemctl reload ${SERVER} ${CLIENT}; ${CAN_READ}`,
    );
    assert.equal(await machine.property(SERVER, 'MainPID'), serverPid);
  });

  test('the journal has each message once, at its priority, without timestamps or colours', async () => {
    const priorities = async (pattern) => (await logged(SERVER, pattern)).map(({ priority }) => priority);
    assert.deepEqual(await priorities(/^serving \/srv\/netfs/), [PRIORITY.info]);
    assert.deepEqual(await priorities(/^workers has changed, and needs a restart/), [PRIORITY.warning]);
    assert.deepEqual(await priorities(/^reload failed.*server\.toml, line \d+/), [PRIORITY.error]);
    assert.equal((await logged(CLIENT, /^mounted /)).length, 1);
    for (const { message } of [...(await machine.journal(SERVER)), ...(await machine.journal(CLIENT))]) {
      assert.doesNotMatch(message, /\d\d:\d\d:\d\d|\p{Cc}|^<\d>|sd-notify does not load/u);
    }
  });

  test('the server comes back after kill -9', () => assertComesBackAfter(SERVER, 'KILL'));

  test('the client clears its dead mount and comes back after kill -9', () =>
    assertComesBackAfter(CLIENT, 'KILL'));

  test('the watchdog leaves sound units alone, and replaces stuck ones', async () => {
    const dropIns = `/run/systemd/system/{${SERVER},${CLIENT}}.service.d`;
    await machine.sh(`for dir in ${dropIns}; do mkdir $dir; printf '[Service]\\nWatchdogSec=3\\n' > $dir/quick.conf; done
      systemctl daemon-reload; systemctl restart ${SERVER} ${CLIENT}`);
    for (const unit of [SERVER, CLIENT]) {
      const when = (event) => `$(systemctl show --value -p ${event}TimestampMonotonic ${unit})`;
      await machine.until(`(( ${when('Watchdog')} - ${when('ActiveEnter')} > 6000000 ))`);
      assert.equal(await machine.property(unit, 'NRestarts'), '0');
    }
    for (const unit of [SERVER, CLIENT]) {
      await assertComesBackAfter(unit, 'STOP');
      await machine.sh(`journalctl --boot --unit=${unit} | grep -q 'Watchdog timeout'`);
    }
    await machine.sh(`rm -r ${dropIns}; systemctl daemon-reload; systemctl restart ${SERVER} ${CLIENT}`);
  });

  test('a bad config fails once, with its reason, and is not restarted', async () => {
    await machine.sh(`echo 'prot = 1' > /etc/netfs/bad.toml`);
    for (const unit of [`${SERVER}@bad`, `${CLIENT}@bad`]) {
      assert.notEqual((await machine.attempt(`systemctl start ${unit}`)).status, 0);
      await machine.until(`systemctl is-failed ${unit}`);
      assert.equal(await machine.property(unit, 'NRestarts'), '0');
      assert.deepEqual(await machine.journal(unit), [
        {
          priority: PRIORITY.error,
          message: '/etc/netfs/bad.toml: unknown key "prot". Did you mean "port"?',
        },
      ]);
    }
    await machine.sh('rm /etc/netfs/bad.toml; systemctl reset-failed');
  });

  /** Serves and mounts a directory for writing with the template units, on /mnt/NAME. */
  async function startPair(name, directory, port, clientSettings = '') {
    const shared = `port = ${port}\nkeyFile = "key"`;
    await machine.sh(`mkdir /mnt/${name}; cd /etc/netfs
      echo '${shared}\nroot = "${directory}"\nreadWrite = true' > ${name}.toml
      echo '${shared}\nserver = "::1"\nmountPoint = "/mnt/${name}"\n${clientSettings}' > ${name}-mount.toml
      systemctl start ${SERVER}@${name}; systemctl start ${CLIENT}@${name}-mount`);
  }

  test('the template units export a home directory for writing', async () => {
    await startPair('home', '/home/alice', 5601);
    await machine.sh('mkdir /mnt/home/notes; echo hello > /mnt/home/notes/today; sync /mnt/home/notes/today');
    assert.equal(
      await machine.sh('cd /home/alice/notes; stat -c "%U %a" today; cat today'),
      'alice 644\nhello',
    );
    await machine.sh(`systemctl stop ${CLIENT}@home-mount ${SERVER}@home; ${CAN_READ}`);
  });

  test("the sandbox lets a root server do root's work", async () => {
    await machine.sh('mkdir -m 1777 /var/shared');
    await startPair('shared', '/var/shared', 5602, 'idMap = "identity"\nallowOther = true');
    await machine.sh(`cd /mnt/shared; runuser -u alice -- touch hers
      touch given; chown 7:8 given; chmod 6755 given; mknod null c 1 3`);
    assert.equal(
      await machine.sh('cd /var/shared; stat -c "%u:%g %A" hers given null'),
      '1500:1500 -rw-r--r--\n7:8 -rwsr-sr-x\n0:0 crw-r--r--',
    );
    await machine.sh(`systemctl stop ${CLIENT}@shared-mount ${SERVER}@shared`);
  });

  test('the unit waits for a disk that fstab names, serves it as its owner, and lets it go', async () => {
    const shared = 'port = 5604\nkeyFile = "key"';
    await machine.sh(`mkdir /media/usb /mnt/usb; cd /etc/netfs
      echo 'tmpfs /media/usb tmpfs noauto,nofail,uid=1500,mode=700 0 0' > /etc/fstab; systemctl daemon-reload
      echo '${shared}\nroot = "/media/usb"\nreadWrite = true' > usb.toml
      echo '${shared}\nserver = "::1"\nmountPoint = "/mnt/usb"' > usb-mount.toml
      systemctl start ${SERVER}@usb; systemctl start --no-block ${CLIENT}@usb-mount`);
    const saysSo = `systemctl show -p StatusText ${SERVER}@usb | grep 'the disk at /media/usb is not mounted'`;
    await machine.sh(saysSo);
    assert.match((await machine.attempt('netfs doctor /etc/netfs/usb.toml')).stdout, /FAIL +root +the disk/);
    await machine.sh('systemctl start media-usb.mount');
    await machine.until('grep -q " /mnt/usb " /proc/mounts');
    assert.equal(
      await machine.sh('touch /mnt/usb/new; ls /mnt/usb; stat -c %U /media/usb/new'),
      'new\nalice',
    );
    await machine.until('umount /media/usb', 3000);
    await machine.until(saysSo);
    assert.equal(await machine.property(`${SERVER}@usb`, 'NRestarts'), '0');
    await machine.sh(
      `systemctl stop ${CLIENT}@usb-mount ${SERVER}@usb; : > /etc/fstab; rm /etc/netfs/usb*; rmdir /media/usb`,
    );
  });

  test('the client stops cleanly while its server is frozen and its mount is busy', async () => {
    await machine.sh(`systemctl kill --signal=STOP ${SERVER}
      systemd-run --unit=reader --working-directory=/ sh -c 'cd /mnt/netfs; sync .; sleep 60'`);
    await machine.until('grep -q request_wait_answer /proc/[0-9]*/wchan');
    await machine.sh(`systemctl stop ${CLIENT}`);
    assert.equal(await machine.property(CLIENT, 'Result'), 'success');
    await machine.sh(`systemctl stop ${SERVER} reader; test -z "$(grep fuse.netfs /proc/mounts)"`);
  });

  test('a client that is killed while it stops leaves no mount behind', async () => {
    await machine.sh(
      `systemctl start ${SERVER} ${CLIENT}; systemctl kill --signal=KILL ${CLIENT}; systemctl stop ${CLIENT}`,
    );
    assert.equal(await machine.sh('ls -A /mnt/netfs; grep fuse.netfs /proc/mounts || true'), '');
  });

  test('with the server down, boot finishes, and the mount appears when the server does', async () => {
    await machine.sh(`systemctl disable ${SERVER}`);
    await machine.reboot();
    await machine.sh('systemctl is-active multi-user.target');
    assert.ok(!(await machine.property('multi-user.target', 'After')).includes(CLIENT));
    await eventually(async () =>
      assert.match(
        await machine.property(CLIENT, 'StatusText'),
        /^waiting for localhost:5555: connection refused/,
      ),
    );
    await machine.sh(`systemctl enable --now ${SERVER}`);
    await machine.until(`systemctl is-active ${CLIENT} && ${CAN_READ}`);
  });

  test('mount -t netfs works, and its client logs to the journal', async () => {
    await machine.sh(
      'mkdir /mnt/hand; mount -t netfs 127.0.0.1:5555 /mnt/hand -o ro,keyFile=/etc/netfs/key,user=alice',
    );
    assert.match(
      await machine.sh('grep /mnt/hand /proc/mounts'),
      /^127\.0\.0\.1:5555 \S+ fuse\.netfs r.,nosuid,nodev/,
    );
    assert.equal(await machine.sh('runuser -u alice -- stat -c %U /mnt/hand/README'), 'alice');
    await machine.sh(`systemctl restart ${SERVER}`);
    await eventually(async () =>
      assert.equal((await machine.journal('netfs_client'))[1].priority, PRIORITY.warning),
    );
    await machine.sh('umount /mnt/hand');

    const refused = await machine.attempt('mount -t netfs 127.0.0.1:1 /mnt/hand');
    assert.match(refused.stderr, /^[^\n]*connection refused[^\n]*\n$/);
    assert.equal(refused.status, 32);
  });

  test('fstab lines mount at boot, and nofail lets boot pass a server that is down', async () => {
    const options = 'keyFile=/etc/netfs/key,_netdev,nofail';
    await machine.sh(`mkdir /mnt/up /mnt/down; cat >> /etc/fstab <<END
127.0.0.1:5555 /mnt/up netfs ${options},x-systemd.after=${SERVER}.service 0 0
127.0.0.1:1 /mnt/down netfs ${options} 0 0
END`);
    await machine.reboot();
    await machine.sh(
      'systemctl is-active multi-user.target; systemctl is-failed mnt-down.mount; cat /mnt/up/README',
    );
    await machine.sh('sed -i /down/d /etc/fstab; mount -a; systemctl stop mnt-up.mount; : > /etc/fstab');
    assert.equal(await machine.sh('ls -A /mnt/up'), '');
  });

  test('a second install upgrades, and keeps settings, key and mount', async () => {
    renameSync(checkoutAside(), checkoutInside());
    const fingerprint = 'cat /etc/netfs/* | sha256sum';
    const before = await machine.sh(fingerprint);
    await machine.sh(
      `cd /home/alice/netfs; runuser -u alice -- sed -i 's/"version": ".*"/"version": "9.9.9"/' package.json
       runuser -u alice -- sudo ./install.sh`,
      { timeoutMs: 300_000 },
    );
    assert.equal(await machine.sh(fingerprint), before);
    assert.equal(await machine.sh('netfs --version'), 'netfs 9.9.9');
    assert.equal(JSON.parse(await machine.sh('netfs status --json')).servers[0].release, '9.9.9');
    await machine.until(CAN_READ);
  });

  test('make demo works there too', async () => {
    const demo =
      await machine.attempt(`cd /home/alice/netfs; exec 3< <(exec timeout --signal=INT 50 make demo)
      sed -u '/Ctrl-C ends the demo/q' <&3; kill -INT $!; cat <&3`);
    assert.match(demo.stdout, /Hello from the other side[^]*Unmounted and cleaned up/);
  });

  test('the units still come up when sd-notify no longer fits Node', async () => {
    await machine.sh(`rm -r /usr/local/lib/netfs/node_modules/sd-notify/build; systemctl restart ${SERVER}`);
    assert.equal((await logged(SERVER, /^sd-notify does not load/)).length, 1);
  });

  test('--uninstall stops and removes everything but settings and data', async () => {
    await machine.sh('mv /home/alice/netfs /home/alice/aside; /usr/local/lib/netfs/install.sh --uninstall');
    assert.equal(
      await machine.sh(
        'find /usr/local /usr/sbin /usr/lib/systemd /etc/systemd -name "*netfs*"; grep fuse.netfs /proc/mounts || true',
      ),
      '',
    );
    assert.equal(await machine.sh('systemctl list-units --all --no-legend "netfs*"'), '');
    await machine.sh('cd /etc/netfs; ls server.toml client.toml key /srv/netfs/new');
  });

  test('the package takes over from install.sh, with its settings, units and mount', async () => {
    copyFileSync(packageFor('amd64'), join(root, 'root/netfs.deb'));
    const install = 'cd /home/alice/aside; ./install.sh';
    await machine.sh(`${install}; systemctl enable --now ${SERVER} ${CLIENT}`, { timeoutMs: 300_000 });
    const fingerprint = 'cat /etc/netfs/* | sha256sum';
    const before = await machine.sh(fingerprint);
    await machine.sh('apt-get install -qq -y /root/netfs.deb', { timeoutMs: 300_000 });
    assert.equal(await machine.sh(fingerprint), before);
    assert.equal(await machine.sh('find /usr/local -name "*netfs*"; command -v netfs'), '/usr/bin/netfs');
    await machine.until(CAN_READ);
    assert.match((await machine.attempt(install)).stderr, /installed as a package/);
    await machine.reboot();
    await machine.sh(
      `${CAN_READ}; netfs doctor; test -x /sbin/mount.netfs -a -x /lib/systemd/system-sleep/netfs`,
    );
  });
});
