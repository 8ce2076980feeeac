// The files of the working day: system headers, repositories of them, projects in C, npm and Python, and text.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { quote, shell } from './programs.mjs';

export const HEADERS = 600;
export const BULK_MIB = 24;
const C_FILES = 41;
const REBASED_COMMITS = 60;
const REBASED_TREE_FILES = 100;
const SUBVERSION_FILES = 13;

/** A version manager's wrapper would add its own start-up to each call. */
const PYTHON = existsSync('/usr/bin/python3') ? '/usr/bin/python3' : 'python3';

const checkout = fileURLToPath(new URL('..', import.meta.url));

const MAKE_FILES = `
  cd "$1"; mkdir headers c
  (cd /usr/include/linux; find . -type f | sort | sed -n 1,${HEADERS}p | xargs cp --parents -t "$1/headers")
  find headers -exec touch -d '1 hour ago' {} +
  tar -cf headers.tar headers
  cp -a headers origin; cd origin
  commit() { git add .; git commit -qm "$1"; }
  git init -q -b main; commit headers
  git checkout -qb other; git ls-files | sed -n '1~2p' | xargs sed -i '$a/* changed */'; commit half
  git checkout -q main; git gc -q; cd ..

  some_headers() { mkdir $1; (cd headers; find . -type f | sort | sed -n 1,$2p | xargs cp --parents -t ../$1); }
  some_headers series ${REBASED_TREE_FILES}; cd series
  git init -q -b main; commit headers; git checkout -qb topic
  for file in $(git ls-files | sed -n 1,${REBASED_COMMITS}p); do echo '/* changed */' >> $file; commit $file; done
  git checkout -q main; echo news > NEWS; commit news; git checkout -q topic; git gc -q; cd ..

  some_headers imported ${SUBVERSION_FILES}
  svnadmin create svn; svn import -q --config-dir svn-config -m first imported "file://$1/svn"

  # Parts of Python's own library stand in for packages, so that no registry is needed.
  ln -s "$(command -v ${PYTHON})" python3
  library=$(./python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')
  for package in email json logging; do
    name=day_$package; info=$name-1.dist-info
    cp -r "$library/$package" $name; find $name -name __pycache__ -prune -exec rm -r {} +
    mkdir $info; touch $info/RECORD
    printf 'Metadata-Version: 2.1\\nName: %s\\nVersion: 1\\n' $name > $info/METADATA
    printf 'Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n' > $info/WHEEL
    ./python3 -m zipfile -c $name-1-py3-none-any.whl $name $info
  done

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

async function createDayFiles({ scratch }) {
  const local = join(scratch, 'day');
  mkdirSync(local);
  await shell(MAKE_FILES, local, checkout);
  writeNpmProject(join(local, 'npm'));
  // This fills npm's cache.
  await shell(
    'cd "$1"; cp -r npm installed; cd installed; npm ci --prefer-offline --no-audit --no-fund',
    local,
  );
  return (script) => `DAY=${quote(local)}; ${script}`;
}

let made;

/** Makes them at the first call. Returns a function that lets a script find them in `$DAY`. */
export const dayFiles = (fixture) => (made ??= createDayFiles(fixture));
