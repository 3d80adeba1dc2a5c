/* The TDCALL dispatcher. */
#include "abi/leaves.h"
#include "module/vp/inject.h"
#include "module/vp/switch.h"
#include "module/vp/transition.h"

#define RAX_LEAF    BITS(15, 0)
#define RAX_VERSION BITS(23, 16)

#define STATUS_OPERAND BITS(31, 0)

/* Enough for the single-step defence to see progress, and let the pending interrupt through. */
#define INTERRUPTED_INSTRUCTIONS 2

static bool in_64_bit_mode(struct call *c)
{
    return (vmcs_get(c, VMCS_GUEST_EFER) & EFER_LMA) && (vmcs_get(c, VMCS_GUEST_CS_AR) & AR_LONG);
}

static tdx_status run_leaf(struct call *c)
{
    const tdx_status invalid = TDX_OPERAND_INVALID | OPERAND_RAX;
    uint64_t number = field_get(c->in.rax, RAX_LEAF);
    const struct abi_leaf *leaf = abi_guest_leaf(number);

    c->version = (unsigned)field_get(c->in.rax, RAX_VERSION);
    if (c->in.rax & ~(RAX_LEAF | RAX_VERSION))
        return REFUSE(c, invalid, "RAX is {x}, but its bits 63:24 are reserved", c->in.rax);
    if (!leaf)
        return REFUSE(c, invalid, "there is no TDCALL leaf {d}", number);
    if (leaf->extension && !module_has(c, leaf->extension))
        return REFUSE(c, invalid, "TDCALL leaf {d} belongs to an extension that is off", number);
    if (c->version > 0 && leaf->max_version == 0)
        return REFUSE(c, invalid, "TDCALL leaf {d} has no version {d}", number, c->version);
    c->leaf = leaf;
    return leaf->handler(c);
}

/*
 * A host that lost a lock and never came back for it would shut the guest out for ever. After
 * HP_LOCK_TIMEOUT of that, the host is told.
 */
static bool host_priority_timed_out(struct call *c)
{
    struct tdvps *tdvps = c->vcpu->tdvps;
    uint64_t now = hw_rdtsc(c->lp);

    if (!tdvps->hp_lock_busy) {
        tdvps->hp_lock_busy = true;
        tdvps->hp_lock_busy_start = now;
    } else if (now - tdvps->hp_lock_busy_start >= c->td->tdcs->hp_lock_timeout) {
        tdvps->hp_lock_busy = false;
    }
    return !tdvps->hp_lock_busy;
}

FLAT tdx_status vp_tdcall(struct call *c, const struct vm_exit *exit)
{
    (void)exit;
    if (unlikely(!in_64_bit_mode(c))) {
        inject_gp(c);
        return TDX_SUCCESS;
    }

    tdx_status status = run_leaf(c);
    if (status == CALL_DIVERTED)
        return status;
    call_unwind(c, 0);
    vcpu_load_vmcs(c, c->vcpu, vcpu_vm(c->vcpu));

    if ((status & ~STATUS_OPERAND) == TDX_OPERAND_BUSY_HOST_PRIORITY) {
        /* Guests know only the plain busy status. */
        status = TDX_OPERAND_BUSY | (status & STATUS_OPERAND);
        if (host_priority_timed_out(c)) {
            c->out->rax = status;
            return REFUSE(c, vp_exit_without_reason(c, TDX_HOST_PRIORITY_BUSY_TIMEOUT),
                          "a host call that found {operand} busy has not been retried, and its "
                          "priority keeps the guest out",
                          status & STATUS_OPERAND);
        }
    } else {
        c->vcpu->tdvps->hp_lock_busy = false;
    }

    if (c->vcpu->interrupted) {
        vmcs_end_interrupt_shadow(c);
        perfmon_count_instructions(c, INTERRUPTED_INSTRUCTIONS);
    } else {
        c->out->rax = status;
    }
    return TDX_SUCCESS;
}
