/* Refusing a call, with a message that names the cause. */
#ifndef SIM_ERROR_H
#define SIM_ERROR_H

#include <tdxsim/base.h>

#define PRINTF_LIKE(at) __attribute__((format(printf, at, (at) + 1)))

/* Returns from the calling function with the result of `call`, unless that is TDXSIM_OK. */
#define PASS(call)                                                                                 \
    do {                                                                                           \
        enum tdxsim_result pass_result = (call);                                                   \
        if (pass_result != TDXSIM_OK)                                                              \
            return pass_result;                                                                    \
    } while (0)

/* error_set() and sim_fail() give `code`. `error` and `sim` may be NULL, and an argument may be the
 * old message. */
PRINTF_LIKE(3)
enum tdxsim_result error_set(struct tdxsim_error *error, enum tdxsim_result code,
                             const char *format, ...);
PRINTF_LIKE(3)
void sim_record_failure(struct tdxsim *sim, enum tdxsim_result code, const char *format, ...);

/* A macro, so that compilers see that the caller fails and leaves its outputs unset. */
#define sim_fail(sim, code, ...)                                                                   \
    __extension__({                                                                                \
        enum tdxsim_result fail_code = (code);                                                     \
        sim_record_failure(sim, fail_code, __VA_ARGS__);                                           \
        fail_code;                                                                                 \
    })

/* Puts a place, such as a file and line, before the message. Returns the error's code. */
PRINTF_LIKE(2) enum tdxsim_result error_prefix(struct tdxsim_error *error, const char *format, ...);

/* The calling thread's last error on this platform, or NULL if there is no room for one. */
struct tdxsim_error *sim_error(struct tdxsim *sim);

enum tdxsim_result error_null_argument(struct tdxsim_error *error, const char *function);
enum tdxsim_result error_out_of_memory(struct tdxsim_error *error);
enum tdxsim_result sim_out_of_memory(struct tdxsim *sim);

/* Refuses the call, by name, unless the pointers that it needs are all there. */
#define NEED(sim, pointers)                                                                        \
    do {                                                                                           \
        if (!(pointers))                                                                           \
            return error_null_argument(sim_error(sim), __func__);                                  \
    } while (0)

#endif
