// The one place that holds a session to its device's rights. Each request passes here before its handler, and
// each job gets its root from here. A confined session can use only the descriptors that were checked for that
// request, so a new operation that names one in a new way fails instead of escaping.
import { toBytes } from '../../platform/libc';
import { FsError } from '../../protocol/errors';
import { pathBelow } from '../../protocol/structs';
import type { Rights } from '../devices/rights';
import type { SessionFiles } from '../disk/scope';
import type { Descriptor } from '../export/descriptor';
import type { Export } from '../export/export';
import type { Incoming } from './incoming';

export class Guard {
  /** The session's root, from the export's. Bytes, held one to a character. Another takes a new session. */
  readonly top: string;
  /** The device may only read, whatever the export's switch says. */
  isReader: boolean;
  /** These stay unusable, since the verdict may have taken a search. */
  private readonly outside = new WeakSet<Descriptor>();

  constructor(
    private readonly exported: Export,
    { readOnly, path }: Rights,
  ) {
    this.top = toBytes(path);
    this.isReader = readOnly;
  }

  get mayWrite(): boolean {
    return this.exported.readWrite && !this.isReader;
  }

  get isConfined(): boolean {
    return this.top !== '';
  }

  checkEffect({ changesFiles }: Incoming): void {
    if (changesFiles && !this.mayWrite) throw new FsError('EROFS');
  }

  /** What a job of this session is given. */
  confine(files: SessionFiles | undefined): SessionFiles | undefined {
    return this.isConfined ? { handles: new Map(), ...files, top: this.top } : files;
  }

  /** Whether the session may hear of a directory that is at this path from the export's root, or at an unknown one. */
  maySee(path: string | undefined): boolean {
    return !this.isConfined || (path !== undefined && pathBelow(this.top, path) !== undefined);
  }

  /** Those that are in the session's directory now. The caller keeps them open meanwhile. */
  async inside(files: Descriptor[], run: (fds: number[]) => Promise<boolean[]>): Promise<Descriptor[]> {
    const unknown = files.filter((file) => !this.outside.has(file));
    const verdicts = await run(unknown.map(({ fd }) => fd));
    for (const [at, file] of unknown.entries()) if (!verdicts[at]) this.outside.add(file);
    return unknown.filter((_, at) => verdicts[at]);
  }
}
