/* TDH.SYS.INIT: checks that the platform can run the module, and records what it is like. */
#include "abi/fields.h"
#include "abi/leaves.h"
#include "module/entropy.h"
#include "module/fatal.h"
#include "module/virt/native.h"

#define SEAMOPS_HAS_SEAMDB       BITS(5, 4) /* SEAMDB_GETREF and SEAMDB_REPORT */
#define SEAMOPS_HAS_VERIFYREPORT BIT(6)

/* Room for the tables that one module hands to the next. */
#define MIN_HANDOFF_PAGES 14

static tdx_status survey_platform(struct call *c)
{
    TRY(native_survey_capabilities(c));
    TRY(native_survey_cpuid(c));
    TRY(native_survey_vmx(c));
    TRY(native_survey_keys(c));
    return native_survey_ranges(c);
}

static tdx_status check_sigstruct(struct call *c, const struct hw_sysinfo *sysinfo)
{
    if (sysinfo->module_hv != ABI_SYS_MODULE_HV || !sysinfo->no_downgrade)
        return REFUSE(c, TDX_SYS_INCOMPATIBLE_SIGSTRUCT,
                      "the loader gave handoff version {d} and NO_DOWNGRADE {d}, but the module "
                      "was built for {d} and 1",
                      sysinfo->module_hv, sysinfo->no_downgrade, ABI_SYS_MODULE_HV);
    if (sysinfo->handoff_pages + 1 < MIN_HANDOFF_PAGES)
        return REFUSE(c, TDX_SYS_INCOMPATIBLE_SIGSTRUCT,
                      "the loader gave {d} pages for handoff data, and the module needs {d}",
                      sysinfo->handoff_pages + 1U, MIN_HANDOFF_PAGES);
    return TDX_SUCCESS;
}

static tdx_status survey_seam(struct call *c)
{
    struct module_global *global = c->global;
    uint64_t leaves = hw_seamops_capabilities(c->lp);
    uint64_t db_size;

    if ((leaves & SEAMOPS_HAS_SEAMDB) != SEAMOPS_HAS_SEAMDB)
        return REFUSE(c, TDX_INCOMPATIBLE_SEAM_CAPABILITIES,
                      "SEAMOPS has leaves {x}, without the SEAMDB leaves 4 and 5", leaves);
    global->caps.seamops = leaves;
    global->has_seamverifyreport = (leaves & SEAMOPS_HAS_VERIFYREPORT) != 0;
    TRY(check_sigstruct(c, c->hw->sysinfo));
    module_require(c, hw_seamdb_getref(c->lp, &global->seamdb, &db_size) == 0, 300,
                   "SEAMDB has no entry for this module");
    return TDX_SUCCESS;
}

tdx_status tdh_sys_init(struct call *c)
{
    struct module_global *global = c->global;
    uint64_t canary;

    c->out->rcx = c->out->rdx = c->out->r8 = c->out->r9 = c->out->r10 = 0;
    if (c->version > 1)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "TDH.SYS.INIT has no version {d}",
                      c->version);
    TRY(module_lock(c));
    if (c->in.rcx != 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "RCX is reserved, and must be zero");
    if (global->sys_state != SYS_INIT_PENDING)
        return REFUSE(c, TDX_SYS_INIT_NOT_PENDING, "TDH.SYS.INIT has already succeeded");

    TRY(survey_platform(c));
    TRY(survey_seam(c));
    native_set_td_limits(c);

    /* This core has no use for a stack canary, but a host sees the draw, and sees it fail. */
    if (!entropy_rdrand(c, &canary))
        return REFUSE(c, TDX_RND_NO_ENTROPY, "RDRAND gave nothing; try again");
    TRY(fatal_configure(c));

    global->num_lps = c->hw->sysinfo->lp_count;
    global->num_pkgs = c->hw->sysinfo->package_count;
    global->sys_state = SYS_INIT_DONE;
    return TDX_SUCCESS;
}
