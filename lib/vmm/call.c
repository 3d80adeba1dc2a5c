/* Making a SEAMCALL as a careful host does. */
#include <inttypes.h>
#include <string.h>

#include "vmm/host.h"

#define ENTROPY_ATTEMPTS 10U   /* As Linux. */
#define BUSY_ATTEMPTS    2000U /* About two seconds. */
#define RESUME_ATTEMPTS  100000U

enum tdxsim_result vmm_expect(struct tdxsim_vmm *vmm, enum tdxsim_result result, const char *what)
{
    if (result <= TDXSIM_OK)
        return result;

    const char *why = tdxsim_why(vmm->sim);
    return sim_fail(vmm->sim, TDXSIM_E_CALL, "%s ended in %s%s%s", what, tdxsim_result_name(result),
                    *why ? ": " : "", why);
}

enum tdxsim_result vmm_read(struct tdxsim_vmm *vmm, uint64_t hpa, void *data, size_t size)
{
    return vmm_expect(vmm, tdxsim_read(vmm->sim, TDXSIM_ANY_LP, hpa, data, size), "a host load");
}

enum tdxsim_result vmm_write(struct tdxsim_vmm *vmm, uint64_t hpa, const void *data, size_t size)
{
    return vmm_expect(vmm, tdxsim_write(vmm->sim, TDXSIM_ANY_LP, hpa, data, size), "a host store");
}

static const char *leaf_name(uint64_t rax)
{
    return tdxsim_leaf_name(TDXSIM_SIDE_HOST, rax);
}

enum tdxsim_result vmm_failed(struct tdxsim_vmm *vmm, uint64_t leaf, uint64_t status)
{
    const char *why = tdxsim_why(vmm->sim);
    char name[TDXSIM_STATUS_TEXT_SIZE];

    /* The format has the number too, in brackets, where the name leaves bits out. */
    tdxsim_status_format_for(tdxsim_leaf_find(TDXSIM_SIDE_HOST, leaf), status, name, sizeof(name));

    char *number = strstr(name, " [0x");
    if (number)
        *number = '\0';
    return sim_fail(vmm->sim, TDXSIM_E_CALL, "%s gave %s, 0x%016" PRIx64 "%s%s", leaf_name(leaf),
                    name, status, *why ? ": " : "", why);
}

void vmm_take_interrupts(struct tdxsim_vmm *vmm, unsigned lp)
{
    unsigned first = lp == TDXSIM_ANY_LP ? 0 : lp;
    unsigned end = lp == TDXSIM_ANY_LP ? vmm->platform.lp_count : lp + 1;

    for (lp = first; lp < end; lp++) {
        struct tdxsim_lp_info info = {.size = sizeof(info)};
        int vector = 0;

        if (tdxsim_lp_info(vmm->sim, lp, &info) != TDXSIM_OK || info.in_guest)
            continue;
        while (tdxsim_take_interrupt(vmm->sim, lp, &vector) == TDXSIM_OK && vector >= 0)
            continue;
    }
}

/* Decides whether to go again after `status`, and if so makes ready for it. */
static bool prepare_retry(struct tdxsim_vmm *vmm, unsigned lp, struct tdxsim_regs *in,
                          uint64_t status, unsigned attempt)
{
    switch (TDXSIM_STATUS_CODE(status)) {
    case TDXSIM_TDX_RND_NO_ENTROPY:
        return attempt < ENTROPY_ATTEMPTS;
    case TDXSIM_TDX_KEY_GENERATION_FAILED:
    case TDXSIM_TDX_OPERAND_BUSY:
    case TDXSIM_TDX_SYS_BUSY:
    case TDXSIM_TDX_PREVIOUS_TLB_EPOCH_BUSY:
        turn_give_way(vmm->sim, attempt);
        return attempt < (TDXSIM_STATUS_CODE(status) == TDXSIM_TDX_KEY_GENERATION_FAILED
                              ? ENTROPY_ATTEMPTS
                              : BUSY_ATTEMPTS);
    case TDXSIM_TDX_INTERRUPTED_RESTARTABLE:
        vmm_take_interrupts(vmm, lp);
        return attempt < BUSY_ATTEMPTS;
    case TDXSIM_TDX_INTERRUPTED_RESUMABLE:
        /* The other resumable leaves go on from their output registers, which is the caller's job.
         */
        if ((uint16_t)in->rax != TDXSIM_TDH_PHYMEM_CACHE_WB)
            return false;
        in->rcx = 1;
        vmm_take_interrupts(vmm, lp);
        return attempt < RESUME_ATTEMPTS;
    default:
        return false;
    }
}

