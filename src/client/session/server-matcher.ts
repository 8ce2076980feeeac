// Decides from its introduction whether a server has this mount's files. A key does not show that: one key
// may serve many exports, and an address may lead to another machine on another network.
import { type Introduction, exportOfFiles } from '../../protocol/messages';

/** What is known of the server that has the files. Addresses are as `endpointName` gives them. */
export interface KnownServer {
  files: string;
  place: string;
  /** The addresses at which it has been reached, the latest last. */
  addresses: string[];
}

/** Keeps the known server from one mount to the next. */
export interface KnownServerStore {
  readonly recalled: KnownServer | undefined;
  keep(server: KnownServer): void;
}

/** The lower, the better. */
export const Rank = {
  /** The server may still have the session, so nothing is gained by waiting for another. */
  own: 0,
  sameFiles: 1,
  /** The server is at the address in `server`, which decides what a new mount shows. */
  named: 2,
  unknown: 3,
  otherFiles: 4,
} as const;

/** The server stays the same when it gives this device another of its directories. */
const isSameExport = (files: string, others: string): boolean =>
  exportOfFiles(files) === exportOfFiles(others);

/** Whether a server can take over from `other`. Two of one directory can fence each other only in a cluster. */
export const standsInFor = (
  { files, place, cluster }: Introduction,
  other: Omit<KnownServer, 'addresses'>,
): boolean => isSameExport(files, other.files) && (cluster !== '' || place === other.place);

function isSame(known: KnownServer, address: string, introduction: Introduction): boolean {
  const { files, place, cluster } = introduction;
  // Only for a lone server: in a cluster, other files at the same path mean that the volume is not mounted.
  const hasAnotherDiskAtItsPath =
    cluster === '' && place === known.place && known.addresses.includes(address);
  const hasReplacedIt = isSameExport(files, known.files) && address === known.addresses.at(-1);
  return standsInFor(introduction, known) || hasAnotherDiskAtItsPath || hasReplacedIt;
}

export class ServerMatcher {
  /** That of the current session's server. Undefined for an older release, which does not introduce itself. */
  introduction: Introduction | undefined;
  private known: KnownServer | undefined;
  private hasHadSession = false;

  constructor(
    private readonly namedAddress: string,
    private readonly memory: KnownServerStore | undefined,
  ) {
    this.known = memory?.recalled;
  }

  onIntroduced(address: string, introduction: Introduction | undefined): void {
    if (introduction && address === this.namedAddress)
      this.known ??= { files: introduction.files, place: introduction.place, addresses: [address] };
  }

  rank(address: string, introduction: Introduction | undefined): number {
    const { known, hasHadSession } = this;
    const isNamed = address === this.namedAddress;
    if (!introduction && hasHadSession) return this.wasMetAt(address) ? Rank.own : Rank.unknown;
    if (!introduction && isNamed && !known) return Rank.own;
    if (introduction && known && isSame(known, address, introduction)) {
      const isOwn = introduction.cluster === '' || introduction.instance === this.introduction?.instance;
      return isOwn ? Rank.own : Rank.sameFiles;
    }
    if (!hasHadSession) return isNamed ? Rank.named : known ? Rank.otherFiles : Rank.unknown;
    // A server that did not introduce itself before, and now does at the same address, has been upgraded.
    return known?.files === '' && this.wasMetAt(address) ? Rank.own : Rank.otherFiles;
  }

  /** At a new address, an older release can prove its identity only by resuming the session. */
  mayStartSession(address: string, introduction: Introduction | undefined): boolean {
    return introduction !== undefined || !this.hasHadSession || this.wasMetAt(address);
  }

  onConnected(address: string, introduction: Introduction | undefined): void {
    const before = this.known;
    const { files = '', place = '' } = introduction ?? before ?? {};
    const earlier = place === before?.place ? before.addresses.filter((other) => other !== address) : [];
    this.known = { files, place, addresses: [...earlier, address] };
    this.introduction = introduction;
    this.hasHadSession = true;
    if (introduction) this.memory?.keep(this.known);
  }

  private wasMetAt(address: string): boolean {
    return this.known?.addresses.includes(address) === true;
  }
}
