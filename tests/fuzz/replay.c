/*
 * The main() of a target that is built without a fuzzer. It runs the files that it is given. One
 * whose name ends in .b64 is a corpus, with an input on each line.
 */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <openssl/evp.h>

#include "fuzz/target.h"
#include "mem/bits.h"
#include "sim/file.h"

#define MAX_FILE_BYTES (64 * MIB)

/* From a block of the exact size, so that a sanitizer sees a read past the end. */
static void run(const uint8_t *data, size_t size)
{
    uint8_t *copy = malloc(size ? size : 1);

    REQUIRE(copy, "%s", strerror(errno));
    LLVMFuzzerTestOneInput(memcpy(copy, data, size), size);
    free(copy);
}

static bool run_line(const uint8_t *line, size_t length)
{
    uint8_t *data = malloc(length + 1);
    int size = data ? EVP_DecodeBlock(data, line, (int)length) : -1;

    for (size_t i = length; size > 0 && line[i - 1] == '='; i--)
        size--;
    if (size >= 0)
        run(data, size);
    free(data);
    return size >= 0;
}

static bool run_corpus(const char *path, const uint8_t *text, size_t size)
{
    unsigned number = 0;

    for (const uint8_t *end; (end = memchr(text, '\n', size)); text = end + 1) {
        fprintf(stderr, "%s:%u\n", path, ++number);
        if (!run_line(text, end - text)) {
            fprintf(stderr, "%s:%u: not base64\n", path, number);
            return false;
        }
        size -= end + 1 - text;
    }
    if (number == 0 || size)
        fprintf(stderr, "%s: the corpus is empty, or its last line is cut off\n", path);
    return number && !size;
}

static bool run_file(const char *path)
{
    const char *suffix = strrchr(path, '.');
    struct tdxsim_error error;
    uint8_t *data;
    size_t size;
    bool done = true;

    if (file_read(path, "fuzzer input", MAX_FILE_BYTES, &data, &size, &error) != TDXSIM_OK) {
        fprintf(stderr, "%s\n", error.message);
        return false;
    }
    if (suffix && strcmp(suffix, ".b64") == 0)
        done = run_corpus(path, data, size);
    else
        run(data, size);
    free(data);
    return done;
}

int main(int argc, char **argv)
{
    if (argc < 2) {
        fprintf(stderr, "usage: %s INPUT|CORPUS.b64...\n", argv[0]);
        return 2;
    }
    for (int i = 1; i < argc; i++) {
        if (!run_file(argv[i]))
            return 2;
    }
    return 0;
}
