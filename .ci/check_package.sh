#!/usr/bin/env bash
# Build the sdist, and the wheel from it; then run the README from the wheel, away from the checkout.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
"$python" -m venv empty
empty/bin/python -m pip install -q dist/*.whl
sed -n '/^```python$/,/^```$/{/^```/!p;}' "$root/README.md" >readme.py
test -s readme.py
MPLBACKEND=Agg empty/bin/python -W error readme.py
test -f empty/lib/*/site-packages/metricgcb/py.typed
