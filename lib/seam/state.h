/* What SEAM keeps for a platform and for each LP, for the files of this layer. */
#ifndef SEAM_STATE_H
#define SEAM_STATE_H

#include <setjmp.h>
#include <stdalign.h>

#include "seam/hw.h"
#include "seam/seam.h"

#define SEAMLDR_RANGE_BYTES MIB /* At the top of the SEAM range. */
#define SEAMDB_ENTRIES      256

/* A module that has been loaded since the last fresh load. Entry 0 is never used. */
struct seamdb_entry {
    uint8_t mrseam[HW_SHA384_SIZE];
    uint64_t nonce[4];
    uint16_t svn;
};

enum seamldr_flow {
    SEAMLDR_IDLE,
    SEAMLDR_INSTALLING,
    SEAMLDR_CLEANING,
    SEAMLDR_SHUTTING_DOWN,
    SEAMLDR_GONE,
};

struct seamldr_state {
    enum seamldr_flow flow;
    bool had_module;        /* Whether the module was ready when the installation began. */
    uint8_t dirty_packages; /* Their keys and caches may hold something of a module's. */
    unsigned arrivals;
    uint64_t arrived[CPU_MAX_LPS / 64]; /* The LPs that have joined the flow. */
};

/* What a snapshot holds. Only P-SEAMLDR writes what is not atomic, while no module can run. */
struct seam_state {
    _Atomic bool module_ready;
    _Atomic bool shut_down;
    uint32_t module_epoch; /* Counts loads. */
    const struct seam_core *core;
    uint64_t global_hpa;
    struct hw_sysinfo sysinfo;
    struct seamldr_state loader;

    unsigned seamdb_last; /* The current module's entry, or 0. */
    struct seamdb_entry seamdb[SEAMDB_ENTRIES];
};

struct seam_lp {
    alignas(LINE_BYTES) struct hw_context context;
    jmp_buf unwind;
    enum tdxsim_result failure; /* Why the core stopped short, if it did. */
    bool in_exception;
    struct gcm_unit *gcm; /* Made at its first use. It carries nothing from one call to the next. */
};

struct seam {
    struct machine *machine;
    const struct seam_core *builtin_core;
    const struct seam_core *image_core;
    struct seam_lp *lps;
    uint64_t handoff_hpa;
    uint8_t secret[32]; /* The fuses. */
    atomic_flag loader_busy;
    struct seam_state state;
};

/* Checks the platform, and fills in what it reports of it in the SYSINFO. */
enum tdxsim_result seam_mcheck(struct seam *seam, struct tdxsim_error *error);

struct tdxsim_tee_tcb_info;
void seamops_describe(const struct seamdb_entry *entry, struct tdxsim_tee_tcb_info *info);

void gcm_unit_destroy(struct gcm_unit *unit);

/* Points each LP's context at the current module's data. */
void seam_link_contexts(struct seam *seam);

#endif
