import { checkout, shell } from '../../support/index.mjs';

/** Copies the work tree as a fresh clone would have it: nothing built and no node_modules. */
export async function copySources(target) {
  await shell(
    `mkdir -p "$TARGET"
     git ls-files -z --cached --others --exclude-standard |
       tar -c --null --ignore-failed-read -T - | tar -x -C "$TARGET" --no-same-owner`,
    { cwd: checkout, env: { TARGET: target } },
  );
}

/** For building a copy. The checkout's own build has checked the types, and the addons need not be fast. */
export const QUICK_BUILD = {
  MAKEFLAGS: '',
  TSCFLAGS: '--noCheck',
  CFLAGS: '-O0',
  CXXFLAGS: '-O0',
  npm_config_prefer_offline: 'true',
};
