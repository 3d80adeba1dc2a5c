/* The kernel's log is the standard output. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include <tdxsim/platform.h>

#include "kernel.h"

static unsigned warnings;

void kernel_log(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    vprintf(format, args);
    va_end(args);
}

bool kernel_warn_if(bool condition, const char *text)
{
    if (condition)
        kernel_log("WARNING: %s\n", text);
    warnings += condition;
    return condition;
}

unsigned kernel_warnings(void)
{
    return warnings;
}

void kernel_must(struct tdxsim *sim, int result)
{
    if (result == TDXSIM_OK)
        return;
    kernel_log("PANIC: %s: %s\n", tdxsim_result_name(result), tdxsim_last_error(sim));
    exit(EXIT_FAILURE);
}
