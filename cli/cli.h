/* The subcommands of `tdxsim`. Each takes its own name as argv[0] and returns the exit status. */
#ifndef CLI_CLI_H
#define CLI_CLI_H

#include <stdbool.h>
#include <stdint.h>

enum {
    EXIT_OK = 0,
    EXIT_MISMATCH = 1,
    EXIT_BAD_INPUT = 2,
};

int command_diff(int argc, char **argv);
int command_dump(int argc, char **argv);
int command_explain(int argc, char **argv);
int command_measure(int argc, char **argv);
int command_replay(int argc, char **argv);
int command_show(int argc, char **argv);

/* `--name`, if `flag` is set; otherwise `--name VALUE` or `--name=VALUE`, as text or as a number.
 */
struct cli_option {
    const char *name;
    bool *flag;
    const char **text;
    uint64_t *number;
};

/*
 * Takes the options, which end in one with no name, out of argv, wherever they stand. The operands
 * are left in argv[1] onward. Returns how many there are, or -1 after complaining.
 */
int cli_parse(int argc, char **argv, const struct cli_option *options);

/* Each prints "tdxsim: " and the message, the second with a pointer to --help. EXIT_BAD_INPUT. */
__attribute__((format(printf, 1, 2))) int cli_fail(const char *format, ...);
__attribute__((format(printf, 2, 3))) int cli_misuse(const char *command, const char *format, ...);

#endif
