#include "sim/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/platform.h>

#include "mem/bits.h"
#include "sim/caller.h"

/* A message starts with a place and ends with its cause, so one that is too long loses its middle.
 */
static void shorten(char *message, size_t size, const char *whole)
{
    size_t kept = size / 2 - sizeof("...");

    snprintf(message + size / 2, size - size / 2, "...%s", whole + strlen(whole) - kept);
}

__attribute__((format(printf, 3, 0))) static void
error_vset(struct tdxsim_error *error, enum tdxsim_result code, const char *format, va_list args)
{
    char message[sizeof(error->message)];
    char *whole;
    va_list again;

    if (!error)
        return;
    va_copy(again, args);
    if (vsnprintf(message, sizeof(message), format, args) >= (int)sizeof(message) &&
        vasprintf(&whole, format, again) >= 0) {
        shorten(message, sizeof(message), whole);
        free(whole);
    }
    va_end(again);
    memcpy(error->message, message, strlen(message) + 1);
    error->code = code;
}

enum tdxsim_result error_set(struct tdxsim_error *error, enum tdxsim_result code,
                             const char *format, ...)
{
    va_list args;

    va_start(args, format);
    error_vset(error, code, format, args);
    va_end(args);
    return code;
}

enum tdxsim_result error_prefix(struct tdxsim_error *error, const char *format, ...)
{
    struct tdxsim_error place;
    va_list args;

    va_start(args, format);
    error_vset(&place, error->code, format, args);
    va_end(args);
    return error_set(error, error->code, "%s: %s", place.message, error->message);
}

RARE struct tdxsim_error *sim_error(struct tdxsim *sim)
{
    struct caller *caller = sim ? caller_self(sim) : NULL;

    return caller ? &caller->error : NULL;
}

RARE void sim_record_failure(struct tdxsim *sim, enum tdxsim_result code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    error_vset(sim_error(sim), code, format, args);
    va_end(args);
}

RARE enum tdxsim_result error_null_argument(struct tdxsim_error *error, const char *function)
{
    return error_set(error, TDXSIM_E_ARGUMENT, "%s: a required pointer is NULL", function);
}

enum tdxsim_result error_out_of_memory(struct tdxsim_error *error)
{
    return error_set(error, TDXSIM_E_MEMORY, "the process is out of memory");
}

enum tdxsim_result sim_out_of_memory(struct tdxsim *sim)
{
    return error_out_of_memory(sim_error(sim));
}

const char *tdxsim_last_error(struct tdxsim *sim)
{
    const struct tdxsim_error *error = sim_error(sim);

    if (!error)
        return sim ? "the process is out of memory" : "there is no platform";
    return error->message;
}

const char *tdxsim_version(void)
{
    return TDXSIM_VERSION_STRING;
}

const char *tdxsim_result_name(enum tdxsim_result result)
{
    static const char *const outcomes[] = {
        [TDXSIM_OK] = "completed",
        [TDXSIM_ENTERED] = "VM entry",
        [TDXSIM_EXITED] = "TD exit",
        [TDXSIM_EVENT] = "event",
        [TDXSIM_RETRY] = "retry",
        [TDXSIM_HALTED] = "halted",
        [TDXSIM_UD] = "#UD",
        [TDXSIM_GP] = "#GP",
        [TDXSIM_PF] = "#PF",
        [TDXSIM_MC] = "#MC",
        [TDXSIM_VMFAIL_INVALID] = "VMfailInvalid",
        [TDXSIM_VMFAIL_VALID] = "VMfailValid",
        [TDXSIM_SHUTDOWN] = "shutdown",
        [TDXSIM_ABORTED] = "aborted",
    };
    static const char *const errors[] = {
        [-TDXSIM_E_ARGUMENT] = "bad argument",   [-TDXSIM_E_STATE] = "wrong state",
        [-TDXSIM_E_MEMORY] = "out of memory",    [-TDXSIM_E_IO] = "I/O error",
        [-TDXSIM_E_FORMAT] = "malformed input",  [-TDXSIM_E_LIMIT] = "over a limit",
        [-TDXSIM_E_UNSUPPORTED] = "unsupported", [-TDXSIM_E_MODULE] = "module image error",
        [-TDXSIM_E_CALL] = "failed call",
    };
    int64_t value = (int)result;

    if (value >= 0 && value < (int64_t)COUNT_OF(outcomes))
        return outcomes[value];
    if (value < 0 && -value < (int64_t)COUNT_OF(errors))
        return errors[-value];
    return "unknown result";
}
