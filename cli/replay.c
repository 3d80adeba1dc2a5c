/* tdxsim replay */
#include <inttypes.h>
#include <stdio.h>

#include <tdxsim/trace.h>

#include "cli.h"

static bool print_mismatch(void *keep_going, const char *report)
{
    puts(report);
    return *(bool *)keep_going;
}

int command_replay(int argc, char **argv)
{
    bool keep_going = false;
    bool bad_input = false;
    struct tdxsim_replay replay = TDXSIM_REPLAY(.on_mismatch = print_mismatch, .arg = &keep_going);
    const struct cli_option options[] = {
        {"--keep-going", .flag = &keep_going},
        {"--module", .text = &replay.module},
        {0},
    };
    int count = cli_parse(argc, argv, options);

    if (count < 0)
        return EXIT_BAD_INPUT;
    if (count == 0)
        return cli_misuse(argv[0], "replay needs a trace");

    for (int i = 1; i <= count && (keep_going || (!replay.failed && !bad_input)); i++) {
        struct tdxsim_error error;

        if (tdxsim_replay(argv[i], &replay, &error) != TDXSIM_OK)
            bad_input = cli_fail("%s", error.message);
    }
    printf("%" PRIu64 " passed, %" PRIu64 " failed\n", replay.passed, replay.failed);
    if (bad_input)
        return EXIT_BAD_INPUT;
    return replay.failed ? EXIT_MISMATCH : EXIT_OK;
}
