/*
 * cmocka assertions that print statuses and results by name, with the platform's reason. They are
 * all in this header: the program links cmocka, and the library does not. `sim` may be NULL.
 */
#ifndef TDXSIM_CMOCKA_H
#define TDXSIM_CMOCKA_H

#include <inttypes.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>

#ifdef __cplusplus
extern "C" {
#endif
#include <cmocka.h>
#ifdef __cplusplus
}
#endif

#include <tdxsim/tdxsim.h>

/* All 64 bits of a status. */
#define tdxsim_assert_status(sim, status, expected)                                                \
    tdxsim_assert_status_at(sim, status, expected, UINT64_MAX, __FILE__, __LINE__)
#define tdxsim_assert_success(sim, status) tdxsim_assert_status(sim, status, TDXSIM_TDX_SUCCESS)

/* A status, whatever its details. */
#define tdxsim_assert_status_code(sim, status, expected)                                           \
    tdxsim_assert_status_at(sim, status, expected, TDXSIM_STATUS_CODE(UINT64_MAX), __FILE__,       \
                            __LINE__)

/* What a function of the library returned. */
#define tdxsim_assert_result(sim, result, expected)                                                \
    tdxsim_assert_result_at(sim, result, expected, __FILE__, __LINE__)
#define tdxsim_assert_ok(sim, result) tdxsim_assert_result(sim, result, TDXSIM_OK)

/* Makes a SEAMCALL, which has to complete with all 64 bits of that status. */
#define tdxsim_assert_seamcall(sim, lp, regs, expected)                                            \
    tdxsim_assert_seamcall_at(sim, lp, regs, expected, __FILE__, __LINE__)

/* Fails as an assertion does, so that the text is in cmocka's XML and TAP reports too. */
static inline void tdxsim_fail_at(const char *expected, const char *actual, const char *reason,
                                  const char *file, int line)
{
    char text[4 * TDXSIM_STATUS_TEXT_SIZE];

    snprintf(text, sizeof(text), "expected %s, got %s%s%s", expected, actual, *reason ? ": " : "",
             reason);
    _assert_true(0, text, file, line);
}

static inline void tdxsim_assert_status_at(struct tdxsim *sim, uint64_t status, uint64_t expected,
                                           uint64_t mask, const char *file, int line)
{
    char wanted[TDXSIM_STATUS_TEXT_SIZE];
    char name[TDXSIM_STATUS_TEXT_SIZE];
    char got[TDXSIM_STATUS_TEXT_SIZE + 32];

    if (((status ^ expected) & mask) == 0)
        return;
    tdxsim_status_format(expected, wanted, sizeof(wanted));
    tdxsim_status_format(status, name, sizeof(name));
    snprintf(got, sizeof(got), "%s [0x%016" PRIx64 "]", name, status);
    /* A call that succeeded leaves the reason of an earlier one. */
    tdxsim_fail_at(mask == UINT64_MAX ? wanted : tdxsim_status_name(expected), got,
                   sim && status ? tdxsim_why(sim) : "", file, line);
}

static inline void tdxsim_assert_result_at(struct tdxsim *sim, enum tdxsim_result result,
                                           enum tdxsim_result expected, const char *file, int line)
{
    const char *reason = "";

    if (result == expected)
        return;
    if (sim && result != TDXSIM_OK && result != TDXSIM_ENTERED)
        reason = result < TDXSIM_OK ? tdxsim_last_error(sim) : tdxsim_why(sim);
    tdxsim_fail_at(tdxsim_result_name(expected), tdxsim_result_name(result), reason, file, line);
}

static inline void tdxsim_assert_seamcall_at(struct tdxsim *sim, unsigned lp,
                                             struct tdxsim_regs *regs, uint64_t expected,
                                             const char *file, int line)
{
    tdxsim_assert_result_at(sim, tdxsim_seamcall(sim, lp, regs), TDXSIM_OK, file, line);
    tdxsim_assert_status_at(sim, regs->rax, expected, UINT64_MAX, file, line);
}

#endif
