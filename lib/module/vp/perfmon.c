/*
 * Switching the performance counters. A TD with ATTRIBUTES.PERFMON has them all. For any other, the
 * module borrows IA32_FIXED_CTR0 to count the guest's instructions, and gives it back at TD exit.
 */
#include "cpu/x86_defs.h"
#include "module/vp/switch.h"
#include "module/vp/vcpu.h"

#define FIXED_CTR0_ALL_RINGS   UINT64_C(0x3)
#define FIXED_CTR1_2_CONTROLS  BITS(11, 4)
#define STATUS_COUNTERS_FROZEN BIT(59)
#define STATUS_BORROWED        (PERF_GLOBAL_FIXED_CTR0 | STATUS_COUNTERS_FROZEN)
#define EVENT_ENABLE           BIT(22)
#define EVENT_FILTERED         BIT(63) /* Only in the TDVPS: the host's filter forbids the event. */
#define CAPABILITY_METRICS     BIT(15)
#define MISC_ENABLE_LACKS_PEBS BIT(12)

#define OTHER_MSRS 9 /* Two controls, two offcore responses, the metrics and four for PEBS. */

/* A perfmon TD's MSRs on this CPU, in the order in which they are loaded. */
struct perfmon_msrs {
    unsigned count;
    struct {
        uint32_t msr;
        uint64_t *saved;
    } list[VCPU_FIXED_COUNTERS + 2 * VCPU_GP_COUNTERS + OTHER_MSRS];
};

static void add(struct perfmon_msrs *msrs, uint32_t msr, uint64_t *saved)
{
    msrs->list[msrs->count].msr = msr;
    msrs->list[msrs->count++].saved = saved;
}

static void list_msrs(const struct call *c, struct perfmon_msrs *msrs)
{
    const struct cpu_caps *caps = &c->global->caps;
    struct tdvps *tdvps = c->vcpu->tdvps;

    msrs->count = 0;
    add(msrs, MSR_FIXED_CTR_CTRL, &tdvps->ia32_fixed_ctr_ctrl);
    for (unsigned i = 0; i < VCPU_FIXED_COUNTERS; i++)
        if (caps->fixed_counters & BIT(i))
            add(msrs, MSR_FIXED_CTR0 + i, &tdvps->ia32_pmc_fx_ctrx[i]);
    for (unsigned i = 0; i < VCPU_GP_COUNTERS; i++) {
        add(msrs, MSR_A_PMC0 + i, &tdvps->ia32_pmc_gp_ctrx[i]);
        add(msrs, MSR_PERFEVTSEL0 + i, &tdvps->ia32_pmc_gp_cfg_ax[i]);
    }
    add(msrs, MSR_OFFCORE_RSP0, &tdvps->msr_offcore_rspx[0]);
    add(msrs, MSR_OFFCORE_RSP1, &tdvps->msr_offcore_rspx[1]);
    add(msrs, MSR_PERF_GLOBAL_STATUS, &tdvps->ia32_perf_global_status);
    if (caps->msr.perf_capabilities & CAPABILITY_METRICS)
        add(msrs, MSR_PERF_METRICS, &tdvps->ia32_perf_metrics);
    if (caps->msr.misc_enable & MISC_ENABLE_LACKS_PEBS)
        return;
    add(msrs, MSR_PEBS_ENABLE, &tdvps->ia32_pebs_enable);
    add(msrs, MSR_PEBS_DATA_CFG, &tdvps->msr_pebs_data_cfg);
    add(msrs, MSR_PEBS_LD_LAT, &tdvps->msr_pebs_ld_lat);
    if (caps->big_core)
        add(msrs, MSR_PEBS_FRONTEND, &tdvps->msr_pebs_frontend);
}

static bool is_event_select(uint32_t msr)
{
    return msr - MSR_PERFEVTSEL0 < VCPU_GP_COUNTERS;
}

