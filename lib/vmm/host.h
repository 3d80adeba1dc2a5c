/* The helpers' host: what it learnt at bring-up, its pool of memory and KeyIDs, and how it calls.
 */
#ifndef VMM_HOST_H
#define VMM_HOST_H

#include <tdxsim/abi/sys.h>
#include <tdxsim/vmm.h>

#include "mem/bits.h"
#include "sim/error.h"
#include "sim/sized.h"
#include "sim/turn.h"
#include "vmm/extents.h"

/* In RAX, above the leaf. */
#define LEAF_VERSION(version) ((uint64_t)(version) << 16)

#define NULL_HPA UINT64_MAX

/* The host's own interrupt vectors. */
#define KICK_VECTOR   0xf1
#define POSTED_VECTOR 0xf2

struct tdxsim_vmm {
    struct tdxsim *sim;
    struct tdxsim_platform_info platform;
    struct tdxsim_tdsysinfo module;
    unsigned module_keyid;
    bool handed_off; /* An update has shut the module down, and has yet to finish. */
    bool in_snapshots;
    _Atomic uint64_t last_stamp;

    struct turn turn; /* Guards the rest. No SEAMCALL is made under it. */
    struct extents pool;
    struct extents lent; /* What the user has from tdxsim_vmm_alloc(). */
    struct extents keyids;
    struct tdxsim_td *tds;
    struct tdxsim_migration *migrations;
};

static inline uint64_t vmm_with_keyid(const struct tdxsim_vmm *vmm, uint64_t hpa, unsigned keyid)
{
    return hpa | (uint64_t)keyid << vmm->platform.keyid_shift;
}

/* tdxsim_vmm_call() on any LP, for a leaf whose outputs are of no interest. */
#define VMM_CALL(vmm, ...) tdxsim_vmm_call(vmm, TDXSIM_ANY_LP, &(struct tdxsim_regs){__VA_ARGS__})

/* Retries as tdxsim_vmm_call() does, but leaves any status in RAX for the caller to judge. */
enum tdxsim_result vmm_try(struct tdxsim_vmm *vmm, unsigned lp, struct tdxsim_regs *regs);

/* Runs the host's interrupt handlers, so that what interrupted a call does not stop the next. */
void vmm_take_interrupts(struct tdxsim_vmm *vmm, unsigned lp);

/* Reports, as TDXSIM_E_CALL, that a leaf gave a status which the caller cannot go on from. */
enum tdxsim_result vmm_failed(struct tdxsim_vmm *vmm, uint64_t leaf, uint64_t status);

/* Makes the call on one LP of each package. A status of `done` counts as success. */
enum tdxsim_result vmm_call_packages(struct tdxsim_vmm *vmm, const struct tdxsim_regs *regs,
                                     uint64_t done);

/* Turns a fault of the host instruction `what` into an error with a message. */
enum tdxsim_result vmm_expect(struct tdxsim_vmm *vmm, enum tdxsim_result result, const char *what);

/* Host loads and stores that must not fault. */
enum tdxsim_result vmm_read(struct tdxsim_vmm *vmm, uint64_t hpa, void *data, size_t size);
enum tdxsim_result vmm_write(struct tdxsim_vmm *vmm, uint64_t hpa, const void *data, size_t size);

/* The size of a control structure that grows by the global metadata field `per_vm` for each L2 VM.
 */
enum tdxsim_result vmm_size_with_l2(struct tdxsim_vmm *vmm, uint64_t base, uint64_t per_vm,
                                    unsigned l2_vms, uint64_t *size);

/* The steps that follow any load of a module: TDH.SYS.INIT and LP.INIT, then TDH.SYS.INFO. */
enum tdxsim_result vmm_init_processors(struct tdxsim_vmm *vmm, uint64_t fatal_config);
enum tdxsim_result vmm_enumerate(struct tdxsim_vmm *vmm);

/* Takes a migration off the list, and frees its records alone. */
void vmm_migration_forget(struct tdxsim_migration *m);

/* As tdxsim_vmm_alloc() and tdxsim_vmm_free(), for memory that is not the user's to free. */
enum tdxsim_result vmm_alloc(struct tdxsim_vmm *vmm, uint64_t size, uint64_t *hpa);
enum tdxsim_result vmm_free(struct tdxsim_vmm *vmm, uint64_t hpa, uint64_t size);

enum tdxsim_result vmm_take_keyid(struct tdxsim_vmm *vmm, unsigned *keyid);
enum tdxsim_result vmm_return_keyid(struct tdxsim_vmm *vmm, unsigned keyid);

#endif
