// A delivered file is written under a temporary name, and renamed once it is whole. Each store has its own prefix, so
// whatever a cut has left is found by its name, and removed.
const ANY = /^\.netfs-[0-9a-f]{12}-\d+\.tmp$/;

export interface Temporary {
  dir: number;
  name: string;
}

export class TemporaryNames {
  /** Those of this store that may exist on the server. */
  private readonly existing = new Map<string, Temporary>();
  private readonly prefix: string;

  /** `last` must be above the number of any name that an earlier client has left. */
  constructor(
    storeId: string,
    private last: number,
  ) {
    this.prefix = `.netfs-${storeId.slice(0, 12)}-`;
  }

  get all(): Temporary[] {
    return [...this.existing.values()];
  }

  next(dir: number): Temporary {
    const temporary = { dir, name: `${this.prefix}${++this.last}.tmp` };
    this.existing.set(temporary.name, temporary);
    return temporary;
  }

  /** For a file that is in the way of another. It is an ordinary name, which a later change takes away again. */
  aside(): string {
    return `${this.prefix}${++this.last}.moved`;
  }

  onGone({ name }: Temporary): void {
    this.existing.delete(name);
  }

  /** Returns whether the name is a temporary one, of any client. Those are not stored. */
  notice(dir: number, name: string, isPresent: boolean): boolean {
    if (!ANY.test(name)) return false;
    if (!isPresent) this.existing.delete(name);
    else if (name.startsWith(this.prefix)) this.existing.set(name, { dir, name });
    return true;
  }
}
