// The files of the working day: system headers, a repository of them, a C project, an npm project and text.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { shell } from './programs.mjs';

export const HEADERS = 600;
export const C_FILES = 41;
export const BULK_MIB = 24;

const checkout = fileURLToPath(new URL('..', import.meta.url));

const MAKE_FILES = `
  cd "$1"; mkdir headers c
  (cd /usr/include/linux; find . -type f | sort | sed -n 1,${HEADERS}p | xargs cp --parents -t "$1/headers")
  find headers -exec touch -d '1 hour ago' {} +
  tar -cf headers.tar headers
  cp -a headers origin; cd origin
  commit() { git add .; git -c user.name=bench -c user.email=bench@localhost commit -qm "$1"; }
  git init -q -b main; commit headers
  git checkout -qb other; git ls-files | sed -n '1~2p' | xargs sed -i '$a/* changed */'; commit half
  git checkout -q main; git gc -q; cd ..

  cd c; echo 'int twice(int);' > shared.h
  for n in $(seq 2 ${C_FILES}); do printf '#include <stdio.h>\\n#include "shared.h"\\nint f%d(int x) { return twice(x) + %d; }\\n' $n $n > f$n.c; done
  printf '#include "shared.h"\\nint twice(int x) { return 2 * x; }\\nint main(void) { return 0; }\\n' > main.c
  printf 'CFLAGS = -MMD\\nprogram: $(patsubst %%.c,%%.o,$(wildcard *.c))\\n\\t$(CC) -o $@ $^\\n-include *.d\\n' > Makefile
  cd ..

  find /usr/include "$2/node_modules/typescript/lib" -type f | sort | xargs -d '\\n' cat > all-text
  head -c ${BULK_MIB}M all-text > text; rm all-text
  head -c ${BULK_MIB}M /dev/urandom > noise`;

/** winston and what it needs, at the versions that this project pins. */
function writeNpmProject(directory) {
  const { packages } = JSON.parse(readFileSync(join(checkout, 'package-lock.json'), 'utf8'));
  const manifest = { name: 'day', dependencies: { winston: packages['node_modules/winston'].version } };
  const needed = { '': manifest };
  function add(from, name) {
    const path = `${from}${from && '/'}node_modules/${name}`;
    if (!packages[path]) return add(from.slice(0, Math.max(from.lastIndexOf('/node_modules/'), 0)), name);
    if (needed[path]) return;
    needed[path] = packages[path];
    for (const dependency of Object.keys(packages[path].dependencies ?? {})) add(path, dependency);
  }
  add('', 'winston');
  mkdirSync(directory);
  writeFileSync(join(directory, 'package.json'), JSON.stringify(manifest));
  writeFileSync(
    join(directory, 'package-lock.json'),
    JSON.stringify({ lockfileVersion: 3, packages: needed }),
  );
}

/** Returns the local directory that holds them. */
export async function createDayFiles({ scratch }) {
  const local = join(scratch, 'day');
  mkdirSync(local);
  await shell(MAKE_FILES, local, checkout);
  writeNpmProject(join(local, 'npm'));
  // This fills npm's cache, and makes what the runs are compared with.
  await shell(
    'cd "$1"; cp -r npm installed; cd installed; npm ci --prefer-offline --no-audit --no-fund',
    local,
  );
  return local;
}
