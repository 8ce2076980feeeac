// A NetFS server on each GlusterFS node, set up as docs/scaling.md says.
import { join } from 'node:path';
import { makeKey, mountClient, pollUntil, startServer, statusOf, tempDir } from '../../support/index.mjs';
import { startCluster } from './gluster.mjs';

const PORT = 5555;
export const PATIENTLY = { timeoutMs: 300_000, intervalMs: 100 };

export async function startServedCluster(scope, { env, ...glusterOptions } = {}) {
  const cluster = await startCluster(scope, glusterOptions);
  const [root, keyFile] = [join(cluster.volumePath, 'files'), await makeKey(scope)];
  await cluster.nodes[0].shell(`mkdir ${root}`);
  for (const node of cluster.nodes) {
    const { prefix, address: listen } = node;
    const config = { root, keyFile, readWrite: true, cluster: 'team' };
    node.server = await startServer(scope, {
      root,
      port: PORT,
      listen,
      prefix,
      config,
      env: { XDG_STATE_HOME: tempDir(scope), ...env },
    });
  }

  /** On a machine of its own. `path` is for programs there, and `outside` for those of the test. */
  async function mount([first, ...others] = cluster.nodes, flags = []) {
    const machine = await cluster.startClientMachine();
    const { prefix } = machine;
    const fallback = others.map(({ address }) => `--fallback=${address}`);
    const options = { host: first.address, keyFile, prefix, flags: [...fallback, ...flags] };
    const mounted = await mountClient(scope, { port: PORT }, options);
    const status = () => statusOf(mounted, { prefix });
    const nodeInUse = async () => {
      const { link, address } = await status();
      return link === 'connected' && cluster.nodes.find((node) => address === `${node.address}:${PORT}`);
    };
    return {
      ...mounted,
      machine,
      status,
      outside: join(machine.root, mounted.path),
      nodeInUse: () => pollUntil('a connection', nodeInUse, PATIENTLY),
    };
  }

  return { cluster, root, mount };
}

const reboot = (node) => node.restart().then(() => node.server.start());

/** Each is done to a node, and then undone. */
export const FAULTS = {
  'a killed server': [(node) => node.server.kill(), (node) => node.server.start()],
  'a killed node': [(node) => node.kill(), reboot],
  'a node without power': [(node) => node.powerOff(), reboot],
  'a node cut off from its peers': [(node) => node.partition({ from: 'peers' }), (node) => node.heal()],
  'a node cut off from its clients': [(node) => node.partition({ from: 'clients' }), (node) => node.heal()],
  'a node cut off from both': [(node) => node.partition({ from: 'all' }), (node) => node.heal()],
};

/** Until the volume is whole, and every server takes clients. */
export async function untilSound(cluster) {
  await cluster.untilHealed();
  for (const { server, prefix } of cluster.nodes) {
    const serves = async () => (await statusOf(server, { prefix })).unavailable === null;
    await pollUntil('every server to serve', serves, PATIENTLY);
  }
}
