/* TDH.SYS.LP.INIT: admits one LP, if it is like the one that ran TDH.SYS.INIT. */
#include "abi/leaves.h"
#include "cpu/vmx_defs.h"
#include "module/fatal.h"
#include "module/hpa.h"
#include "module/virt/native.h"

tdx_status tdh_sys_lp_init(struct call *c)
{
    struct module_global *global = c->global;

    c->out->rcx = c->out->rdx = c->out->r8 = 0;
    if (lock_take(c, &global->global_lock, LOCK_SHARED, OPERAND_SYS) != TDX_SUCCESS)
        return REFUSE(c, TDX_SYS_BUSY, "another LP is in a TDH.SYS call");
    if (global->sys_state == SYS_INIT_PENDING)
        return REFUSE(c, TDX_SYS_LP_INIT_NOT_PENDING, "TDH.SYS.INIT must come first");
    if (global->sys_state != SYS_INIT_DONE)
        return REFUSE(c, TDX_SYS_LP_INIT_NOT_PENDING, "the module has already been configured");
    if (c->local->initialized)
        return REFUSE(c, TDX_SYS_LP_INIT_DONE, "TDH.SYS.LP.INIT has already succeeded on this LP");

    /* After an update, the LP may still cache translations from the time of the last module. */
    c->local->vp.last_tdvpr = NULL_PA;
    hw_invept(c->lp, INVEPT_ALL_CONTEXTS, 0);

    uint64_t seamops = hw_seamops_capabilities(c->lp);
    if (seamops != global->caps.seamops)
        return REFUSE(c, TDX_INCOMPATIBLE_SEAM_CAPABILITIES,
                      "SEAMOPS has leaves {x} on this LP, but TDH.SYS.INIT saw {x}", seamops,
                      global->caps.seamops);
    TRY(native_compare(c));

    fatal_arm(c);
    c->local->initialized = true;
    global->num_init_lps++;
    return TDX_SUCCESS;
}
