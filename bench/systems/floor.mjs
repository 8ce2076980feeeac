// What no network file system can beat: the local disk, and libfuse's example that passes each call on to it.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { shell } from '../programs.mjs';
import { fuseClient } from './fuse.mjs';

const SOURCE = '/usr/share/doc/libfuse3-dev/examples/passthrough_ll.c';

const passthrough = (title, options) => ({
  title,
  chosenAs: 'passthrough',
  async version() {
    if (!existsSync(SOURCE)) throw new Error(`${SOURCE} is missing`);
    return `libfuse ${(await shell('pkg-config --modversion fuse3')).trim()}`;
  },
  async start(files) {
    const command = join(files.home, 'passthrough_ll');
    await shell('cc -O2 -o "$1" "$2" $(pkg-config --cflags --libs fuse3)', command, SOURCE);
    const settings = [`source=${files.exported}`, ...options].join();
    return fuseClient(files, (_, mountPoint) => [command, ['-o', settings, mountPoint]]);
  },
});

export const FLOOR = {
  local: {
    title: 'local disk',
    start: ({ exported }) => ({ mount: async () => ({ path: exported, unmount: async () => {} }) }),
  },
  passthrough: passthrough('`passthrough_ll`', []),
  'passthrough-cached': passthrough('`passthrough_ll`, caching', ['cache=always']),
};
