#!/bin/sh
# Make .venv, with Debian's complex PETSc, SLEPc and MUMPS where they can be had. Quick once it is done.
# PYTHON=/path/to/python picks another interpreter. Debian's PETSc loads only in the system's, so any other of
# 3.12 or later gets them from a wheel.
set -eu
cd "$(dirname "$0")/.."

solver="python3-slepc4py-complex python3-petsc4py-complex openmpi-bin libopenblas0-pthread"
# Gmsh's wheel links to these even with no screen.
gmsh="libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"

missing_packages() {
    command -v dpkg-query >/dev/null || return 0
    for package in python3-venv $solver $gmsh; do
        dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || printf ' %s' "$package"
    done
}

install_packages() {
    if [ "$(id -u)" = 0 ]; then sudo=""; elif sudo -n true 2>/dev/null; then sudo="sudo"; else return 1; fi
    echo "setup: installing$1"
    # One broken source of packages need not stop the others.
    $sudo apt-get update -qq || true
    # shellcheck disable=SC2086
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=120 $1 >/dev/null </dev/null
}

# The newest folder with a complex build of petsc or slepc for this Python. It is on no search path.
debian_folder() {
    suffix=$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("EXT_SUFFIX"))')
    for folder in /usr/lib/"$1"dir/"$1"[0-9].*/*-complex/lib/python3/dist-packages; do
        for library in "$folder/$1"4py/lib/*"$suffix"; do
            if [ -e "$library" ]; then echo "$folder"; fi
        done
    done | sort -V | tail -n 1
}

missing=$(missing_packages)
if [ -n "$missing" ] && ! install_packages "$missing"; then
    echo "setup: some system packages are missing. To get them, run this line, and then make again:"
    echo "    sudo apt-get update && sudo apt-get install --no-install-recommends$missing"
    echo "setup: going on without them."
fi

sh scripts/environment.sh
python=.venv/bin/python
base_of() { "$1" -c 'import os, sys; print(os.path.realpath(sys._base_executable), *sys.version_info[:2])'; }
base=$(base_of "$python")

folders=""
if [ "$base" = "$(base_of /usr/bin/python3 2>/dev/null)" ]; then
    folders=$(debian_folder petsc && debian_folder slepc)
fi
mpi=$(command -v mpiexec || true)
state="$PWD $base $folders $mpi $(cat pyproject.toml scripts/setup.sh scripts/headless_gmsh.sh | cksum)"
if [ -x .venv/bin/qnm-fem ] && [ "$(cat .venv/setup-state 2>/dev/null)" = "$state" ]; then exit 0; fi

[ -f .venv/made-by-setup ] || echo "setup: adding to the .venv that is there"
# One made by uv has no pip either.
"$python" -m pip --version >/dev/null 2>&1 || "$python" -m ensurepip --default-pip >/dev/null
site=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
echo "$folders" >"$site/debian-petsc.pth"

echo "setup: installing Python packages"
.venv/bin/python - ${mpi:+mpi} >.venv/requirements.txt <<'PYTHON'
import sys, tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = [name for extra in ("dev", *sys.argv[1:]) for name in project["optional-dependencies"][extra]]
print(*project["dependencies"], *extras, sep="\n")
PYTHON
# Debian builds petsc4py against its own NumPy, and what was built for NumPy 1 does not load in NumPy 2.
if [ -n "$folders" ] && dpkg-query -W -f '${Version}' python3-numpy | grep -Eq '^([0-9]+:)?1\.'; then
    echo "numpy<2" >>.venv/requirements.txt
fi
pip_install() { .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"; }
pip_install -r .venv/requirements.txt
if [ "$(.venv/bin/qnm-fem --version 2>/dev/null)" != "qnm-fem $(sed -n 's/^version = "\(.*\)"/\1/p' pyproject.toml)" ] ||
    ! grep -qs qnm_fem.display "$site"/qnm_fem-*.dist-info/entry_points.txt; then
    pip_install --no-deps --editable .
fi

# A PETSc that is there already, such as a cluster's, is never replaced.
wheel=$(.venv/bin/python - <<'PYTHON'
import sys, tomllib
from importlib.util import find_spec

if sys.version_info >= (3, 12) and not find_spec("petsc4py"):
    with open("pyproject.toml", "rb") as file:
        print(*tomllib.load(file)["project"]["optional-dependencies"]["slepc"])
PYTHON
)
if [ -n "$wheel" ]; then
    echo "setup: installing PETSc, SLEPc and MUMPS from $wheel"
    pip_install --only-binary :all: "$wheel" || echo "setup: that wheel cannot be had here. Going on with SciPy."
fi
sh scripts/headless_gmsh.sh .venv || true

# It fails if nothing can be solved, and then says why.
.venv/bin/qnm-fem doctor
echo "$state" >.venv/setup-state
