// An invitation as people paste it: netfs://ADDRESS,ADDRESS:PORT/1.SECRET, where 1 is the format's version.
// IPv6 addresses have no brackets, so that no shell needs quotes for it.
import { ConfigError } from './config-error';
import { host, port as portValue } from './values';

const VERSION = '1';

export interface Invitation {
  addresses: string[];
  port: number;
  secret: Buffer;
}

export const formatInvitation = ({ addresses, port, secret }: Invitation): string =>
  `netfs://${addresses.join(',')}:${port}/${VERSION}.${secret.toString('hex')}`;

/** Its errors never repeat the text, which may hold most of a secret. */
export function parseInvitation(text: string): Invitation {
  const copyAgain = "Copy the whole line that 'netfs invite' printed on the server";
  if (!text.trim().startsWith('netfs://'))
    throw new ConfigError(
      `an invitation starts with netfs://, and comes before the mount point. ${copyAgain}`,
    );
  const [, hosts = '', digits, version, secret = ''] =
    /^netfs:\/\/([^/]+):(\d+)\/(\d+)\.(.*)$/.exec(text.trim()) ?? [];
  if (version !== undefined && version !== VERSION)
    throw new ConfigError(
      `the invitation has format ${version}, which this release cannot read. Upgrade NetFS`,
    );
  const addresses = hosts.split(',').map((address) => host.schema.safeParse(address).data);
  const port = portValue.schema.safeParse(digits).data;
  if (!port || !/^[0-9a-f]{32}$/.test(secret) || !addresses.every((address) => address !== undefined))
    throw new ConfigError(`the invitation is damaged or cut short. ${copyAgain}`);
  return { addresses, port, secret: Buffer.from(secret, 'hex') };
}
