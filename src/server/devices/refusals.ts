// Why a key that the server knows does not let its holder in. The client shows these words.
import { isFromTheFuture, msLeftOf } from './lifetime';
import type { Credential } from './store';

const INVITE = "run 'netfs invite DEVICE' on the server";

export const SPENT = `the invitation has been used or withdrawn, and each works once: ${INVITE} for another`;

export function refusalOf(credential: Credential, wish: 'join' | 'session'): string | undefined {
  if (credential.state === 'revoked')
    return `the device ${credential.name} has been revoked: ${INVITE}, and join again`;
  if (credential.state === 'device')
    return wish === 'session' ? undefined : 'that is the key of a device, not an invitation';
  if (wish === 'session') return "an invitation opens no session: use it with 'netfs join'";
  if (credential.state === 'used') return SPENT;
  if (msLeftOf(credential.lifetime) > 0) return undefined;
  return isFromTheFuture(Date.parse(credential.madeAt))
    ? `the invitation has expired, since by the server's clock it was made in the future: check that clock, and ${INVITE} for another`
    : `the invitation has expired, after 15 minutes or when the server's machine restarted: ${INVITE} for another`;
}
