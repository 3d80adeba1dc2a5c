#include "fuzz/target.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void finding(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    fputs("finding: ", stderr);
    vfprintf(stderr, format, args);
    fputc('\n', stderr);
    va_end(args);
    /* A trace that is being recorded must hold the step that went wrong. */
    fflush(NULL);
    abort();
}

void require_clear_refusal(enum tdxsim_result result, const struct tdxsim_error *error,
                           const char *name)
{
    size_t length = strnlen(error->message, sizeof(error->message));

    REQUIRE(length < sizeof(error->message), "the message has no end");
    REQUIRE(result < 0 && result == error->code, "the result is %d, but the error has %d: %s",
            result, error->code, error->message);
    REQUIRE(length > strlen(name) + 2 && strncmp(error->message, name, strlen(name)) == 0,
            "\"%s\" does not start with \"%s\" and give a cause", error->message, name);
}
