#!/bin/bash
# Builds the fuzz targets for ClusterFuzzLite or OSS-Fuzz, which run this from the checkout with
# CC, CFLAGS, CXXFLAGS, LIB_FUZZING_ENGINE, WORK and OUT set.
set -euo pipefail

packages=(cmake ninja-build pkg-config zip libssl-dev libjansson-dev libunwind-dev libcmocka-dev
    libzydis-dev)
if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    apt-get update -qq
    apt-get install -qq -y --no-install-recommends "${packages[@]}"
fi

# CFLAGS has the instrumentation. The engine is C++, and the image in which fuzzers run has none of
# our libraries, so they travel in $OUT/lib.
read -ra engine <<<"--driver-mode=g++ $CXXFLAGS $LIB_FUZZING_ENGINE"
engine+=("-Wl,--disable-new-dtags")
cmake -S . -B "$WORK/build" -G Ninja -DCMAKE_BUILD_TYPE=None -DTDXSIM_FUZZ_INSTRUMENT=OFF \
    -DTDXSIM_FUZZ_ENGINE="$(IFS=';' && echo "${engine[*]}")" -DCMAKE_BUILD_RPATH="\$ORIGIN/lib"
cmake --build "$WORK/build" --target fuzzers

mkdir -p "$OUT/lib"
for fuzzer in "$WORK"/build/tests/fuzz/fuzz_*; do
    target=${fuzzer##*/fuzz_}
    cp "$fuzzer" "$OUT/"
    ldd "$fuzzer" | awk '$1 ~ /^lib(crypto|jansson|unwind|lzma|Zy)/ { print $3 }' |
        xargs cp -L -t "$OUT/lib"
    printf '[libfuzzer]\nmax_len = 2048\n' >"$OUT/fuzz_$target.options"
    tests/fuzz/corpus.sh unpack "$target" "$WORK/corpus/$target"
    zip -qj "$OUT/fuzz_${target}_seed_corpus.zip" "$WORK/corpus/$target"/*
done
