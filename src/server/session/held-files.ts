// Files kept reachable for a moment after a lookup. Without this, a file that is replaced more
// often than once a round trip could never be opened: each open would find a newer one.
import type { Timer } from '../../platform/clock';
import type { Kept } from '../disk/scope';
import { Descriptor } from '../export/descriptor';
import type { Machine } from '../export/machine';
import { type Identity, identityKey } from '../../protocol/identity';

const HOLD_MS = 5000;
const MAX_HELD = 64;

export class HeldFiles {
  private readonly held = new Map<string, { file: Descriptor; timer: Timer }>();

  constructor(private readonly machine: Machine) {}

  /** Takes the descriptor over. */
  hold(kept: Kept): void {
    const key = identityKey(kept);
    this.drop(key);
    const [oldest] = this.held.keys();
    if (oldest !== undefined && this.held.size >= MAX_HELD) this.drop(oldest);
    const timer = this.machine.clock.setTimeout(() => this.drop(key), HOLD_MS);
    this.held.set(key, { file: new Descriptor(kept, this.machine), timer });
  }

  find(file: Identity): Descriptor | undefined {
    return this.held.size === 0 ? undefined : this.held.get(identityKey(file))?.file;
  }

  closeAll(): void {
    for (const key of this.held.keys()) this.drop(key);
  }

  private drop(key: string): void {
    const entry = this.held.get(key);
    if (!entry) return;
    entry.timer.close();
    void entry.file.release();
    this.held.delete(key);
  }
}
