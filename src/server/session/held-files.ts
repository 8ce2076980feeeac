// Files kept reachable for a moment after a lookup. Without this, a file that is replaced more
// often than once a round trip could never be opened: each open would find a newer one.
import { close } from '../../platform/files';
import { type Identity, identityKey } from '../export/attributes';

const HOLD_MS = 5000;
const MAX_HELD = 64;

export class HeldFiles {
  private readonly held = new Map<string, { fd: number; timer: NodeJS.Timeout }>();

  /** Takes the descriptor over. */
  hold(file: Identity, fd: number): void {
    const key = identityKey(file);
    this.drop(key);
    const [oldest] = this.held.keys();
    if (oldest !== undefined && this.held.size >= MAX_HELD) this.drop(oldest);
    this.held.set(key, { fd, timer: setTimeout(() => this.drop(key), HOLD_MS) });
  }

  /** Valid until the event loop's next turn. */
  find(file: Identity): number | undefined {
    return this.held.get(identityKey(file))?.fd;
  }

  closeAll(): void {
    for (const key of this.held.keys()) this.drop(key);
  }

  private drop(key: string): void {
    const entry = this.held.get(key);
    if (!entry) return;
    clearTimeout(entry.timer);
    close(entry.fd);
    this.held.delete(key);
  }
}
