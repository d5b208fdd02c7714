#!/bin/sh
# See that .venv is a Python environment that works. One that this script did not make is never deleted.
# PYTHON=/path/to/python picks the interpreter, and the choice holds until the next PYTHON=.
set -eu

# Two lines: the folder for which this script made .venv, and the Python that was chosen, if one was.
made=.venv/made-by-setup

stop() {
    echo "setup: $*" >&2
    exit 1
}

# Fails for what is no Python of 3.11 or later.
base_of() {
    "$1" -c 'import os, sys
assert sys.version_info >= (3, 11)
print(os.path.realpath(sys._base_executable), *sys.version_info[:2])' 2>/dev/null
}

usable_python() {
    for candidate in "$@"; do
        base_of "$candidate" >/dev/null &&
            "$candidate" -c 'import ensurepip, sys; print(sys._base_executable)' 2>/dev/null && return 0
    done
    return 1
}

if [ ! -f "$made" ] && { [ -L .venv ] || [ -n "$(ls -A .venv 2>/dev/null)" ]; }; then
    remedy="It was not made by make, and so is left as it is. Move or remove it, and make again."
    own=$(base_of .venv/bin/python) || stop ".venv has no working Python 3.11 or later. $remedy"
    if [ -n "${PYTHON:-}" ] && [ "$(base_of "$PYTHON")" != "$own" ]; then
        stop ".venv has another Python than $PYTHON. $remedy"
    fi
    if [ -f .venv/bin/pip ] && ! .venv/bin/pip --version >/dev/null 2>&1; then
        stop ".venv has commands that do not run, as after a move to another folder. $remedy"
    fi
    exit 0
fi

chosen=${PYTHON:-$(sed -n 2p "$made" 2>/dev/null || true)}
if [ -n "$chosen" ]; then set -- "$chosen"; else set -- /usr/bin/python3 python3; fi
python=$(usable_python "$@") ||
    stop "this needs Python 3.11 or later with its venv module, and tried: $*. Name another with PYTHON=."

# An environment cannot move to another folder or another Python.
if [ "$(base_of .venv/bin/python)" != "$(base_of "$python")" ] || [ "$(sed -n 1p "$made")" != "$PWD" ]; then
    echo "setup: making .venv from $python"
    "$python" -m venv --clear --without-pip .venv
fi
printf '%s\n' "$PWD" "${chosen:+$python}" >"$made"
