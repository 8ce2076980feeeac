#!/bin/sh
# Prints the script that starts one of the commands in a checkout or an npm package.
# Usage: launcher.sh NAME
set -eu

if [ -d .node ]; then
  # To Node, the second line is a string and a comment.
  cat <<'END'
#!/bin/sh
':' //; node=$(dirname "$(readlink -f "$0")")/.node/bin/node; [ -x "$node" ] || node=node; exec "$node" "$0" "$@"
END
else
  echo '#!/usr/bin/env node'
fi
cat <<END
if (parseInt(process.versions.node) < 20) {
  console.error('$1: Node ' + process.versions.node + ' is too old. Install the NetFS package, or run make in its checkout: both bring their own.');
  process.exit(1);
}
require('./dist/cli/bin/$1.js');
END
