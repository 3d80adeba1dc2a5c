/*
 * SEAM on a machine: the module in the SEAM range, the ways into it, and its loader.
 *
 * After a result below zero `lp->error` has the cause. After any other, `lp->note` has the last
 * note that the module or the CPU left during the call.
 */
#ifndef SEAM_SEAM_H
#define SEAM_SEAM_H

#include <tdxsim/step.h>

#include "cpu/machine.h"
#include "seam/core.h"

struct seam;

/* A module, as its SEAM_SIGSTRUCT describes it. */
struct seam_module {
    const void *image; /* An ELF for the image core, or NULL for the built-in core. */
    size_t image_size;
    uint16_t svn; /* The major SVN is the upper byte. */
    uint16_t module_hv;
    uint16_t min_update_hv;
    uint16_t handoff_pages; /* One less than there are. */
    bool no_downgrade;
};

#define SEAM_DEFAULT_MODULE                                                                        \
    ((struct seam_module){                                                                         \
        .svn = 0x0103, .module_hv = 1, .handoff_pages = 127, .no_downgrade = true})

struct seam_options {
    struct machine_options machine;
    uint32_t extensions; /* enum tdxsim_extension */
    bool no_module;      /* P-SEAMLDR is there, but firmware has installed nothing. */
    struct seam_module module;

    /* They outlive the platform. Either may be NULL, and then no module of that kind loads. */
    const struct seam_core *builtin_core;
    const struct seam_core *image_core;
};

/* Builds the machine, runs MCHECK and loads the module. A bad profile is TDXSIM_E_FORMAT. */
enum tdxsim_result seam_create(const struct cpu_profile *profile,
                               const struct seam_options *options, struct seam **seam,
                               struct tdxsim_error *error);
void seam_destroy(struct seam *seam);
struct machine *seam_machine(const struct seam *seam);

/*
 * The host executes SEAMCALL: TDXSIM_OK, TDXSIM_ENTERED, TDXSIM_SHUTDOWN or a fault. On return
 * `regs` are those of whoever runs next, and are unchanged after a fault or a shutdown. A TD exit
 * that follows the entry at once is TDXSIM_OK.
 */
enum tdxsim_result seam_seamcall(struct lp *lp, struct tdxsim_regs *regs);

/* The guest executes `insn`: see tdxsim/step.h. */
enum tdxsim_result seam_step(struct lp *lp, const struct tdxsim_insn *insn,
                             struct tdxsim_regs *regs);

/*
 * Describes the last seam_step() or seam_seamcall(), leaving `size` and `tdvpr` alone. If no guest
 * runs, `vm` and `rip` are those of the last that did.
 */
void seam_guest_state(const struct lp *lp, struct tdxsim_guest_state *state);

/* As after a fatal error: every later SEAMCALL is VMfailInvalid. Any thread may call these. */
void seam_shut_down(struct seam *seam);
bool seam_is_shut_down(const struct seam *seam);
/* As if no module were installed. P-SEAMLDR still answers. */
void seam_unload(struct seam *seam);

/* ---- Snapshots of everything, while no LP runs. Free them before the platform. ---- */

struct seam_snapshot;

/* NULL if memory is short. */
struct seam_snapshot *seam_snapshot_take(struct seam *seam);
/* TDXSIM_E_ARGUMENT for another platform's. */
enum tdxsim_result seam_snapshot_restore(struct seam *seam, const struct seam_snapshot *snapshot);
void seam_snapshot_free(struct seam_snapshot *snapshot);

/* ---- Packages for SEAMLDR.INSTALL ---- */

#define SEAM_SIGSTRUCT_BYTES 2048

/* The size of the module's pages: a multiple of 4 KiB. */
size_t seam_package_size(const struct seam_module *module);
void seam_package_build(const struct seam_module *module, uint8_t sigstruct[SEAM_SIGSTRUCT_BYTES],
                        uint8_t *pages);

#endif
