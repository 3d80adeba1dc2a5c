/* The words of the trace format, which docs/traces.md describes. Each list ends in NULL. */
#ifndef SIM_TRACE_NAMES_H
#define SIM_TRACE_NAMES_H

#define TRACE_FORMAT  "tdxsim-trace"
#define TRACE_VERSION 2U

/* Where the LP is after a SEAMCALL or a guest's instruction. */
enum trace_end {
    END_HOST,
    END_GUEST,
    END_DONE,
    END_DIRECT,
    END_SHUTDOWN,
};

extern const char *const trace_ends[];
extern const char *const trace_registers[];  /* By encoding. */
extern const char *const trace_results[];    /* By enum tdxsim_result, from TDXSIM_OK up. */
extern const char *const trace_guest_ops[];  /* By enum tdxsim_op. */
extern const char *const trace_flags[];      /* By bit of enum tdxsim_config_flag. */
extern const char *const trace_extensions[]; /* By bit of enum tdxsim_extension. */

#endif
