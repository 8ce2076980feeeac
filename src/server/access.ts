// Who may connect, and when writing without a key is allowed.
import { BlockList, isIP } from 'node:net';
import { Failure } from '../platform/failure';
import type { LiveServerOptions } from './types';

const LOOPBACK = ['127.0.0.0/8', '::1'];
const PRIVATE = ['10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', '169.254.0.0/16', 'fc00::/7', 'fe80::/10'];

export const MAKE_A_KEY =
  "make a key with 'netfs keygen FILE' and name it with --key-file (keyFile) on both ends";

const familyOf = (address: string): 'ipv4' | 'ipv6' => (isIP(address) === 6 ? 'ipv6' : 'ipv4');

/** Without the IPv4-in-IPv6 prefix or a zone. */
export const plainAddress = (address: string): string => address.replace(/^::ffff:(?=\d+\.)|%.*$/gi, '');

function matcher(ranges: string[]): (address: string) => boolean {
  const list = new BlockList();
  for (const range of ranges) {
    const [address = '', prefix] = range.split('/');
    try {
      if (prefix === undefined) list.addAddress(address, familyOf(address));
      else list.addSubnet(address, /^\d+$/.test(prefix) ? Number(prefix) : NaN, familyOf(address));
    } catch {
      throw new Failure(`allow: '${range}' is no address range: write one like 192.168.1.0/24`, 'usage');
    }
  }
  return (address) => list.check(address, familyOf(address));
}

/** Returns the test for a client's address. Throws if the settings would let strangers write. */
export function accessRule(
  options: LiveServerOptions,
  hasKey: boolean,
  listening: string[],
): (address: string) => boolean {
  const loopbackOnly = listening.length > 0 && listening.every(matcher(LOOPBACK));
  if (options.readWrite && !hasKey && !options.insecure && !loopbackOnly) {
    const cure = `${MAKE_A_KEY}, or use --listen=127.0.0.1, or accept the risk with --insecure`;
    throw new Failure(
      `readWrite without a key would let anyone on the network change files: ${cure}`,
      'usage',
    );
  }
  if (options.allow) return matcher(options.allow);
  return hasKey ? () => true : matcher([...LOOPBACK, ...PRIVATE]);
}
