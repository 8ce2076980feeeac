import type { Log } from '../../platform/log';
import { Attributes } from './attributes';
import { ChangeFeed } from './change-feed';
import { Root } from './root';
import { Watches } from './watches';

/** The exported directory, as all sessions of one worker share it. */
export class Export {
  readonly root: Root;
  readonly attributes: Attributes;
  readonly watches: Watches;
  readonly changes: ChangeFeed;

  constructor(
    rootFd: number,
    public readWrite: boolean,
    log: Log,
  ) {
    this.root = new Root(rootFd);
    this.attributes = new Attributes(rootFd);
    this.watches = new Watches(this.attributes, log, () => this.changes.onEvents());
    this.changes = new ChangeFeed(this.root, this.attributes, this.watches);
  }
}