static tdx_status load_one(struct call *c, uint32_t msr, uint64_t value)
{
    if (msr == MSR_PERF_GLOBAL_STATUS) {
        TRY(switch_load_msr(c, MSR_PERF_GLOBAL_STATUS_RESET, hw_rdmsr(c->lp, msr)));
        return switch_load_msr(c, MSR_PERF_GLOBAL_STATUS_SET, value);
    }
    /* A filtered event does not count, but its counter still shows as in use. */
    if (is_event_select(msr) && (value & EVENT_FILTERED))
        value &= ~(EVENT_FILTERED | EVENT_ENABLE);
    return switch_load_msr(c, msr, value);
}

APART static tdx_status load_all(struct call *c)
{
    struct perfmon_msrs msrs;

    list_msrs(c, &msrs);
    for (unsigned i = 0; i < msrs.count; i++)
        TRY(load_one(c, msrs.list[i].msr, *msrs.list[i].saved));
    return TDX_SUCCESS;
}

APART static void save_all(struct call *c)
{
    /* With a filter, each write to an event select exits and is recorded then. */
    bool filtered = c->td->tdcs->event_filters_num != 0;
    struct perfmon_msrs msrs;

    list_msrs(c, &msrs);
    for (unsigned i = 0; i < msrs.count; i++)
        if (!(filtered && is_event_select(msrs.list[i].msr)))
            *msrs.list[i].saved = hw_rdmsr(c->lp, msrs.list[i].msr);
}

APART static void clear_all(struct call *c)
{
    struct perfmon_msrs msrs;

    list_msrs(c, &msrs);
    for (unsigned i = 0; i < msrs.count; i++) {
        uint32_t msr = msrs.list[i].msr;

        if (msr == MSR_PERF_GLOBAL_STATUS)
            hw_wrmsr(c->lp, MSR_PERF_GLOBAL_STATUS_RESET, hw_rdmsr(c->lp, msr));
        else if (*msrs.list[i].saved != 0)
            hw_wrmsr(c->lp, msr, 0);
    }
}

void perfmon_save_host(struct call *c)
{
    struct vp_host_state *host = &c->local->vp.host;

    if (td_has_perfmon(c->td))
        return;
    host->fixed_ctr_ctrl = hw_rdmsr(c->lp, MSR_FIXED_CTR_CTRL);
    host->fixed_ctr0 = hw_rdmsr(c->lp, MSR_FIXED_CTR0);
    host->perf_global_status = hw_rdmsr(c->lp, MSR_PERF_GLOBAL_STATUS) & STATUS_BORROWED;
}

tdx_status perfmon_to_guest(struct call *c)
{
    const struct vp_host_state *host = &c->local->vp.host;

    if (td_has_perfmon(c->td))
        return load_all(c);

    /* The host may go on counting cycles with the other two fixed counters. */
    TRY(switch_load_msr(c, MSR_FIXED_CTR_CTRL,
                        (host->fixed_ctr_ctrl & FIXED_CTR1_2_CONTROLS) | FIXED_CTR0_ALL_RINGS));
    if (host->fixed_ctr0 != 0)
        TRY(switch_load_msr(c, MSR_FIXED_CTR0, 0));
    if (host->perf_global_status != 0)
        TRY(switch_load_msr(c, MSR_PERF_GLOBAL_STATUS_RESET, STATUS_BORROWED));
    return TDX_SUCCESS;
}

void perfmon_save_guest(struct call *c)
{
    if (td_has_perfmon(c->td))
        save_all(c);
}

void perfmon_to_host(struct call *c)
{
    const struct vp_host_state *host = &c->local->vp.host;

    if (td_has_perfmon(c->td)) {
        clear_all(c);
        return;
    }
    hw_wrmsr(c->lp, MSR_FIXED_CTR_CTRL, host->fixed_ctr_ctrl);
    hw_wrmsr(c->lp, MSR_FIXED_CTR0, host->fixed_ctr0);
    if (host->perf_global_status != 0)
        hw_wrmsr(c->lp, MSR_PERF_GLOBAL_STATUS_SET, host->perf_global_status);
}

void perfmon_count_instructions(struct call *c, unsigned count)
{
    if (!td_has_perfmon(c->td))
        hw_wrmsr(c->lp, MSR_FIXED_CTR0, hw_rdmsr(c->lp, MSR_FIXED_CTR0) + count);
}
