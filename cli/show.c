/* tdxsim show */
#include <tdxsim/trace.h>

#include "cli.h"

int command_show(int argc, char **argv)
{
    bool perfetto = false;
    const struct cli_option options[] = {{"--perfetto", .flag = &perfetto}, {0}};
    struct tdxsim_error error;
    int count = cli_parse(argc, argv, options);

    if (count < 0)
        return EXIT_BAD_INPUT;
    if (count != 1)
        return cli_misuse(argv[0], "show needs one trace");

    enum tdxsim_result result = tdxsim_trace_show(
        argv[1], perfetto ? TDXSIM_SHOW_PERFETTO : TDXSIM_SHOW_TEXT, stdout, &error);
    /* main() reports a failure to write. */
    if (result != TDXSIM_OK && !ferror(stdout))
        return cli_fail("%s", error.message);
    return EXIT_OK;
}
