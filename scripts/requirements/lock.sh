#!/usr/bin/env bash
# Pins ros.in and test.in, with hashes, for every supported Python. Needs uv.
set -euo pipefail
cd "$(dirname "$0")"
for name in ros test; do
    uv pip compile --quiet --universal --python-version 3.10 --generate-hashes --no-header \
        --no-annotate "$name.in" -o "$name.txt"
done
