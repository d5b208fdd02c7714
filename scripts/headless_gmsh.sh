#!/bin/sh
# Let Gmsh's wheel load where the OpenGL and X11 libraries are missing and cannot be installed.
# Usage: sh headless_gmsh.sh ENVIRONMENT. It needs a C compiler.
# Gmsh links to them for its window, which qnm-fem never opens. So each missing one gets a stand-in in the
# environment's lib folder, where Gmsh looks first. A call to any of its functions aborts.
set -eu

lib=${1:?"name a Python environment, such as .venv"}/lib
record=$lib/gmsh-stand-ins
for gmsh in "$lib"/libgmsh.so.*; do :; done
[ -e "$gmsh" ] && command -v ldd >/dev/null || exit 0

# The real libraries may have come since the last run.
if [ -f "$record" ]; then
    while read -r name; do rm -f "$lib/$name"; done <"$record"
    rm "$record"
fi
missing=$(ldd "$gmsh" | awk '/not found/ && $1 ~ /^lib(GL|X|fontconfig)/ && !seen[$1]++ { print $1 }')
[ -n "$missing" ] || exit 0
if ! command -v "${CC:=cc}" >/dev/null; then
    # shellcheck disable=SC2086
    echo "setup: Gmsh lacks" $missing "and there is no C compiler to make stand-ins. Name one with CC=." >&2
    exit 1
fi

# shellcheck disable=SC2086
echo "setup: making stand-ins for" $missing
echo "$missing" >"$record"
stubs=$(ldd -r "$gmsh" 2>&1 | awk '
    $1 == "undefined" && $3 ~ /^(gl[A-Zu]|X|_X|Fc)/ && !seen[$3]++ { print "void " $3 "(void) { abort(); }" }')
for name in $missing; do
    printf '#include <stdlib.h>\n%s\n' "$stubs" | "$CC" -shared -fPIC -Wl,-soname,"$name" -x c - -o "$lib/$name"
done
