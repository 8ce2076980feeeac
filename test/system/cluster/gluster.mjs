// Three GlusterFS nodes with one replica-3 volume, which each of them mounts at the same path.
import { mkdirSync, readdirSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { defer, onEarlyExit } from '../../support/cleanup.mjs';
import { mountAt } from '../../support/mount-table.mjs';
import { pollUntil } from '../../support/poll.mjs';
import { run, signalIfAlive, start } from '../../support/process.mjs';
import { tempDir } from '../../support/temp-dir.mjs';
import { startNetwork } from './network.mjs';

/** With COHERENT_MOUNT, makes a change through one node visible at once through the others. */
export const COHERENT_VOLUME = {
  'performance.write-behind': 'off',
  'performance.quick-read': 'off',
  'performance.stat-prefetch': 'off',
  // Or an open may not reach the bricks, and the file is lost when another node unlinks it.
  'performance.open-behind': 'off',
  // Or two nodes that take turns at one file wait up to a second for each turn.
  'cluster.eager-lock': 'off',
  // Or a node that was cut off goes on as if it still had its locks.
  'client.strict-locks': 'on',
  // Or a node that died in the middle of a rename keeps the old name. It has a command of its own.
  granularHeal: 'disable',
};

export const COHERENT_MOUNT = {
  'attribute-timeout': 0,
  'entry-timeout': 0,
  // Or the kernel keeps its pages after another node's write that leaves the size as it was.
  'direct-io-mode': 'enable',
};

/** A silent node is given up after about 2 s, not 42. */
export const QUICK_FAILOVER = {
  // Mounts give up its brick, so their calls go on.
  'network.ping-timeout': 2,
  // Bricks give up its mount, which frees its locks.
  'server.tcp-user-timeout': 2,
  'server.keepalive-time': 1,
  'server.keepalive-interval': 1,
  'server.keepalive-count': 2,
  // An idle mount sends no pings.
  'client.tcp-user-timeout': 2,
  'client.keepalive-time': 1,
  'client.keepalive-interval': 1,
  'client.keepalive-count': 2,
};

const VOLUME = 'netfs';
const PATIENCE = { timeoutMs: 60_000, intervalMs: 100 };

const PREPARE_NODE = `
  # Private, and in memory because glusterd syncs each of its many small files.
  for path in /var/lib/glusterd /var/log/glusterfs; do mount -n -t tmpfs tmpfs $path; done
  # Each start of glusterd would spend seconds in Python to set up geo-replication.
  gsyncd=$(glusterfs --print-libexecdir)/gsyncd
  stub=/var/lib/glusterd/gsyncd-stub
  printf '#!/bin/sh\\necho gsyncd\\n' > $stub
  chmod +x $stub
  if [ -e $gsyncd ]; then mount -n --bind $stub $gsyncd; fi`;

function networkNamespaceOf(pid) {
  try {
    return readlinkSync(`/proc/${pid}/ns/net`);
  } catch {
    return undefined; // It has ended.
  }
}

/** Waits for all, so that nothing is still starting when a failure begins the cleanup. */
async function all(promises) {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

/** Has all that a machine of the network has. It outlives its crashes, so `prefix` stays good. */
class Node {
  running = false;
  #scope;
  #cluster;
  #namespace;

  constructor(scope, cluster, machine, brickPath) {
    Object.assign(this, machine, { brickPath, volumePath: cluster.volumePath });
    this.#scope = scope;
    this.#cluster = cluster;
    this.#namespace = readlinkSync(`/proc/${this.pid}/ns/net`);
    const cancel = onEarlyExit(() => this.#killProcesses());
    defer(scope, () => this.kill().finally(cancel));
  }

  /** Runs Gluster's command line, and gives what it prints. */
  async gluster(...args) {
    return (await run('gluster', ['--mode=script', ...args], { prefix: this.prefix })).stdout;
  }

  /** Gluster's daemons leave their process group, but not the namespace that was made for this node. */
  #killProcesses() {
    const pids = readdirSync('/proc')
      .map(Number)
      .filter((pid) => pid && pid !== this.pid && networkNamespaceOf(pid) === this.#namespace);
    // All stop first, so that none can react to the end of another.
    for (const signal of ['SIGSTOP', 'SIGKILL']) for (const pid of pids) signalIfAlive(pid, signal);
    return pids.length;
  }

  /** Kills every process on the node. Its kernel still closes their connections, so others know at once. */
  async kill() {
    this.running = false;
    await pollUntil(`the end of all on ${this.address}`, () => this.#killProcesses() === 0);
  }

  /** As kill(), but nothing leaves the node until restart(). */
  async powerOff() {
    await this.partition({ from: 'all' });
    await this.kill();
  }

  /** Boots the node afresh and ends its partitions. At least one other node must be running. */
  async restart() {
    await this.kill();
    await this.heal();
    await this.startGlusterd();
    await this.mountVolume();
    await this.#cluster.untilConnected();
  }

  async startGlusterd() {
    // A stale pid file in /run could name any process of the host.
    await this.shell('mount -n -t tmpfs tmpfs /run; mkdir /run/gluster');
    await run('glusterd', [], { prefix: this.prefix });
    this.running = true;
  }

  async mountVolume() {
    const isMounted = () => mountAt(this.volumePath, this.pid);
    if (isMounted()) await this.shell(`umount -l -c -i ${this.volumePath}`);
    const options = { ...this.#cluster.mountOptions, 'volfile-server': this.address, 'volfile-id': VOLUME };
    const flags = Object.entries(options).map(([name, value]) => `--${name}=${value}`);
    const log = '--log-file=/var/log/glusterfs/mount.log';
    const client = start(this.#scope, 'glusterfs', ['--no-daemon', log, ...flags, this.volumePath], {
      prefix: this.prefix,
    });
    await pollUntil(`the mount on ${this.address}`, () => isMounted() || !client.running, PATIENCE);
    if (!client.running) throw new Error(`glusterfs ended at once:\n${client.output}`);
  }

  /** Whether this node's mount uses the bricks with these indexes. */
  async usesBricks(indexes) {
    const state = await this.shell(
      `cat ${this.volumePath}/.meta/graphs/active/${VOLUME}-replicate-0/private`,
    );
    return indexes.every((index) => state.includes(`child_up[${index}] = 1`));
  }
}

class Cluster {
  nodes = [];
  #network;

  constructor(network, volumePath, mountOptions) {
    Object.assign(this, { volumePath, mountOptions });
    this.#network = network;
  }

  /** As startMachine(), with an `address`, partition() and heal(). */
  startClientMachine() {
    return this.#network.addMachine('client');
  }

  /** Waits until the nodes that run and are not cut off from their peers all use each other's bricks. */
  async untilConnected() {
    const present = () => this.nodes.filter((node) => node.running && node.reachesPeers());
    const connected = async () => {
      const indexes = present().map((node) => this.nodes.indexOf(node));
      return (await all(present().map((node) => node.usesBricks(indexes)))).every(Boolean);
    };
    await pollUntil('the mounts to reach the bricks', connected, PATIENCE);
  }

  /** Waits until no brick has anything left to heal. All nodes must be running and connected. */
  async untilHealed() {
    await this.untilConnected();
    const healed = async () => {
      const info = await this.nodes[0].gluster('volume', 'heal', VOLUME, 'info');
      if (info.match(/^Number of entries: 0$/gm)?.length === this.nodes.length) return true;
      // Left alone, the self-heal daemon may not look again for ten minutes.
      await this.nodes[0].gluster('volume', 'heal', VOLUME);
      throw new Error(info);
    };
    await pollUntil('the volume to heal', healed, PATIENCE);
  }
}

async function createVolume(nodes, { granularHeal, ...options }) {
  const [first, ...others] = nodes;
  for (const { address } of others) await first.gluster('peer', 'probe', address);
  for (const node of nodes) {
    const joined = async () =>
      (await node.gluster('peer', 'status')).match(/Peer in Cluster \(Connected\)/g)?.length ===
      others.length;
    await pollUntil('the peers to join', joined, PATIENCE);
  }
  const bricks = nodes.map(({ address, brickPath }) => `${address}:${brickPath}`);
  // "force" allows bricks on the root file system.
  await first.gluster('volume', 'create', VOLUME, 'replica', nodes.length, ...bricks, 'force');
  const settings = Object.entries(options).flat();
  if (settings.length > 0) await first.gluster('volume', 'set', VOLUME, ...settings);
  await first.gluster('volume', 'start', VOLUME);
  if (granularHeal) await first.gluster('volume', 'heal', VOLUME, 'granular-entry-heal', granularHeal);
}

/** The options replace the constants above, so `{}` gives Gluster's defaults. */
export async function startCluster(scope, options = {}) {
  const { volumeOptions = { ...COHERENT_VOLUME, ...QUICK_FAILOVER }, mountOptions = COHERENT_MOUNT } =
    options;
  const directory = tempDir(scope);
  const volumePath = join(directory, 'volume');
  mkdirSync(volumePath);
  const network = await startNetwork(scope);
  const cluster = new Cluster(network, volumePath, mountOptions);
  const machines = await all([0, 1, 2].map(() => network.addMachine('node')));
  const nodes = (cluster.nodes = machines.map(
    (machine, index) => new Node(scope, cluster, machine, join(directory, `brick${index}`)),
  ));
  const boot = async (node) => {
    await node.shell(PREPARE_NODE);
    await node.startGlusterd();
  };
  await all(nodes.map(boot));
  await createVolume(nodes, volumeOptions);
  await all(nodes.map((node) => node.mountVolume()));
  await cluster.untilConnected();
  return cluster;
}
