#!/bin/sh
# The Debian package's `plait` command, which runs on the package's own Node.js.
bin=$(dirname "$(readlink -f "$0")")
exec "$bin/node" "${bin%/bin}/dist/cli/main.js" "$@"
