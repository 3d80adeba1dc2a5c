/* The SEAMCALL dispatcher. */
#include "module/seamcall.h"

#include "abi/leaves.h"
#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "module/state.h"

#define RAX_LEAF     BITS(15, 0)
#define RAX_VERSION  BITS(23, 16)
#define RAX_RESERVED BITS(63, 24)

#define SEAMCALL_LENGTH       4
#define SPEC_CTRL_IPRED_DIS_S BIT(4)
#define CORE_CAPABILITY_LAM   BIT(8)
#define HOST_FIXED_COUNTERS   BITS(34, 33) /* Counters 1 and 2 run on through the module and TDs. */

uint64_t module_spec_ctrl(const struct call *c)
{
    return SPEC_CTRL_SSBD | (c->global->caps.gnr_a0 ? 0 : SPEC_CTRL_IPRED_DIS_S);
}

bool host_interrupt_pending(struct call *c)
{
    uint64_t pending = hw_rdmsr(c->lp, MSR_INTR_PENDING);

    if (pending == INTR_PENDING_INTR)
        return hw_vmread(c->lp, VMCS_GUEST_RFLAGS) & RFLAGS_IF;
    return pending != 0;
}

/*
 * DEPARTURE: Intel's module does this on every SEAMCALL, against side channels that we do not
 * model. Only a guest could tell the difference, so only TDH.VP.ENTER pays for it.
 */
static void set_host_state_aside(struct call *c)
{
    struct module_local *local = c->local;
    struct lp *lp = c->lp;

    local->host_spec_ctrl = hw_rdmsr(lp, MSR_SPEC_CTRL);
    hw_wrmsr(lp, MSR_SPEC_CTRL, module_spec_ctrl(c));

    local->debugctl = hw_vmread(lp, VMCS_GUEST_DEBUGCTL) & DEBUGCTL_UNCORE_PMI;
    if (local->debugctl)
        hw_wrmsr(lp, MSR_DEBUGCTL, local->debugctl);

    local->host_lam_enable = 0;
    if (c->global->caps.msr.core_capabilities & CORE_CAPABILITY_LAM) {
        local->host_lam_enable = hw_rdmsr(lp, MSR_LAM_ENABLE);
        hw_wrmsr(lp, MSR_LAM_ENABLE, 0);
    }

    uint64_t counters = hw_vmread(lp, VMCS_GUEST_PERF_GLOBAL_CTRL) & HOST_FIXED_COUNTERS;
    if (counters != local->perf_global_ctrl) {
        local->perf_global_ctrl = counters;
        hw_wrmsr(lp, MSR_PERF_GLOBAL_CTRL, counters);
        hw_vmwrite(lp, VMCS_HOST_PERF_GLOBAL_CTRL, counters);
    }
}

static inline void leave(struct call *c)
{
    hw_vmwrite(c->lp, VMCS_GUEST_RIP, hw_vmread(c->lp, VMCS_GUEST_RIP) + SEAMCALL_LENGTH);
    atomic_store_explicit(&c->local->busy, false, memory_order_release);
    hw_seamret(c->lp);
}

void seamcall_return(struct call *c)
{
    hw_wrmsr(c->lp, MSR_SPEC_CTRL, c->local->host_spec_ctrl);
    if (c->local->host_lam_enable)
        hw_wrmsr(c->lp, MSR_LAM_ENABLE, c->local->host_lam_enable);
    leave(c);
}

RARE static tdx_status check_module_state(struct call *c, unsigned state, unsigned flags)
{
    if (state == SYS_SHUTDOWN && !(flags & ABI_LEAF_AFTER_SHUTDOWN))
        return REFUSE(c, TDX_SYS_SHUTDOWN, "TDH.SYS.SHUTDOWN has shut the module down");
    if (flags & (ABI_LEAF_BEFORE_READY | ABI_LEAF_AFTER_SHUTDOWN))
        return TDX_SUCCESS;
    if (state == SYS_INIT_PENDING)
        return REFUSE(c, TDX_SYS_NOT_READY, "the module awaits TDH.SYS.INIT");
    if (state == SYS_INIT_DONE)
        return REFUSE(c, TDX_SYS_NOT_READY, "the module awaits TDH.SYS.CONFIG or TDH.SYS.UPDATE");
    return REFUSE(c, TDX_SYS_NOT_READY, "TDH.SYS.KEY.CONFIG has run on {d} of {d} packages",
                  c->global->num_init_pkgs, c->global->num_pkgs);
}

/* Sets c->leaf and c->version, if RAX names a leaf that may run now. */
APART static tdx_status check_leaf(struct call *c)
{
    const uint64_t rax = c->in.rax;
    const struct abi_leaf *leaf = abi_host_leaf(field_get(rax, RAX_LEAF));

    if (unlikely(leaf && leaf->extension && !module_has(c, leaf->extension)))
        leaf = NULL;
    if (unlikely(rax & RAX_RESERVED))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "RAX {x} sets reserved bits", rax);
    c->version = (unsigned)field_get(rax, RAX_VERSION);
    if (unlikely(c->version && !(leaf && leaf->max_version)))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "leaf {d} has no version {d}",
                      field_get(rax, RAX_LEAF), c->version);

    unsigned state = c->global->sys_state;
    if (unlikely(state != SYS_READY))
        TRY(check_module_state(c, state, leaf ? leaf->flags : 0));
    if (unlikely(!leaf || !leaf->handler))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "this module has no SEAMCALL leaf {d}",
                      field_get(rax, RAX_LEAF));
    c->leaf = leaf;
    return TDX_SUCCESS;
}

static inline tdx_status select_leaf(struct call *c)
{
    const uint64_t rax = c->in.rax;

    if (unlikely(rax >= ABI_HOST_LEAF_LIMIT || !abi_host_leaves[rax].handler ||
                 abi_host_leaves[rax].extension || c->global->sys_state != SYS_READY))
        return check_leaf(c);
    c->leaf = &abi_host_leaves[rax];
    return TDX_SUCCESS;
}

FLAT void seamcall_dispatch(struct lp *lp)
{
    struct call c;

    call_begin(&c, lp);
    /* Ordered before the load of the state: either TDH.SYS.SHUTDOWN sees us, or we see it. */
    if (c.hw->alone)
        atomic_store_explicit(&c.local->busy, true, memory_order_relaxed);
    else
        atomic_store(&c.local->busy, true);

    tdx_status status = select_leaf(&c);
    bool may_enter_td = c.leaf == &abi_host_leaves[TDH_VP_ENTER];
    if (may_enter_td)
        set_host_state_aside(&c);
    if (likely(status == TDX_SUCCESS))
        status = c.leaf->handler(&c);
    call_unwind(&c, 0);

    if (status == CALL_DIVERTED) {
        if (c.then)
            c.then(&c);
        return;
    }
    c.out->rax = status;
    if (may_enter_td)
        seamcall_return(&c);
    else
        leave(&c);
}
