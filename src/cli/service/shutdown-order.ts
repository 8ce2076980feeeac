// Makes a mount that has gone to the background outlast its users at shutdown, as the client's unit does.
// systemd/netfs-mounted@.target explains the order.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { basename } from 'node:path';
import { printable } from '../../platform/printable';

const ASK_MS = 10_000;
const MANAGER = ['org.freedesktop.systemd1', '/org/freedesktop/systemd1', 'org.freedesktop.systemd1.Manager'];

const ask = (command: string, ...args: string[]): string =>
  execFileSync(command, args, { encoding: 'utf8', stdio: 'pipe', timeout: ASK_MS }).trim();

/** The path that ends in the name of the process's unit. */
function controlGroupOf(pid: number): string {
  const groups = readFileSync(`/proc/${pid}/cgroup`, 'utf8');
  return (/^\d+:name=systemd:(.*)$/m.exec(groups) ?? /^0::(.*)$/m.exec(groups))?.[1] ?? '';
}

function childrenOf(pid: number): string[] {
  const list = `/proc/${pid}/task/${pid}/children`;
  return existsSync(list) ? (readFileSync(list, 'utf8').match(/\d+/g) ?? []) : [];
}

/** In a login session, the client would get SIGTERM together with the editor. systemd-run cannot move a process. */
function moveToOwnScope(pid: number, mountPoint: string): void {
  const mountUnit = ask('systemd-escape', '--path', '--suffix=mount', realpathSync(mountPoint));
  const list = (type: string, ...items: string[]): string[] => [type, String(items.length), ...items];
  const properties = [
    ['Description', 's', `NetFS mount ${mountUnit}`],
    ['PIDs', ...list('au', String(pid), ...childrenOf(pid))],
    ['Wants', ...list('as', 'netfs-mounts.service')],
    ['Before', ...list('as', 'netfs-mounts.service')],
    ['After', ...list('as', mountUnit, 'network.target', 'netfs-servers.target')],
    ['CollectMode', 's', 'inactive-or-failed'],
  ];
  const unit = [`netfs-mount-${pid}.scope`, 'fail', String(properties.length), ...properties.flat(), '0'];
  ask('busctl', 'call', '--', ...MANAGER, 'StartTransientUnit', 'ssa(sv)a(sa(sv))', ...unit);
}

/** Only root may order the system's units. A client that somebody's own service has started is left to that service. */
export function orderForShutdown(clientPid: number, mountPoint: string): void {
  if (process.geteuid?.() !== 0 || !existsSync('/run/systemd/system')) return;
  try {
    const group = controlGroupOf(clientPid);
    if (group.startsWith('/user.slice/')) moveToOwnScope(clientPid, mountPoint);
    else if (group.endsWith('.mount'))
      ask('systemctl', 'start', '--no-block', `netfs-mounted@${basename(group)}.target`);
  } catch (error) {
    const cause = (error as Error).message.trim().split('\n').at(-1) ?? '';
    const warning = `${mountPoint} is mounted, but may end before the programs that use it at shutdown (${cause}). Save your work first, or mount it with the unit netfs-client`;
    process.stderr.write(`netfs_client: ${printable(warning)}\n`);
  }
}
