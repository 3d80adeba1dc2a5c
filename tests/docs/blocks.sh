#!/usr/bin/env bash
# Sourced by the scripts that go through a page's code blocks.

failures=0

# complain PAGE LINE TEXT
complain() {
    echo "$1:$2: $3" >&2
    failures=$((failures + 1))
}

# split_blocks PAGE FOLDER
#
# Writes each block to a file named for its line, and prints that line, its language and what else
# follows the opening fence. Fails if a block is never closed.
split_blocks() {
    mkdir -p "$2"
    awk -v folder="$2" '
        /^ *```/ { if (file) { close(file); file = ""; next }
                   file = folder "/" NR; printf "" >file
                   sub(/^ *```/, ""); gsub(/"/, ""); print NR, $0; next }
        file { print >file }
        END { exit file != "" }' "$1"
}

# run_script FILE
#
# Stops at the first command that fails. Without $TDXSIM_MODULE, one that names libtdx.so need only
# get as far as looking for that file.
run_script() {
    if [ -n "${TDXSIM_MODULE:-}" ]; then
        ln -sf "$TDXSIM_MODULE" libtdx.so
        bash -e "$1"
        return
    fi
    {
        declare -f lacks_only_the_image
        sed -E "/libtdx\.so/ { s/ +#.*//; s/.*/lacks_only_the_image '&'/ }" "$1"
    } >"$1.run"
    bash -e "$1.run"
}

lacks_only_the_image() {
    local said

    said=$(eval "$1" 2>&1) || true
    echo "$said"
    grep -q 'libtdx\.so.*No such file' <<<"$said"
}
