/* Reading a command line, and complaining about it. */
#include <ctype.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "cli.h"

__attribute__((format(printf, 1, 0))) static void complain(const char *format, va_list args)
{
    fflush(stdout);
    fputs("tdxsim: ", stderr);
    vfprintf(stderr, format, args);
    fputc('\n', stderr);
}

int cli_fail(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    complain(format, args);
    va_end(args);
    return EXIT_BAD_INPUT;
}

int cli_misuse(const char *command, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    complain(format, args);
    va_end(args);
    fprintf(stderr, "Try 'tdxsim %s%s--help'.\n", command, *command ? " " : "");
    return EXIT_BAD_INPUT;
}

static bool read_number(const char *text, uint64_t *number)
{
    char *end;

    errno = 0;
    *number = strtoull(text, &end, strncasecmp(text, "0x", 2) == 0 ? 16 : 10);
    return isdigit((unsigned char)*text) && !*end && !errno;
}

/* Takes the option at argv[*at], and moves `at` past its value if that is the next word. */
static int take_option(int argc, char **argv, int *at, const struct cli_option *option)
{
    const char *word = argv[*at];
    size_t length = strcspn(word, "=");
    const char *value = word[length] ? word + length + 1 : NULL;

    while (option->name &&
           (strlen(option->name) != length || strncmp(option->name, word, length) != 0))
        option++;
    if (!option->name)
        return cli_misuse(argv[0], "%s has no option '%.*s'", argv[0], (int)length, word);
    if (option->flag) {
        *option->flag = true;
        return value ? cli_misuse(argv[0], "%s takes no value", option->name) : EXIT_OK;
    }

    if (!value && *at + 1 == argc)
        return cli_misuse(argv[0], "%s needs a value", option->name);
    value = value ? value : argv[++*at];
    if (option->text)
        *option->text = value;
    else if (!read_number(value, option->number))
        return cli_misuse(argv[0], "%s needs a number, not '%s'", option->name, value);
    return EXIT_OK;
}

int cli_parse(int argc, char **argv, const struct cli_option *options)
{
    bool operands_only = false;
    int count = 0;

    for (int at = 1; at < argc; at++) {
        if (operands_only || argv[at][0] != '-')
            argv[++count] = argv[at];
        else if (strcmp(argv[at], "--") == 0)
            operands_only = true;
        else if (take_option(argc, argv, &at, options) != EXIT_OK)
            return -1;
    }
    return count;
}
