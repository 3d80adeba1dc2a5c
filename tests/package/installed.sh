#!/usr/bin/env bash
# Sourced by the tests that stand where a user does: in an empty folder, with the library installed.
# They get TDXSIM_BUILD and TDXSIM_LIBDIR from CMake.

TDXSIM_SOURCE=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
prefix=$TDXSIM_BUILD/tests/package/prefix
libdir=$prefix/$TDXSIM_LIBDIR
export TDXSIM_SOURCE CC=${CC:-cc} CXX=${CXX:-c++}

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch" || exit

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

use_prefix() {
    export PATH=$prefix/bin:$PATH CMAKE_PREFIX_PATH=$prefix
    export PKG_CONFIG_PATH=$libdir/pkgconfig${PKG_CONFIG_PATH:+:$PKG_CONFIG_PATH}
    export LD_LIBRARY_PATH=$libdir${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
}

# Each installed header, as a program includes it.
public_headers() {
    (cd "$prefix/include" && find tdxsim -name '*.h' | sort)
}

# The functions that those headers promise.
public_functions() {
    cat "$prefix"/include/tdxsim/*.h | tr '\n' ' ' |
        grep -oE 'TDXSIM_API [a-z][a-z0-9_ *]*\(' | grep -oE '[a-z0-9_]+\($' | tr -d '(' | sort -u
}
