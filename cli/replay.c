/* tdxsim replay */
#include <inttypes.h>
#include <stdio.h>

#include <tdxsim/check.h>
#include <tdxsim/platform.h>
#include <tdxsim/trace.h>

#include "cli.h"

struct session {
    bool keep_going;
    bool check;
    bool checker_failed;
    uint32_t ignore;
    uint64_t findings;
};

static bool print_mismatch(void *arg, const char *report)
{
    puts(report);
    return ((struct session *)arg)->keep_going;
}

static void print_finding(void *arg, const struct tdxsim_finding *finding)
{
    ((struct session *)arg)->findings++;
    fputs(finding->text, stdout);
}

static void start_checker(void *arg, struct tdxsim *sim)
{
    struct session *session = arg;
    const struct tdxsim_checker checker =
        TDXSIM_CHECKER(.ignore = session->ignore, .on_finding = print_finding, .arg = session);

    if (session->check && tdxsim_check_start(sim, &checker) != TDXSIM_OK)
        session->checker_failed = cli_fail("%s", tdxsim_last_error(sim));
}

int command_replay(int argc, char **argv)
{
    struct session session = {0};
    struct tdxsim_error error;
    const char *ignore = NULL;
    bool bad_input = false;
    struct tdxsim_replay replay =
        TDXSIM_REPLAY(.on_mismatch = print_mismatch, .on_start = start_checker, .arg = &session);
    const struct cli_option options[] = {
        {"--keep-going", .flag = &session.keep_going},
        {"--check", .flag = &session.check},
        {"--ignore", .text = &ignore},
        {"--module", .text = &replay.module},
        {0},
    };
    int count = cli_parse(argc, argv, options);

    if (count < 0)
        return EXIT_BAD_INPUT;
    if (count == 0)
        return cli_misuse(argv[0], "replay needs a trace");
    if (ignore && !session.check)
        return cli_misuse(argv[0], "--ignore needs --check");
    if (ignore && tdxsim_check_parse(ignore, &session.ignore, &error) != TDXSIM_OK)
        return cli_misuse(argv[0], "%s", error.message);

    for (int i = 1; i <= count && (session.keep_going || (!replay.failed && !bad_input)); i++) {
        if (tdxsim_replay(argv[i], &replay, &error) != TDXSIM_OK)
            bad_input = cli_fail("%s", error.message);
    }
    if (session.check)
        printf("%" PRIu64 " finding%s\n", session.findings, session.findings == 1 ? "" : "s");
    printf("%" PRIu64 " passed, %" PRIu64 " failed\n", replay.passed, replay.failed);
    if (bad_input || session.checker_failed)
        return EXIT_BAD_INPUT;
    return replay.failed || session.findings ? EXIT_MISMATCH : EXIT_OK;
}
