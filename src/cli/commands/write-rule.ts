import type { Settings } from '../../config/settings';
import { accessRule } from '../../server/access';

/** Throws what the server would throw at its start for writing without a key. */
export function checkWriteRule({ readWrite, allow, insecure, keyFile, listen }: Settings<'server'>): void {
  const addresses = listen.map((host) => (host === 'localhost' ? '127.0.0.1' : host));
  accessRule({ readWrite, allow, insecure }, keyFile !== undefined, addresses);
}