enum tdxsim_result vmm_try(struct tdxsim_vmm *vmm, unsigned lp, struct tdxsim_regs *regs)
{
    struct tdxsim_regs in = *regs;

    for (unsigned attempt = 1;; attempt++, *regs = in) {
        enum tdxsim_result result = tdxsim_seamcall(vmm->sim, lp, regs);

        if (unlikely(result != TDXSIM_OK))
            return vmm_expect(vmm, result, leaf_name(in.rax));
        if (likely(regs->rax == TDXSIM_TDX_SUCCESS) ||
            !prepare_retry(vmm, lp, &in, regs->rax, attempt))
            return TDXSIM_OK;
    }
}

enum tdxsim_result tdxsim_vmm_call(struct tdxsim_vmm *vmm, unsigned lp, struct tdxsim_regs *regs)
{
    NEED(tdxsim_vmm_platform(vmm), vmm && regs);

    uint64_t leaf = regs->rax;
    if (leaf == TDXSIM_TDH_VP_ENTER)
        return sim_fail(
            vmm->sim, TDXSIM_E_ARGUMENT,
            "TDH.VP.ENTER has no one status of success; use tdxsim_seamcall() or tdxsim_td_run()");
    PASS(vmm_try(vmm, lp, regs));
    return regs->rax == TDXSIM_TDX_SUCCESS ? TDXSIM_OK : vmm_failed(vmm, leaf, regs->rax);
}

static enum tdxsim_result call_package(struct tdxsim_vmm *vmm, unsigned package,
                                       struct tdxsim_regs *regs)
{
    for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++) {
        struct tdxsim_lp_info info = {.size = sizeof(info)};

        PASS(tdxsim_lp_info(vmm->sim, lp, &info));
        if (info.package == package && !info.in_guest)
            return vmm_try(vmm, lp, regs);
    }

    /* A guest function gives its LP back sooner or later; a guest that is being stepped does not.
     */
    for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++) {
        struct tdxsim_lp_info info = {.size = sizeof(info)};

        PASS(tdxsim_lp_info(vmm->sim, lp, &info));
        if (info.package != package)
            continue;

        enum tdxsim_result result = vmm_try(vmm, lp, regs);
        if (result != TDXSIM_E_STATE)
            return result;
    }
    return sim_fail(vmm->sim, TDXSIM_E_STATE, "%s needs an LP of package %u, but all are in guests",
                    leaf_name(regs->rax), package);
}

enum tdxsim_result vmm_call_packages(struct tdxsim_vmm *vmm, const struct tdxsim_regs *regs,
                                     uint64_t done)
{
    for (unsigned package = 0; package < vmm->platform.package_count; package++) {
        struct tdxsim_regs call = *regs;

        PASS(call_package(vmm, package, &call));
        if (call.rax != TDXSIM_TDX_SUCCESS && call.rax != done)
            return vmm_failed(vmm, regs->rax, call.rax);
    }
    return TDXSIM_OK;
}

enum tdxsim_result vmm_size_with_l2(struct tdxsim_vmm *vmm, uint64_t base, uint64_t per_vm,
                                    unsigned l2_vms, uint64_t *size)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_SYS_RD, .rdx = per_vm};

    if (l2_vms)
        PASS(tdxsim_vmm_call(vmm, TDXSIM_ANY_LP, &regs));
    *size = base + l2_vms * regs.r8;
    return TDXSIM_OK;
}
