/* tdxsim dump */
#include <tdxsim/check.h>
#include <tdxsim/dump.h>
#include <tdxsim/platform.h>
#include <tdxsim/trace.h>

#include "cli.h"

struct request {
    uint64_t tdr;
    bool graphviz;
    struct tdxsim_error error; /* Of the dump. */
};

static bool print_mismatch(void *arg, const char *report)
{
    (void)arg;
    fprintf(stderr, "%s\n", report);
    return false;
}

/* The checker is there for its record of pages. Without it the dump says what is missing. */
static void on_start(void *arg, struct tdxsim *sim)
{
    (void)arg;
    tdxsim_check_start(sim, &TDXSIM_CHECKER(.ignore = TDXSIM_CHECK_ALL));
}

static void on_end(void *arg, struct tdxsim *sim)
{
    struct request *request = arg;

    request->error.code = tdxsim_dump_td(
        sim, request->tdr, request->graphviz ? TDXSIM_DUMP_GRAPHVIZ : TDXSIM_DUMP_TEXT, stdout);
    snprintf(request->error.message, sizeof(request->error.message), "%s", tdxsim_last_error(sim));
}

int command_dump(int argc, char **argv)
{
    struct request request = {.tdr = TDXSIM_ALL_TDS};
    struct tdxsim_replay replay = TDXSIM_REPLAY(.on_mismatch = print_mismatch, .on_start = on_start,
                                                .on_end = on_end, .arg = &request);
    const struct cli_option options[] = {
        {"--graphviz", .flag = &request.graphviz},
        {"--line", .number = &replay.last_line},
        {"--td", .number = &request.tdr},
        {"--module", .text = &replay.module},
        {0},
    };
    struct tdxsim_error error;
    int count = cli_parse(argc, argv, options);

    if (count < 0)
        return EXIT_BAD_INPUT;
    if (count != 1)
        return cli_misuse(argv[0], "dump needs one trace");
    if (tdxsim_replay(argv[1], &replay, &error) != TDXSIM_OK)
        return cli_fail("%s", error.message);
    if (request.error.code != TDXSIM_OK)
        return cli_fail("%s: where the replay stops, %s; --line picks another place", argv[1],
                        request.error.message);
    return replay.failed ? EXIT_MISMATCH : EXIT_OK;
}
