/* Assertions on calls that the library must refuse. */
#ifndef API_REFUSAL_H
#define API_REFUSAL_H

#include "support/support.h"

/* The call gives `code`, and the platform's last error then has `words` in it. */
#define assert_refused(sim, call, code, words)                                                     \
    do {                                                                                           \
        assert_result(sim, call, code);                                                            \
        assert_contains(tdxsim_last_error(sim), words);                                            \
    } while (0)

#endif
