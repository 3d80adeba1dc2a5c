/* The subcommands of `tdxsim`. Each takes its own name as argv[0] and returns the exit status. */
#ifndef CLI_CLI_H
#define CLI_CLI_H

enum {
    EXIT_OK = 0,
    EXIT_MISMATCH = 1,
    EXIT_BAD_INPUT = 2,
};

int command_explain(int argc, char **argv);

#endif
