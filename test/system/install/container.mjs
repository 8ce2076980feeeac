import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { checkout, defer, eventually, pollUntil, run, start } from '../../support/index.mjs';

const PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin';

// Not `runuser -l`, which would start a login session for each line.
const asAlice = (line) => `cd /home/alice; runuser -u alice -- bash -lc '${line.replaceAll("'", `'\\''`)}'`;

/** A root booted by its own systemd, with no network but loopback unless it is given a network namespace. */
export class Container {
  #root;
  #network;
  #nspawn;
  #initPid;
  #cleanups = [];
  #ownCgroup = [join(checkout, 'test/system/install/own-cgroup.sh'), `netfs-test-${randomUUID()}`];

  constructor(scope, root, namespace) {
    this.#network = namespace ? `--network-namespace-path=${namespace}` : '--private-network';
    this.#root = root;
    defer(scope, () => run('sh', this.#ownCgroup, { check: false }));
    defer(scope, () =>
      this.powerOff().finally(() => Promise.all(this.#cleanups.map((cleanup) => cleanup()))),
    );
  }

  /** Returns once systemd has finished starting up. */
  async boot() {
    const flags = ['--boot', '--register=no', '--keep-unit', this.#network, '--bind=/dev/fuse'];
    const lifetime = { after: (cleanup) => this.#cleanups.push(cleanup) };
    this.#nspawn = start(lifetime, 'sh', [
      ...this.#ownCgroup,
      'systemd-nspawn',
      ...flags,
      '--console=read-only',
      `--directory=${this.#root}`,
    ]);
    const { pid } = this.#nspawn;
    const findInit = () =>
      readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8')
        .split(' ')
        .find((child) => child && readFileSync(`/proc/${child}/comm`, 'utf8') === 'systemd\n');
    this.#initPid = await pollUntil('systemd to start', findInit, { timeoutMs: 30_000 }).catch((cause) => {
      throw new Error(`the container did not boot:\n${this.#nspawn.output}`, { cause });
    });
    await this.until('systemctl is-system-running | grep -qE "running|degraded"', 60_000);
  }

  /** Fails if the shutdown hangs. */
  async powerOff() {
    if (!this.#nspawn?.running) return;
    // systemd-nspawn turns this into an orderly shutdown.
    this.#nspawn.signal('SIGTERM');
    await this.#nspawn.waitForExit(45_000).catch((error) => {
      process.kill(Number(this.#initPid), 'SIGKILL');
      throw error;
    });
  }

  /** What the latest boot and shutdown have printed. */
  get console() {
    return this.#nspawn.output;
  }

  async reboot() {
    await this.powerOff();
    await this.boot();
  }

  /** Runs a script as root, and gives `{ status, stdout, stderr }` whatever its outcome. */
  attempt(script, options) {
    const enter = [
      `--target=${this.#initPid}`,
      '--all',
      'env',
      '-i',
      `PATH=${PATH}`,
      'HOME=/root',
      'LANG=C.UTF-8',
    ];
    return run('nsenter', [...enter, 'bash', '-ec', script], { check: false, timeoutMs: 60_000, ...options });
  }

  /** Runs a script that must succeed, and gives its output. */
  async sh(script, options) {
    return (await this.attempt(script, { ...options, check: true })).stdout.trim();
  }

  /** As the ordinary user, in their home. It must succeed. */
  type(line) {
    return this.sh(asAlice(line), { timeoutMs: 300_000 });
  }

  tryTyping(line) {
    return this.attempt(asAlice(line));
  }

  /** Types the line again and again, until its output matches. */
  untilSays(line, pattern, timeoutMs = 30_000) {
    const matches = async () => assert.match(await this.type(line), pattern);
    return eventually(matches, { timeoutMs, intervalMs: 100 });
  }

  async until(script, timeoutMs = 30_000) {
    await pollUntil(script, async () => (await this.attempt(script)).status === 0, {
      timeoutMs,
      intervalMs: 100,
    });
  }

  property(unit, name) {
    return this.sh(`systemctl show --value --property=${name} ${unit}`);
  }

  /** What was logged under an identifier in this boot. */
  async journal(identifier) {
    const lines = await this.sh(
      `journalctl --sync; journalctl --boot --all --output=json --identifier=${identifier}`,
    );
    const entries = lines.split('\n').filter(Boolean).map(JSON.parse);
    return entries.map(({ PRIORITY, MESSAGE }) => ({ priority: Number(PRIORITY), message: MESSAGE }));
  }
}
