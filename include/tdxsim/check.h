/*
 * The checker reports mistakes that hardware lets pass, with backtraces of the calls that made
 * them. It learns from the instructions that it sees, so it works with either core, and it knows
 * nothing of pages that were given away before it started. docs/finding-bugs.md has the rules.
 *
 * The environment variable TDXSIM_CHECK starts it on every new platform of an unchanged program.
 */
#ifndef TDXSIM_CHECK_H
#define TDXSIM_CHECK_H

#include <tdxsim/guest.h>

/* Each is a bit, so that they can be joined. Later releases may add more. */
enum tdxsim_check {
    TDXSIM_CHECK_PRIVATE_WRITE = 1 << 0,     /* A store to a page that the module has. */
    TDXSIM_CHECK_NO_WRITE_BACK = 1 << 1,     /* Reuse of a page that may have dirty lines. */
    TDXSIM_CHECK_NO_CLEARING = 1 << 2,       /* Reuse of a page without MOVDIR64B. */
    TDXSIM_CHECK_STALE_TRANSLATION = 1 << 3, /* A guest reached shared memory that was unmapped. */
    TDXSIM_CHECK_NO_PROGRESS = 1 << 4,       /* A VCPU takes the same fault again and again. */
    TDXSIM_CHECK_LEAKED_PAGES = 1 << 5,      /* A TD still has pages at the end. */
    TDXSIM_CHECK_LEAKED_KEYID = 1 << 6,      /* A TD still has its KeyID at the end. */
    TDXSIM_CHECK_EXPOSED_REGISTER = 1 << 7,  /* A hypercall shows data that it does not need. */
};

#define TDXSIM_CHECK_LEAKS (TDXSIM_CHECK_LEAKED_PAGES | TDXSIM_CHECK_LEAKED_KEYID)
#define TDXSIM_CHECK_ALL   UINT32_MAX

/* A place in the program. A string that is not known is "", and a line that is not known is 0. */
struct tdxsim_place {
    const char *function;
    const char *file;   /* The source file; or in a replay, the trace. */
    const char *object; /* The program or shared library, */
    uint64_t offset;    /* and the address in that file. */
    uint64_t line;
};

/* A call and its backtrace, which starts at the innermost caller outside this library. */
struct tdxsim_call_site {
    const char *title; /* Such as "The page was given away by TDH.MEM.PAGE.AUG on LP 0". */
    const struct tdxsim_place *places;
    size_t place_count;
};

/* Later releases may add members at the end. */
struct tdxsim_finding {
    uint32_t check;      /* One enum tdxsim_check. */
    const char *summary; /* What happened, in plain words. */
    const char *text;    /* The whole report, backtraces included, in several lines. */
    uint64_t tdr;        /* The TD that it concerns, or 0. */
    uint64_t address;    /* Physical; or the GPA of a stall, a leaked KeyID, or a TDVPR. */
    /* Each may be NULL. */
    const struct tdxsim_call_site *offender;
    const struct tdxsim_call_site *giver;   /* The call that gave the page or KeyID away. */
    const struct tdxsim_call_site *related; /* Such as the call that took the page back. */
};

/* Zero is the default of every member. */
struct tdxsim_checker {
    uint32_t size;   /* sizeof(struct tdxsim_checker) */
    uint32_t ignore; /* enum tdxsim_check */
    /*
     * Hears of each finding, one at a time, before the offending call returns. The finding lasts
     * until it returns. It must not destroy the platform or start the checker.
     */
    void (*on_finding)(void *arg, const struct tdxsim_finding *finding);
    void *arg;
    uint32_t max_faults; /* So many like faults in a row are no progress. The default is 8. */
    uint32_t print;      /* If not 0, reports also go to the standard error stream. */
};

#define TDXSIM_CHECKER(...)                                                                        \
    ((struct tdxsim_checker){.size = sizeof(struct tdxsim_checker), __VA_ARGS__})

/*
 * Starts the checker, or changes the settings of one that runs. `checker` may be NULL. No other
 * call may be under way. From then on the calls of threads take turns, as they do in a recording.
 */
TDXSIM_API enum tdxsim_result tdxsim_check_start(struct tdxsim *sim,
                                                 const struct tdxsim_checker *checker);

/* Reports the pages and KeyIDs that TDs still have, once. tdxsim_destroy() does so too. */
TDXSIM_API enum tdxsim_result tdxsim_check_leaks(struct tdxsim *sim);

/* How many findings there have been of `checks`. Snapshots leave findings alone. */
TDXSIM_API uint64_t tdxsim_check_count(struct tdxsim *sim, uint32_t checks);

#define TDXSIM_MAX_FINDINGS 256U /* Later ones are counted and heard of, but not kept. */

/* The findings in order, then NULL. Each lasts until it is forgotten, or as the platform does. */
TDXSIM_API const struct tdxsim_finding *tdxsim_check_finding(struct tdxsim *sim, size_t index);
TDXSIM_API void tdxsim_check_forget(struct tdxsim *sim);

/* Such as "private-write", or NULL for a value that is not one enum tdxsim_check. */
TDXSIM_API const char *tdxsim_check_name(uint32_t check);

/* Reads a list as TDXSIM_CHECK has it: "all", "no-progress,leaks", "-leaks". `error` may be NULL.
 */
TDXSIM_API enum tdxsim_result tdxsim_check_parse(const char *text, uint32_t *checks,
                                                 struct tdxsim_error *error);

/* What a VCPU has shown the host by TDG.VP.VMCALL. The masks are laid out as that call's RCX. */
struct tdxsim_exposure {
    uint32_t size;           /* sizeof(struct tdxsim_exposure), set by the caller */
    uint32_t ever;           /* The registers that any call exposed. */
    uint32_t mask;           /* Those that the last call exposed. */
    uint32_t needless;       /* Of those, the ones that held data which the call does not use. */
    uint64_t calls;          /* How many calls there have been. */
    struct tdxsim_regs regs; /* What the last call exposed. The other registers are 0. */
    uint64_t xmm[16][2];
};

#define TDXSIM_EXPOSURE_INIT ((struct tdxsim_exposure){.size = sizeof(struct tdxsim_exposure)})

/* Both need the checker. The second is for a guest function to ask about itself. */
TDXSIM_API enum tdxsim_result tdxsim_check_exposure(struct tdxsim *sim, uint64_t tdvpr,
                                                    struct tdxsim_exposure *exposure);
TDXSIM_API enum tdxsim_result tdxsim_guest_exposure(struct tdxsim_guest *guest,
                                                    struct tdxsim_exposure *exposure);

#endif
