// The files that the workloads use. The source tree is zod's: real code, on every machine that has
// this project, and the same everywhere because package-lock.json pins it.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run, shell, undoLater } from './programs.mjs';

const SOURCE_TREE = fileURLToPath(new URL('../node_modules/zod/src', import.meta.url));

const MAKE_TREE_AND_REPOSITORY = `
  cp -r "$1" "$2/tree"
  # Git distrusts files as new as its index, and would read them all again.
  find "$2/tree" -exec touch -d '1 hour ago' {} +
  tar -cf "$3/source.tar" -C "$2" tree
  cp -a "$2/tree" "$2/repository"
  cd "$2/repository"
  git init -q && git add . && git commit -qm source
  git gc -q
  echo '// edited' >> "$(git ls-files | sed -n 1p)"
  echo notes > untracked.txt
  cp -p .git/index "$3/index"`;

/**
 * One system's `exported` directory, and a `home` for its keys, state and mounts. No two systems share an export,
 * since one's changes would be news for the other's server.
 */
async function newExport(scratch) {
  const home = mkdtempSync(join(scratch, 'system-'));
  const exported = join(home, 'export');
  mkdirSync(exported);
  await shell(MAKE_TREE_AND_REPOSITORY, SOURCE_TREE, exported, home);

  /** Makes `name` in the export at its first use, and flushes it so that no run pays for that. */
  async function provide(name, script) {
    const path = join(exported, name);
    if (!existsSync(path)) await shell(`${script}; sync -f "$1"`, path, join(exported, 'tree'));
    return name;
  }

  return {
    home,
    exported,
    archive: join(home, 'source.tar'),
    savedGitIndex: join(home, 'index'),
    largeFile: (mebibytes) => provide(`large-${mebibytes}`, `head -c ${mebibytes}M /dev/urandom > "$1"`),
    copiesOfTree: (count) =>
      provide(`trees-${count}`, `mkdir "$1"; for n in $(seq ${count}); do cp -a "$2" "$1/$n"; done`),
  };
}

export function createFixture() {
  const scratch = realpathSync(mkdtempSync(join(tmpdir(), 'netfs-bench-')));
  undoLater(() => run('rm', ['-rf', '--one-file-system', scratch]));
  const entries = readdirSync(SOURCE_TREE, { recursive: true }).map((name) =>
    statSync(join(SOURCE_TREE, name)),
  );
  const files = entries.filter((entry) => entry.isFile());
  return {
    scratch,
    newExport: () => newExport(scratch),
    tree: {
      files: files.length,
      directories: entries.length - files.length + 1,
      bytes: files.reduce((sum, file) => sum + file.size, 0),
    },
  };
}
