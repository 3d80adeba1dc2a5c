/* The `tdxsim` command: its help, and the way to each subcommand. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include <tdxsim/base.h>

#include "cli.h"

#define MODULE_HELP                                                                                \
    "  --module FILE   Run an ELF of Intel's module in place of the built-in core.\n"

static const struct command {
    const char *name;
    int (*run)(int argc, char **argv);
    const char *operands;
    const char *summary;
    const char *options;
} commands[] = {
    {
        "measure",
        command_measure,
        "FIRMWARE [--order page|section] [--profile NAME] [--module FILE]",
        "Build a TD from a TDVF image, and print its MRTD as the last line.",
        "  --order page    Add a page and then extend it. This is the default.\n"
        "  --order section Add a whole section and then extend it.\n"
        "  --profile NAME  A built-in platform profile, or a file.\n" MODULE_HELP,
    },
    {
        "replay",
        command_replay,
        "[--keep-going] [--check [--ignore LIST]] [--module FILE] TRACE...",
        "Run traces, and report each step that goes differently.",
        "  --keep-going    Go on after a mismatch, rather than stop at the first.\n"
        "  --check         Run the checker too. A finding gives exit status 1.\n"
        "  --ignore LIST   Checks to leave out, such as leaks,no-progress.\n" MODULE_HELP,
    },
    {
        "show",
        command_show,
        "[--perfetto] TRACE",
        "Print a trace's calls with named operands, without running them.",
        "  --perfetto      Write a timeline by LP, as JSON that Perfetto opens.\n",
    },
    {
        "dump",
        command_dump,
        "[--line N] [--td TDR] [--graphviz] [--module FILE] TRACE",
        "Run a trace, and print the Secure EPT and the pages of its TDs.",
        "  --line N        Stop after this line of the trace, rather than at its end.\n"
        "  --td TDR        Only the TD whose TDR page has this address.\n"
        "  --graphviz      Write a graph for dot.\n" MODULE_HELP,
    },
    {
        "diff",
        command_diff,
        "--module FILE [--seed N] [--steps N] [--focus AREA] [--out FILE] [OPTION...]",
        "Drive the built-in core and Intel's module alike, and compare them.",
        "  --module FILE   An ELF of Intel's module.\n"
        "  --seed N        Selects the sequence. The default is 1.\n"
        "  --steps N       How many calls and guest instructions to run. The default is 100000.\n"
        "  --focus AREA    all (the default), bringup, memory, metadata, guest, l2 or migration.\n"
        "  --out FILE      Where to write a difference's trace. The default is difference.jsonl.\n"
        "  --keep-going    Go on after a difference, and write a trace for each new kind.\n"
        "  --report FILE   Write each leaf's statuses and each function's coverage there.\n",
    },
    {
        "explain",
        command_explain,
        "STATUS...",
        "Give the name, class, operand and usual cause of a TDX status.",
        "  A status is a number, as in 0xC0000B0800000001, or a name.\n",
    },
    {0},
};

static void print_help(FILE *out)
{
    fputs("Usage: tdxsim COMMAND [ARGUMENT...]\nSimulate an Intel TDX platform.\n\n", out);
    for (const struct command *command = commands; command->name; command++)
        fprintf(out, "  %-8s %s\n", command->name, command->summary);
    fputs(
        "\n'tdxsim COMMAND --help' describes a command, and 'tdxsim --version' gives the version.\n"
        "Exit status: 0 for success, 1 for a mismatch, 2 for bad input or usage.\n",
        out);
}

static bool is_help(const char *word)
{
    return strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0;
}

static int run_command(const struct command *command, int argc, char **argv)
{
    for (int at = 1; at < argc && strcmp(argv[at], "--") != 0; at++) {
        if (is_help(argv[at])) {
            printf("Usage: tdxsim %s %s\n%s\n\n%s", command->name, command->operands,
                   command->summary, command->options);
            return EXIT_OK;
        }
    }
    return command->run(argc, argv);
}

static int run(int argc, char **argv)
{
    if (argc < 2) {
        print_help(stderr);
        return EXIT_BAD_INPUT;
    }
    if (is_help(argv[1]) || strcmp(argv[1], "help") == 0) {
        print_help(stdout);
        return EXIT_OK;
    }
    if (strcmp(argv[1], "--version") == 0) {
        printf("tdxsim %s\n", tdxsim_version());
        return EXIT_OK;
    }
    for (const struct command *command = commands; command->name; command++) {
        if (strcmp(argv[1], command->name) == 0)
            return run_command(command, argc - 1, argv + 1);
    }
    return cli_misuse("", "there is no command '%s'", argv[1]);
}

int main(int argc, char **argv)
{
    int status = run(argc, argv);

    if (fflush(stdout) != 0 || ferror(stdout))
        return cli_fail("cannot write the output: %s", strerror(errno));
    return status;
}
