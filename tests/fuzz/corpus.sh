#!/usr/bin/env bash
# Converts between a folder of inputs and the committed corpus, which has one in base64 on each line.
#
#   tests/fuzz/corpus.sh unpack TARGET FOLDER
#   tests/fuzz/corpus.sh add TARGET INPUT...
set -euo pipefail

corpus=$(dirname "$(readlink -f "$0")")/corpus/${2:-}.b64

if [ "${1:-}" = unpack ] && [ $# = 3 ] && [ -e "$corpus" ]; then
    mkdir -p "$3"
    number=0
    while read -r line; do
        number=$((number + 1))
        base64 -d <<<"$line" >"$3/line-$number"
    done <"$corpus"
elif [ "${1:-}" = add ] && [ $# -ge 3 ] && [ -e "$corpus" ]; then
    lines=$(for input in "${@:3}"; do base64 -w 0 -- "$input" && echo || exit; done)
    LC_ALL=C sort -u -o "$corpus" "$corpus" - <<<"$lines"
else
    echo "usage: corpus.sh unpack TARGET FOLDER | add TARGET INPUT..." >&2
    echo "TARGET is the name of a file in tests/fuzz/corpus/, without .b64" >&2
    exit 2
fi
