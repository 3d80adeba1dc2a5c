/* `tdxsim explain STATUS...`: says what completion statuses mean. */
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <tdxsim/status.h>

#include "cli.h"

#define DECIMAL    "0123456789"
#define HEX        DECIMAL "abcdefABCDEF"
#define HEX_DIGITS 16

static const char usage[] =
    "usage: tdxsim explain STATUS...\n\n"
    "Gives the name, class, details and usual cause of a TDX status. STATUS is in hex\n"
    "(0xC0000B0800000001), in decimal, in negative decimal as kernel logs print it, or a name\n"
    "(TDX_OPERAND_BUSY).\n";

/* Each parser returns NULL, or what is wrong with the text. */
static const char *parse_digits(const char *digits, int base, uint64_t *value)
{
    if (!*digits || digits[strspn(digits, base == 16 ? HEX : DECIMAL)])
        return "is neither a number nor the name of a status";
    errno = 0;
    *value = strtoull(digits, NULL, base);
    return errno ? "does not fit in 64 bits" : NULL;
}

static const char *parse_status(const char *text, uint64_t *status)
{
    if (tdxsim_status_from_name(text, status))
        return NULL;
    if (strncasecmp(text, "0x", 2) == 0)
        return parse_digits(text + 2, 16, status);
    if (text[0] == '-') {
        const char *fault = parse_digits(text + 1, 10, status);

        if (!fault && *status > TDXSIM_STATUS_ERROR)
            return "does not fit in 64 bits";
        *status = -*status;
        return fault;
    }
    /* Logs often leave out the 0x. No status has 16 digits in decimal. */
    return parse_digits(text, strlen(text) == HEX_DIGITS ? 16 : 10, status);
}

/* Drops the white space that comes along when a value is pasted. */
static char *trim(char *text)
{
    char *end = text + strlen(text);

    while (end > text && isspace((unsigned char)end[-1]))
        *--end = '\0';
    while (isspace((unsigned char)*text))
        text++;
    return text;
}

static int explain(const char *argument)
{
    char text[TDXSIM_STATUS_TEXT_SIZE];
    struct tdxsim_status_info info = {.size = sizeof(info)};
    uint64_t status = 0;
    const char *fault = parse_status(argument, &status);

    if (fault) {
        fprintf(stderr, "tdxsim explain: \"%.80s\" %s\n", argument, fault);
        return EXIT_BAD_INPUT;
    }
    tdxsim_status_describe(status, text, sizeof(text));
    fputs(text, stdout);

    tdxsim_status_explain(status, &info);
    if (info.known)
        return EXIT_OK;
    fprintf(stderr, "tdxsim explain: %.80s is not a status of TDX module 1.5.25\n", argument);
    return EXIT_BAD_INPUT;
}

int command_explain(int argc, char **argv)
{
    int result = EXIT_OK;
    int first = argc > 1 && strcmp(argv[1], "--") == 0 ? 2 : 1;

    if (argc == 2 && (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0)) {
        fputs(usage, stdout);
        return EXIT_OK;
    }
    if (first == argc) {
        fputs(usage, stderr);
        return EXIT_BAD_INPUT;
    }
    for (int i = first; i < argc; i++) {
        if (explain(trim(argv[i])) != EXIT_OK)
            result = EXIT_BAD_INPUT;
    }
    return result;
}
