// Files kept reachable for a moment after a lookup. Without this, a file that is replaced more
// often than once a round trip could never be opened: each open would find a newer one.
import type { Kept } from '../disk/scope';
import { Descriptor } from '../export/descriptor';
import { type Identity, identityKey } from '../identity';

const HOLD_MS = 5000;
const MAX_HELD = 64;

export class HeldFiles {
  private readonly held = new Map<string, { file: Descriptor; timer: NodeJS.Timeout }>();

  /** Takes the descriptor over. */
  hold(kept: Kept): void {
    const key = identityKey(kept);
    this.drop(key);
    const [oldest] = this.held.keys();
    if (oldest !== undefined && this.held.size >= MAX_HELD) this.drop(oldest);
    this.held.set(key, { file: new Descriptor(kept), timer: setTimeout(() => this.drop(key), HOLD_MS) });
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
    clearTimeout(entry.timer);
    void entry.file.release();
    this.held.delete(key);
  }
}
