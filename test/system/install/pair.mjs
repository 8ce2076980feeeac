import { startTwoMachines } from '../../support/namespaces.mjs';
import { downloadPackages, makeCleanRoot } from './clean-root.mjs';
import { Container } from './container.mjs';

export const invitationIn = (output) => /sudo netfs join (netfs:\/\/\S+)/.exec(output)[1];

async function bootMachine(scope, hostName, release, { pid }) {
  const root = await makeCleanRoot(scope, hostName, release);
  await downloadPackages(root);
  const machine = new Container(scope, root, `/proc/${pid}/ns/net`);
  await machine.boot();
  return machine;
}

/** A clean Pi with Debian 12 and a clean workstation with Debian 13, on a cable. Each has the package at hand. */
export async function bootTwoMachines(scope) {
  const { server, client } = await startTwoMachines(scope);
  const [pi, workstation] = await Promise.all([
    bootMachine(scope, 'pi', 'bookworm', server),
    bootMachine(scope, 'workstation', 'trixie', client),
  ]);
  return { pi, workstation, addresses: { pi: server.address } };
}
