// Gives the pin store the changes that the server has not answered, and keeps it up with those that it has.
import { type Change, type FileRef, filesOf, mapChange, placesOf } from '../../protocol/changes';
import type { FileInUse, LocalChange, Node, Place } from '../cache/cache';
import type { Remote } from '../remote/remote';
import type { Offered, Result, StandIn } from '../remote/stand-in';
import type { Backlog } from './write-back/backlog';

export const nodesNamedBy = (change: LocalChange): Node[] => [
  ...filesOf<FileInUse>(change).map(({ node }) => node),
  ...placesOf<Place>(change).map(({ parent }) => parent),
];

/** Whether all that the change names passes the test, or nothing, or only a part. */
export function sideOf(change: LocalChange, test: (node: Node) => boolean): 'inside' | 'outside' | 'across' {
  const nodes = nodesNamedBy(change);
  const inside = nodes.filter(test).length;
  return inside === 0 ? 'outside' : inside === nodes.length ? 'inside' : 'across';
}

/** Whether the pin store, and not the server, decides what becomes of the change. */
export const isForStandIn = ({ standIn }: Remote, change: LocalChange): boolean =>
  standIn !== undefined && nodesNamedBy(change).some((node) => standIn.holds(node));

/** The store knows files by their identities alone. */
export function byIdentity(change: LocalChange): Change {
  const refOf = ({ node: { attr } }: FileInUse): FileRef => {
    return { handle: 0, path: '', ino: attr.ino, generation: attr.generation, after: 0, expects: undefined };
  };
  return mapChange(change, refOf, ({ parent, name }) => ({
    dir: refOf({ node: parent }),
    name,
    expects: undefined,
  }));
}

/** Returns the results of the changes that the store has taken. The backlog then sends only placeholders for them. */
export function handOverBacklog(
  backlog: Backlog,
  standIn: StandIn,
  lastConnectedAt: number,
): Map<number, Result> {
  function* offered(): Generator<Offered> {
    for (const queued of backlog.all()) {
      const { number, leftAt, lacksDependency, isHandedOver } = queued;
      if (lacksDependency || isHandedOver) continue;
      const change = (): Change => {
        const { data, ...rest } = { data: undefined, ...backlog.toSend(queued) };
        return { ...structuredClone(rest), data } as Change;
      };
      yield { number, isInDoubt: leftAt <= lastConnectedAt, change };
    }
  }
  const results = standIn.takeOver(backlog.ledger, backlog.settled, offered());
  backlog.handOver(standIn.takenFrom(backlog.ledger));
  return results;
}
