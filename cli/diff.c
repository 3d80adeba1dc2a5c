/* tdxsim diff */
#include <stddef.h>

#include "cli.h"

int command_diff(int argc, char **argv)
{
    const char *module = NULL;
    const struct cli_option options[] = {{"--module", .text = &module}, {0}};

    if (cli_parse(argc, argv, options) < 0)
        return EXIT_BAD_INPUT;
    if (!module)
        return cli_misuse(argv[0], "diff needs --module FILE");
    return cli_fail("this build has no sequence generator");
}
