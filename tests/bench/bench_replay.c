/* Playing base-memory-walk on the built-in core, against the image core. Parsing is off the clock.
 */
#include <stdlib.h>

#include "bench.h"
#include "sim/trace/player.h"

#define NAME      "Replay base-memory-walk"
#define TRACE     TDXSIM_SOURCE_DIR "/tests/conformance/base-memory-walk.jsonl"
#define ROUNDS    15U
#define MAX_STEPS 8192U

struct replay {
    const char *module;
    struct player *player;
    struct trace_step *steps[MAX_STEPS];
    unsigned count;
};

static void parse(void *arg)
{
    struct replay *replay = arg;
    struct trace_reader reader;
    struct tdxsim_error error = {0};
    uint32_t flags = replay->module ? 0 : TDXSIM_BUILTIN_CORE;

    bench_expect(!trace_open(&reader, TRACE, NULL, 0, &error) &&
                     !player_create(&reader, flags, replay->module, &replay->player, &error),
                 error.message);
    for (replay->count = 0;; replay->count++) {
        bench_expect(replay->count < MAX_STEPS, "the trace is too long");
        bench_expect(!trace_next(&reader, &replay->steps[replay->count], &error), error.message);
        if (!replay->steps[replay->count])
            break;
    }
    trace_close(&reader);
}

static void play(void *arg)
{
    struct replay *replay = arg;
    struct tdxsim_error error = {0};
    char text[1024];
    struct prose report = prose_start(text, sizeof(text));

    for (unsigned i = 0; i < replay->count; i++)
        bench_expect(!player_play(replay->player, replay->steps[i], &report, &error),
                     error.message);
    bench_expect(report.length == 0, text);
}

static void clean_up(void *arg)
{
    struct replay *replay = arg;

    player_destroy(replay->player);
    for (unsigned i = 0; i < replay->count; i++)
        trace_step_free(replay->steps[i]);
}

int main(void)
{
    static struct replay built_in, image;
    struct bench_work work = {play, parse, clean_up, &built_in};
    struct bench_work baseline = {play, parse, clean_up, &image};

    image.module = getenv("TDXSIM_MODULE");
    if (!image.module || !*image.module) {
        bench_skip(NAME, "needs a module image in TDXSIM_MODULE");
        return 0;
    }
    bench_compare(&work, &baseline, ROUNDS);
    return !bench_report(NAME, baseline.seconds / work.seconds, "times", AT_LEAST, 20,
                         "%.2f ms; the image core %.1f ms", work.seconds * 1e3,
                         baseline.seconds * 1e3);
}
