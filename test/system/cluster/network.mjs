// Machines on one bridge. The bridge is in a namespace of its own, so the host's network is untouched.
import { startMachine } from '../../support/namespaces.mjs';
import { run } from '../../support/process.mjs';

const SUBNET = '192.168.78';

/** The bridge's ports that a machine can be cut off from, by the role that their names start with. */
const PORTS = { peers: 'node*', clients: 'client*' };

function dropRules({ port, from }) {
  if (from === 'all') return [`iifname "${port}" drop`, `oifname "${port}" drop`];
  return [
    `iifname "${port}" oifname "${PORTS[from]}" drop`,
    `iifname "${PORTS[from]}" oifname "${port}" drop`,
  ];
}

export async function startNetwork(scope) {
  const hub = await startMachine(scope);
  await hub.shell('ip link add name br0 type bridge; ip link set dev br0 up');
  let machines = 0;
  let cuts = [];
  let applied = Promise.resolve();

  /** One at a time, so that an older rule set cannot overtake a newer one. */
  function applyCuts() {
    const input = `flush ruleset
      table bridge cuts {
        chain forward {
          type filter hook forward priority 0
          ${cuts.flatMap(dropRules).join('\n')}
        }
      }\n`;
    const apply = () => run('nft', ['-f', '-'], { prefix: hub.prefix, input });
    return (applied = applied.then(apply, apply));
  }

  return {
    /** As startMachine(), with an `address` on eth0. `role` is 'node' or 'client'. */
    async addMachine(role) {
      const number = ++machines;
      const [port, address] = [`${role}${number}`, `${SUBNET}.${number}`];
      const machine = await startMachine(scope);
      await hub.shell(`
        ip link add name ${port} type veth peer name eth0 netns ${machine.pid}
        ip link set dev ${port} master br0 up`);
      await machine.shell(`ip address add ${address}/24 dev eth0; ip link set eth0 up`);
      return Object.assign(machine, {
        address,
        /** Drops packets both ways and tells nobody. Calls add up. */
        async partition({ from = 'all' } = {}) {
          if (from !== 'all' && !(from in PORTS)) throw new Error(`cannot partition from ${from}`);
          cuts.push({ port, from });
          await applyCuts();
        },
        /** Ends this machine's partitions. */
        async heal() {
          cuts = cuts.filter((cut) => cut.port !== port);
          await applyCuts();
        },
        reachesPeers: () => !cuts.some((cut) => cut.port === port && cut.from !== 'clients'),
      });
    },
  };
}
