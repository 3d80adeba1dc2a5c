/* Initialising the module, at boot and after an update. */
#include "diff/gen/fields.h"
#include "diff/gen/host.h"
#include "diff/gen/platform.h"
#include "diff/gen/vcpu.h"

#define MAX_TDMR_INIT_CALLS 4096U
#define HANDOFF_VERSION     1

/* Other calls, in a state of the module that passes soon. */
static void stray(struct world *w)
{
    struct detour detour;

    if (!chance(w->dice, 2 * w->now.noise))
        return;
    detour_begin(w, &detour);
    for (uint64_t left = 1 + below(w->dice, 8); left > 0; left--) {
        if (chance(w->dice, 50))
            any_wild_seamcall(w, any_td(w));
        else
            wild_seamcall(w, NULL,
                          tdxsim_leaf_find(TDXSIM_SIDE_HOST, ONE_OF(w->dice, 31 + below(w->dice, 7),
                                                                    44, 45, 52, 53)));
    }
    read_global_fields(w);
    detour_end(w, &detour);
}

/* The same call on an LP whose MSRs are not those of the others. */
static void call_with_other_msrs(struct world *w, unsigned lp, struct tdxsim_regs in)
{
    struct op op = {OP_RDMSR, .lp = lp,
                    .address = ONE_OF(w->dice, 0x3b, 0xbc, 0x122, 0x1a0, 0x1b, 0x8b)};
    struct detour detour;

    detour_begin(w, &detour);
    op.value = bench_peek(w->bench, &op)->value ^
               ONE_OF(w->dice, 1, 2, BIT(10), BIT(18), BIT(22), BIT(32));
    op.kind = OP_WRMSR;
    bench_do(w->bench, &op);
    disturb_host_state(w, lp);
    seamcall_once(w, lp, in, 0);
    seamcall_once(w, lp, REGS(.rax = TDXSIM_TDH_SYS_LP_INIT), 0);
    seamcall_once(w, (lp + 1) % LPS, REGS(.rax = TDXSIM_TDH_SYS_LP_INIT), 0);
    detour_end(w, &detour);
}

static bool initialise(struct world *w)
{
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDH_SYS_INIT);
    unsigned first = below(w->dice, LPS);
    bool all = true;

    if (chance(w->dice, 80)) {
        in.rax |= VERSION(1);
        in.r8 = chance(w->dice, 90) ? AT_FATAL_INFO : TDXSIM_FATAL_NO_INFO;
        in.r8 |=
            ONE_OF(w->dice, 0, 0, TDXSIM_FATAL_INTERRUPT(0x50), TDXSIM_FATAL_NMI, TDXSIM_FATAL_SMI);
    }
    stray(w);
    if (chance(w->dice, w->now.noise))
        call_with_other_msrs(w, first, in);
    if (seamcall(w, in).rax != TDXSIM_TDX_SUCCESS) {
        stray(w);
        return false;
    }

    in = REGS(.rax = TDXSIM_TDH_SYS_LP_INIT);
    for (unsigned lp = first; lp < first + LPS; lp++) {
        stray(w);
        if (chance(w->dice, w->now.noise))
            call_with_other_msrs(w, lp % LPS, in);
        seamcall_on(w, lp % LPS, in);
        all &= is_status(seamcall_once(w, lp % LPS, in, 0), TDXSIM_TDX_SYS_LP_INIT_DONE);
    }
    stray(w);
    return all;
}

static void read_description(struct world *w)
{
    const struct tdxsim_regs in =
        REGS(.rax = TDXSIM_TDH_SYS_INFO, .rcx = AT_OUTPUT, .rdx = sizeof(w->sysinfo),
             .r8 = AT_SPARE, .r9 = TDXSIM_MAX_CMRS);

    seamcall(w, in);
    seamcall_once(w, host_lp(w), in, 0);
    host_read(w, AT_OUTPUT, &w->sysinfo, sizeof(w->sysinfo));
    host_read(w, AT_SPARE, NULL, PAGE);
    seamcall(w, REGS(.rax = TDXSIM_TDH_SYS_RDALL, .rdx = AT_OUTPUT, .r8 = FIRST_FIELD));
    host_read(w, AT_OUTPUT, NULL, PAGE);
}

static bool initialise_tdmr(struct world *w, uint64_t base)
{
    const struct tdxsim_regs in = REGS(.rax = TDXSIM_TDH_SYS_TDMR_INIT, .rcx = base);

    for (unsigned call = 0; call < MAX_TDMR_INIT_CALLS; call++) {
        struct tdxsim_regs out =
            chance(w->dice, 3) ? seamcall(w, in) : seamcall_once(w, host_lp(w), in, 0);

        if (chance(w->dice, 1))
            stray(w);
        if (out.rax != TDXSIM_TDX_SUCCESS)
            return is_status(out, TDXSIM_TDX_TDMR_ALREADY_INITIALIZED);
    }
    return false;
}

static void try_spoiled_tdmrs(struct world *w)
{
    struct detour detour;

    detour_begin(w, &detour);
    for (unsigned left = 8; left > 0 && !configure_tdmrs(w, false); left--)
        continue;
    detour_end(w, &detour);
}

bool bring_up(struct world *w)
{
    if (!initialise(w))
        return false;
    read_description(w);
    while (chance(w->dice, w->now.noise ? 70 : 0))
        try_spoiled_tdmrs(w);
    if (!configure_tdmrs(w, true))
        return false;
    for (unsigned lp = below(w->dice, LPS_IN_PACKAGE); lp < LPS; lp += LPS_IN_PACKAGE) {
        stray(w);
        seamcall_on(w, lp, REGS(.rax = TDXSIM_TDH_SYS_KEY_CONFIG));
    }
    stray(w);
    if (w->focus == FOCUS_BRINGUP && chance(w->dice, 70))
        return false;
    write_shared_ept(w);
    return initialise_tdmr(w, 0) && (!w->now.has_huge_page || initialise_tdmr(w, HUGE_PAGE));
}

void update_module(struct world *w)
{
    struct tdxsim_regs shutdown = REGS(.rax = TDXSIM_TDH_SYS_SHUTDOWN, .rcx = HANDOFF_VERSION);
    struct tdxsim_regs out = REGS(.rax = NO_ANSWER);

    for (unsigned lp = 0; lp < LPS && chance(w->dice, 90); lp++)
        leave_guest(w, lp);
    shutdown.rcx |= maybe(w->dice, 40, TDXSIM_SYS_SHUTDOWN_AVOID_COMPAT_SENSITIVE);
    if (seamcall(w, shutdown).rax != TDXSIM_TDX_SUCCESS)
        return;
    stray(w);

    bench_do(w->bench, &(struct op){OP_STAGE_PACKAGE, .lp = host_lp(w), .address = AT_PACKAGE});
    for (unsigned lp = 0; lp < LPS; lp++)
        out = seamcall_once(w, lp, REGS(.rax = TDXSIM_SEAMLDR_INSTALL, .rcx = AT_PACKAGE), 0);
    if (out.rax == TDXSIM_TDX_SUCCESS && initialise(w))
        out = seamcall(w, REGS(.rax = TDXSIM_TDH_SYS_UPDATE | VERSION(chance(w->dice, 70)),
                               .r9 = maybe(w->dice, 70, TDXSIM_FEATURE_UPDATE_COMPATIBILITY)));
    read_global_fields(w);
    w->bench->stuck |= out.rax != TDXSIM_TDX_SUCCESS && chance(w->dice, 90);
}
