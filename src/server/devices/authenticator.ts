// A worker's view of the devices: which key a connection must prove, and what its holder may do.
import { hostname } from 'node:os';
import type { Introduction, Joined } from '../../protocol/messages';
import type { Host } from '../../transport/answer';
import { introductionOfPart } from '../introduction';
import type { SessionTable } from '../session/session-table';
import type { FromWorker, Redemption } from '../worker-messages';
import { refusalOf } from './refusals';
import type { Credential } from './store';

/** Connected devices are noted as seen this often, so that a loss of power leaves a recent time. */
const NOTE_SEEN_EVERY_MS = 60 * 60_000;
const NO_INVITATION = 'that is no invitation';
const RIGHTS_CHANGED = "the device's rights have just changed: try again";

export class Authenticator {
  private credentials = new Map<string, Credential>();
  /** The supervisor answers in order. */
  private readonly redeeming: ((redemption: Redemption) => void)[] = [];

  constructor(
    private readonly sharedKey: Buffer | undefined,
    private readonly introduction: Introduction,
    private readonly sessions: SessionTable,
    private readonly report: (message: FromWorker) => void,
  ) {
    sessions.onSeen = ({ device, address }) => device && report({ type: 'seen', id: device.id, address });
    setInterval(() => {
      for (const session of sessions.all) if (session.connection) sessions.onSeen(session);
    }, NOTE_SEEN_EVERY_MS).unref();
  }

  setCredentials(credentials: Credential[]): void {
    this.credentials = new Map(credentials.map((credential) => [credential.id, credential]));
    for (const session of this.sessions.all) {
      if (!session.device) continue;
      const credential = this.credentials.get(session.device.id);
      if (credential?.state === 'device') {
        session.setRights(credential.rights);
      } else {
        this.sessions.log.info(`${session.name} is no longer allowed, so its session ends`);
        session.end();
      }
    }
  }

  onRedeemed(redemption: Redemption): void {
    this.redeeming.shift()?.(redemption);
  }

  /** The handshake's host for one connection. `excuse` gives a reason to let nobody in. */
  hostFor(address: string, excuse: () => string | undefined): Host {
    const { sharedKey } = this;
    /** Whose key was asked for last, and so the one that a finished handshake has proved. */
    let proved: Credential | undefined;
    const keyFor = (shared: Buffer) => (id: string) => {
      proved = this.credentials.get(id);
      return proved ? Buffer.from(proved.key, 'hex') : shared;
    };
    return {
      introduce: () => introductionOfPart(this.introduction, proved?.rights.path ?? ''),
      keyFor: sharedKey && keyFor(sharedKey),
      admit: (connection, hello) => {
        // The credential may have been revoked since the handshake.
        const credential =
          proved && (this.credentials.get(proved.id) ?? { ...proved, state: 'revoked' as const });
        const device = credential && {
          id: credential.id,
          name: credential.name ?? '',
          rights: credential.rights,
        };
        // The introduction was for the directory that it had at the handshake.
        if (credential?.rights.path !== proved?.rights.path) return RIGHTS_CHANGED;
        return (
          excuse() ??
          (credential && refusalOf(credential, 'session')) ??
          this.sessions.admit(connection, hello, address, device)
        );
      },
      join: async (hostName) => excuse() ?? (proved ? this.join(proved, hostName, address) : NO_INVITATION),
    };
  }

  private async join({ id }: Credential, hostName: string, address: string): Promise<Joined | string> {
    this.report({ type: 'redeem', id, hostName, address });
    const redemption = await new Promise<Redemption>((resolve) => this.redeeming.push(resolve));
    if ('refusal' in redemption) return redemption.refusal;
    const key = Buffer.from(redemption.key, 'hex').toString('latin1');
    return { key, device: redemption.name, hostName: hostname() };
  }
}
