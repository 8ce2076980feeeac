// How the package gets on with the rest of a system: apt, shutdown, boot and nightly jobs.
// Each step builds on those before it.
import assert from 'node:assert/strict';
import { copyFileSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { buildRelease } from '../releases/releases.mjs';
import { checkout, shell, suiteScope } from '../../support/index.mjs';
import { downloadPackages, makeCleanRoot, runUnbooted } from './clean-root.mjs';
import { Container } from './container.mjs';

const { version } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'));
const timeoutMs = 600_000;

/** Usage: editor NAME SECONDS MOUNT... It takes that long to save when it is told to end. */
const EDITOR = `#!/bin/bash
name=$1 seconds=$2; shift 2
save() { sleep "$seconds"; for mount; do echo saved > "/mnt/$mount/$name-on-$mount"; done; exit; }
trap 'save "$@"' TERM
trap '' HUP # A session's programs get this as well.
touch "/run/lock/$name"
while true; do sleep 1000 & wait; done
`;

/** How each is started. No other ordering may cover for the desktop's by chance, so that one is slowest. */
const EDITORS = {
  session: (mounts) => `systemd-run runuser -l alice -c 'setsid -f editor session 1 ${mounts}'`,
  service: (mounts) => `systemd-run -p After=remote-fs.target editor service 1 ${mounts}`,
  desktop: (mounts) =>
    `systemctl start user@1500; runuser -u alice -- env XDG_RUNTIME_DIR=/run/user/1500 systemd-run --user editor desktop 2 ${mounts}`,
};

/** Stands where NetworkManager does, and notes the mounts that would lose their link. */
const START_NETWORK = `systemd-run -p Before=network.target -p Wants=network.target -p RemainAfterExit=yes \\
  -p 'ExecStop=sh -c "grep fuse.netfs /proc/mounts > /var/cut-off"' true`;

/** With the release's own script, but with the checkout's downloads and no compression. */
async function packageOfRelease(commit) {
  const { dir } = await buildRelease(commit);
  await shell(
    `mkdir -p build/amd64; ln -sf "$CHECKOUT"/build/amd64/{node,libraries} build/amd64
     sed -i 's/-Zxz/-Znone/; s|find "$libraries"|find "$libraries/"|' packaging/debian/build.sh
     [ -e netfs_*_amd64.deb ] || sh packaging/debian/build.sh amd64`,
    { cwd: dir, env: { CHECKOUT: checkout, npm_config_prefer_offline: 'true' }, timeoutMs },
  );
  return join(
    dir,
    readdirSync(dir).find((name) => name.endsWith('.deb')),
  );
}

describe('a machine that mounts its own exports in every way', () => {
  const scope = suiteScope();
  let root, machine;

  before(async () => {
    root = await makeCleanRoot(scope);
    await downloadPackages(root);
    copyFileSync(await packageOfRelease('693b567'), join(root, 'root/old.deb'));
    await runUnbooted(
      root,
      'SUDO_USER=alice apt-get install -qq --no-install-recommends plocate /root/old.deb',
    );
    writeFileSync(join(root, 'usr/local/bin/editor'), EDITOR, { mode: 0o755 });
    machine = new Container(scope, root);
    await machine.boot();
  });

  const untilMounted = (mounts) =>
    machine.until(mounts.map((name) => `grep -q ' /mnt/${name} fuse' /proc/mounts`).join(' && '), 60_000);

  async function assertShutdownLosesNothing(mounts) {
    await untilMounted(mounts);
    const names = Object.keys(EDITORS);
    await machine.sh(`${START_NETWORK}; ${names.map((name) => EDITORS[name](mounts.join(' '))).join('\n')}`);
    await machine.until(`cd /run/lock; ls ${names.join(' ')}`);
    await machine.powerOff();

    const exported = join(root, 'srv/netfs');
    const saved = readdirSync(exported).filter((name) => name.includes('-on-'));
    assert.deepEqual(saved.sort(), names.flatMap((name) => mounts.map((on) => `${name}-on-${on}`)).sort());
    for (const name of saved) {
      assert.equal(readFileSync(join(exported, name), 'utf8'), 'saved\n', name);
      rmSync(join(exported, name));
    }
    assert.equal(readFileSync(join(root, 'var/cut-off'), 'utf8'), '');
    rmSync(join(root, 'var/cut-off'));
    assert.doesNotMatch(machine.console, /ordering cycle/i);
  }

  test('apt upgrades the package of release 0.1.0', async () => {
    await machine.sh(`sed -i 's/^readWrite = .*/readWrite = true/' /etc/netfs/server.toml
      systemctl enable --now netfs-server netfs-client`);
    assert.equal(await machine.sh('netfs --version'), 'netfs 0.1.0');
    assert.match(await machine.type('sudo apt install ./netfs_*.deb'), /^1 upgraded, /m);
    assert.equal(await machine.sh('netfs --version'), `netfs ${version}`);
    assert.equal(JSON.parse(await machine.sh('netfs status --json')).servers[0].release, version);
  });

  test('what programs save at shutdown reaches the server, through every kind of mount', async () => {
    const options = 'keyFile=/etc/netfs/key,user=alice';
    await machine.sh(
      `cd /etc/netfs; mkdir /mnt/{template,fstab,journalled,by-hand}
      printf 'root = "/srv/netfs"\\nport = 5601\\nkeyFile = "key"\\nreadWrite = true\\nworkers = 1\\n' > second.toml
      printf 'server = "::1"\\nport = 5601\\nkeyFile = "key"\\nuser = "alice"\\nmountPoint = "/mnt/template"\\n' > template.toml
      echo '127.0.0.1:5601 /mnt/fstab netfs ${options},_netdev,nofail 0 0' > /etc/fstab
      echo '127.0.0.1:5555 /mnt/journalled netfs ${options},writeBack,_netdev,nofail 0 0' >> /etc/fstab
      systemctl daemon-reload; systemctl start netfs-server@second
      systemctl enable --now netfs-client@template; systemctl start mnt-fstab.mount mnt-journalled.mount
      systemd-run --wait runuser -l alice -c 'sudo mount -t netfs 127.0.0.1:5601 /mnt/by-hand -o ${options}'`,
      { timeoutMs },
    );
    await assertShutdownLosesNothing(['netfs', 'template', 'fstab', 'journalled', 'by-hand']);
  });

  test('with the servers away, neither boot nor a login waits for a mount', async () => {
    await runUnbooted(
      root,
      'systemctl disable netfs-server; mkdir -p /var/lib/systemd/linger; touch /var/lib/systemd/linger/alice',
    );
    await machine.boot();
    const when = async (unit, event) => Number(await machine.property(unit, `${event}TimestampMonotonic`));
    for (const client of ['netfs-client', 'netfs-client@template']) {
      assert.match(await machine.property(client, 'StatusText'), /^waiting for/);
      const gaveUpWaiting = await when(client, 'ActiveEnter');
      for (const unit of ['remote-fs.target', 'systemd-user-sessions', 'user@1500', 'multi-user.target']) {
        const started = await when(unit, 'ActiveEnter');
        assert.ok(started > 0 && started < gaveUpWaiting, `${unit} waited for ${client}`);
      }
    }
  });

  test('a mount that came late, or was restarted, outlasts its programs too', async () => {
    await machine.sh(
      'systemctl enable --now netfs-server netfs-server@second; systemctl restart netfs-client@template',
    );
    await assertShutdownLosesNothing(['netfs', 'template']);
  });

  test("the nightly updatedb stays out of the mounts, which plocate's own settings let it into", async () => {
    writeFileSync(join(root, 'etc/fstab'), '');
    await machine.boot();
    await untilMounted(['netfs']);
    const indexed = (update) =>
      machine.sh(`${update}; plocate --regex '^/(mnt|srv)/netfs/README$'`, { timeoutMs });
    assert.equal(await indexed('systemctl start plocate-updatedb'), '/srv/netfs/README');
    assert.equal(await indexed('updatedb -U /mnt'), '/mnt/netfs/README');
  });

  test('a failed unit stops being a problem once it is disabled and its settings are removed', async () => {
    const unit = 'netfs-client@template';
    const troubles = async () => (await machine.attempt('netfs status; netfs doctor')).stdout;
    await machine.attempt(`echo 'prot = 1' > /etc/netfs/template.toml; systemctl restart ${unit}`);
    assert.match(await troubles(), /Unit netfs-client@template: failed\n.*unknown key/);
    await machine.sh('rm /etc/netfs/template.toml');
    assert.match(await troubles(), /template\.toml is gone.* systemctl disable netfs-client@template/);
    await machine.sh(`systemctl disable --now ${unit}; systemctl is-failed ${unit}`);
    assert.doesNotMatch(await machine.sh('netfs status; netfs doctor'), /template/);
  });

  test('the package restarts and stops only the units that policy-rc.d allows', async () => {
    const pids = () =>
      Promise.all(
        ['netfs-server', 'netfs-server@second', 'netfs-client'].map((unit) =>
          machine.property(unit, 'MainPID'),
        ),
      );
    const policy = '#!/bin/sh\n[ "$1" = netfs-server@second.service ] || exit 101\n';
    writeFileSync(join(root, 'usr/sbin/policy-rc.d'), policy, { mode: 0o755 });
    const [server, allowed, client] = await pids();
    await machine.type('sudo apt install --reinstall ./netfs_*.deb');
    const [serverNow, allowedNow] = await pids();
    assert.equal(serverNow, server);
    assert.ok(![allowed, '0'].includes(allowedNow));
    await machine.type('sudo apt remove netfs');
    assert.deepEqual(await pids(), [server, '0', client]);
  });
});
