/* The cost of interpreting Intel's module, which TDXSIM_MODULE must name. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <tdxsim/image.h>
#include <tdxsim/trace.h>

#include "bench/bench.h"

#define WORK  "interpreting base-memory-walk"
#define TRACE TDXSIM_SOURCE_DIR "/tests/conformance/base-memory-walk.jsonl"

static void note_count(void *count, struct tdxsim *sim)
{
    *(uint64_t *)count = tdxsim_interpreted_instructions(sim);
}

/*
 * Returns how many instructions were interpreted. Everything counts against them: opening and
 * decoding the image, making the platform, and reading and checking the trace.
 */
static BENCH_COUNTED uint64_t replay_walk(void)
{
    uint64_t interpreted = 0;
    struct tdxsim_replay replay = TDXSIM_REPLAY(.on_end = note_count, .arg = &interpreted);
    struct tdxsim_error error;

    if (tdxsim_replay(TRACE, &replay, &error) != TDXSIM_OK) {
        fprintf(stderr, "%s\n", error.message);
        exit(EXIT_FAILURE);
    }
    if (replay.failed) {
        fprintf(stderr, "%s does not replay on this image\n", TRACE);
        exit(EXIT_FAILURE);
    }
    return interpreted;
}

int main(int argc, char **argv)
{
    const char *module = getenv("TDXSIM_MODULE");

    (void)argv;
    if (!module || !*module) {
        bench_skip(WORK, "TDXSIM_MODULE is not set");
        return EXIT_SUCCESS;
    }

    uint64_t interpreted = replay_walk();

    if (argc > 1)
        return EXIT_SUCCESS;

    uint64_t host = bench_instructions("count", "replay_walk");

    return !bench_report(WORK, (double)host / (double)interpreted, "instructions each", AT_MOST, 50,
                         "%" PRIu64 " for %" PRIu64, host, interpreted);
}
