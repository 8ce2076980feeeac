// Starts the draft of a git directory with what must outlive the server's version: its objects, and refs that keep its
// commits from being pruned. The client's version is then copied around these.
import { linkSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { bytesOf } from '../../../platform/paths';
import { Source, syncPath, writeNewFile } from './files';

const OBJECT_ID = /^([\da-f]{40}|[\da-f]{64})$/;
/** Files that describe the objects of one side. */
const DERIVED = /\/objects\/(info\/(?!alternates$)|pack\/multi-pack-index)/;

/** By name. Symbolic refs are left out. */
function refsOf(source: Source, repository: string): Map<string, string> {
  const refs = new Map<string, string>();
  for (const line of source.text(`${repository}/packed-refs`).split('\n')) {
    const [id = '', name = ''] = line.split(' ');
    if (OBJECT_ID.test(id) && name.startsWith('refs/') && !name.includes('..')) refs.set(name, id);
  }
  const visit = (name: string): void => {
    const id = source.text(`${repository}/${name}`).trim();
    if (OBJECT_ID.test(id) && !name.endsWith('.lock')) refs.set(name, id);
    for (const each of source.names(`${repository}/${name}`)) visit(`${name}/${each}`);
  };
  for (const name of ['refs', 'HEAD']) visit(name);
  return refs;
}

function write(path: string, text: string): void {
  mkdirSync(bytesOf(dirname(path)), { recursive: true });
  writeNewFile(path, 0o644, (fd) => writeFileSync(fd, text, 'latin1'));
  syncPath(dirname(path));
}

export class RepositoryDraft {
  /** Where the server's refs that differ have gone, if there were any. */
  savedUnder: string | undefined;
  private readonly server = new Source();

  constructor(private readonly kept: Source) {}

  takeOver(theirs: string, mine: string, draft: string): void {
    const { server, kept } = this;
    for (const name of ['objects', 'lfs']) this.link(`${theirs}/${name}`, `${draft}/${name}`);
    // The objects of each side may lie in its alternates, and its history may end at its shallow commits.
    for (const name of ['objects/info/alternates', 'shallow']) {
      const lines = `${server.text(`${theirs}/${name}`)}\n${kept.text(`${mine}/${name}`)}`
        .split('\n')
        .filter(Boolean);
      if (lines.length > 0) write(`${draft}/${name}`, `${[...new Set(lines)].join('\n')}\n`);
    }
    this.saveRefs(theirs, mine, draft);
    for (const name of ['modules', 'worktrees'])
      this.takeOverNested(`${theirs}/${name}`, `${mine}/${name}`, `${draft}/${name}`);
  }

  private takeOverNested(theirs: string, mine: string, draft: string): void {
    if (!this.server.stat(theirs)?.isDirectory()) return;
    if (!this.kept.stat(mine)) this.link(theirs, draft, true);
    else if (this.server.stat(`${theirs}/objects`) && this.server.stat(`${theirs}/HEAD`))
      this.takeOver(theirs, mine, draft);
    else if (!this.server.stat(`${theirs}/HEAD`))
      for (const name of this.server.names(theirs))
        this.takeOverNested(`${theirs}/${name}`, `${mine}/${name}`, `${draft}/${name}`);
  }

  /** A ref that only the server has keeps its name, if that is free. */
  private saveRefs(theirs: string, mine: string, draft: string): void {
    const [their, my] = [refsOf(this.server, theirs), refsOf(this.kept, mine)];
    const myNames = [...my.keys()];
    const clashes = (name: string, names: string[]): boolean =>
      names.some((other) => `${other}/`.startsWith(`${name}/`) || name.startsWith(`${other}/`));
    let prefix = 'refs/theirs';
    for (let number = 2; clashes(prefix, [...myNames, ...their.keys()]); number++)
      prefix = `refs/theirs-${number}`;
    for (const [name, id] of their) {
      if (my.get(name) === id) continue;
      const isTaken = clashes(name, myNames) || this.kept.stat(`${mine}/${name}`) !== undefined;
      if (isTaken) this.savedUnder ??= prefix;
      write(`${draft}/${isTaken ? `${prefix}/${name.replace(/^refs\//, '')}` : name}`, `${id}\n`);
    }
  }

  /** Hard links move no data. */
  private link(from: string, to: string, isWhole = false): void {
    const stats = this.server.stat(from);
    if (!stats || (!isWhole && DERIVED.test(from))) return;
    if (stats.isDirectory()) {
      mkdirSync(bytesOf(to), { recursive: true });
      for (const name of this.server.names(from)) this.link(`${from}/${name}`, `${to}/${name}`, isWhole);
      return syncPath(to);
    }
    // The draft must not lead anywhere else, since more is written into it.
    if (!stats.isFile())
      throw new Error("the server's repository has a symlink or a special file among its objects");
    try {
      linkSync(bytesOf(from), bytesOf(to));
    } catch {
      this.server.copy(from, to);
    }
  }
}
