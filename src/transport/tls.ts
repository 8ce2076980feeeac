// TLS 1.3 with a pre-shared key. OpenSSL adds an ephemeral key exchange, hence forward secrecy.
import { constants } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { type SecureContext, TLSSocket, connect, createSecureContext } from 'node:tls';
import { keyIdOf } from './key-id';
import { HangUp, isHangUp } from './hang-up';

const IDENTITY_PREFIX = 'netfs-';
const CHACHA = 'TLS_CHACHA20_POLY1305_SHA256';
const AES = 'TLS_AES_128_GCM_SHA256';

/** The handshake failed although the peer answered: the two keys differ. */
export class KeyMismatch extends Error {}

/** A Raspberry Pi 4 has no AES instructions, and is several times faster with ChaCha20. */
function hasAesInstructions(): boolean {
  try {
    return /^(flags|Features)\s*:.*\baes\b/m.test(readFileSync('/proc/cpuinfo', 'latin1'));
  } catch {
    return false;
  }
}

let context: SecureContext | undefined;

function secureContext(): SecureContext {
  // No certificate is trusted, so only the key can complete a handshake.
  context ??= createSecureContext({
    minVersion: 'TLSv1.3',
    ciphers: hasAesInstructions() ? `${AES}:${CHACHA}` : CHACHA,
    ca: [],
    // A TLS session ticket would let a later connection in without naming its key, even a revoked one.
    secureOptions: constants.SSL_OP_NO_TICKET,
  });
  return context;
}

function established(socket: TLSSocket, event: string): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    socket.once(event, () => resolve(socket));
    socket.once('close', () => reject(new HangUp()));
    socket.on('error', (error: NodeJS.ErrnoException) => {
      const mismatch = /BINDER|ILLEGAL_PARAMETER|DECRYPT_ERROR/i.test(`${error.code} ${error.message}`);
      if (isHangUp(error)) reject(new HangUp());
      else
        reject(
          mismatch ? new KeyMismatch() : new Error(`the TLS handshake failed (${error.code ?? 'no code'})`),
        );
      socket.destroy();
    });
  });
}

export function secureAsClient(socket: Socket, key: Buffer): Promise<TLSSocket> {
  const secured = connect({
    socket,
    secureContext: secureContext(),
    pskCallback: () => ({ psk: key, identity: IDENTITY_PREFIX + keyIdOf(key) }),
    rejectUnauthorized: true,
    checkServerIdentity: (_host, certificate) =>
      certificate.raw ? new Error('the server offered a certificate in place of the key') : undefined,
  });
  return established(secured, 'secureConnect');
}

/** `keyFor` gets whatever the client gives as its key's id. */
export async function secureAsServer(socket: Socket, keyFor: (id: string) => Buffer): Promise<TLSSocket> {
  let hasNamedKey = false;
  const pskCallback = (_: TLSSocket, identity: string): Buffer => {
    hasNamedKey = true;
    return keyFor(identity.slice(IDENTITY_PREFIX.length));
  };
  const options = { isServer: true, secureContext: secureContext(), pskCallback };
  const secured = await established(new TLSSocket(socket, options), 'secure');
  if (!hasNamedKey) throw new Error('it proved no key');
  return secured;
}
