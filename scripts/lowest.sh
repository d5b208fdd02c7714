#!/bin/sh
# Install the lowest version that pyproject.toml allows of each dependency, apart from .venv, and solve with them.
set -eu
cd "$(dirname "$0")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The lowest versions have wheels only for the lowest Python.
python=""
for candidate in .venv/bin/python python3.11 python3; do
    if "$candidate" -c 'import ensurepip, sys; assert sys.version_info[:2] == (3, 11)' 2>/dev/null; then
        python=$candidate
        break
    fi
done
if [ -z "$python" ]; then
    echo "lowest: NOT RUN. It needs Python 3.11, and there is none here."
    exit 0
fi

"$python" -m venv "$work/lowest"
.venv/bin/python - >"$work/lowest.txt" <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    for dependency in tomllib.load(file)["project"]["dependencies"]:
        assert ">=" in dependency, f"{dependency} has no lowest version"
        print(dependency.replace(">=", "=="))
PYTHON
cd "$work"
lowest/bin/pip install --quiet --disable-pip-version-check --no-compile --only-binary :all: -r lowest.txt
lowest/bin/pip install --quiet --disable-pip-version-check --no-deps --editable "$checkout"

PATH=$work/lowest/bin:$PATH
qnm-fem solve --help >/dev/null
qnm-fem example silicon-rod --out .
qnm-fem example rod-spectrum --out .
qnm-fem -q solve silicon-rod.toml --out rod --vtu
qnm-fem -q deform rod/modes.h5 --out rod >/dev/null
qnm-fem -q spectrum rod-spectrum.toml --out rod >/dev/null
qnm-fem -q fit "$checkout/studies/examples/gold-measured.csv" --out rod >/dev/null
# A command can exit with 0 and do nothing, so look at what they left.
ls rod/deform.png rod/spectrum.png rod/mode-0.vtu rod/*-fit.toml >/dev/null
python - <<'PYTHON'
from qnm_fem import Material, Resonator, Sphere, find_modes, sphere_modes

ball, keys = Resonator(Sphere(200), Material(12.96)), {"window": (0.78, 0.86), "min_q": 9}
exact = sphere_modes(ball, m=1, **keys)[0].energy_ev
for model, count in (("axisymmetric", 2), ("3d", 3)):
    modes = find_modes(ball, model=model, tolerance=1e-2, **keys)
    assert len(modes) == count and all(abs(mode.energy_ev / exact - 1) < 1e-2 for mode in modes), modes
print("The lowest versions find the Mie pole in both models.")
PYTHON
