// Lets the block store take a pinned file's data from the pin, so that it is neither fetched nor stored twice.
import { digestOf } from '../../protocol/digest';
import type { Identity } from '../../protocol/identity';
import { AttrFlag } from '../../protocol/structs';
import { BLOCK_BYTES, UNRELIABLE, stampOf } from '../cache/cache';
import type { PinnedData, StoredBlock } from '../disk-cache/server-blocks';
import { type PinStore, State, type StoredFile } from '../pin-store/pin-store';

const MAY_DIFFER = State.unconfirmed | State.wanted | State.arrived;

export class PinnedBlocks implements PinnedData {
  /** While the store `isInCharge`, reads reach it as requests. `onMissing` gets a file whose data is damaged. */
  constructor(
    private readonly store: PinStore,
    private readonly standIn: { isInCharge: boolean; hasOtherFiles: boolean },
    private readonly onMissing: (file: StoredFile) => void,
  ) {}

  keeps(identity: Identity): boolean {
    return this.find(identity) !== undefined;
  }

  has(identity: Identity, index: number): boolean {
    return !this.standIn.isInCharge && index * BLOCK_BYTES < (this.find(identity)?.mine.attr.size ?? 0);
  }

  load(identity: Identity, index: number): StoredBlock | undefined {
    const file = this.has(identity, index) ? this.find(identity) : undefined;
    if (!file) return undefined;
    const { attr } = file.mine;
    try {
      const data = this.store.contents.read(file, index * BLOCK_BYTES, BLOCK_BYTES);
      const isVouchedFor = attr.flags & AttrFlag.timesReliable && !(file.state & MAY_DIFFER);
      return { data, digest: digestOf(data), stamp: `${isVouchedFor ? '' : UNRELIABLE}${stampOf(attr)}` };
    } catch {
      this.onMissing(file);
      return undefined;
    }
  }

  private find(identity: Identity): StoredFile | undefined {
    const { isInCharge, hasOtherFiles } = this.standIn;
    const file = hasOtherFiles && !isInCharge ? undefined : this.store.files.withIdentity(identity);
    return file && file.pin !== 0 && !(file.state & State.lacking) ? file : undefined;
  }
}
