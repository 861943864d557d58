#!/usr/bin/env bash
# Install a wheel, then the last commit through git, with no extras, and run the demo
# from another folder.
set -euo pipefail
project=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$1" -m build --outdir "$scratch" . >/dev/null
"$1" -m venv "$scratch/env"
cd "$scratch"
for origin in "$scratch"/*.whl "git+file://$project"; do
    env/bin/pip install --quiet "$origin"
    env/bin/python -W error::UserWarning -m atrl | grep "Unmasked target"
    test -f env/lib/python*/site-packages/atrl/py.typed
    env/bin/pip uninstall --quiet --yes atrl
done
