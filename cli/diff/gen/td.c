#include "diff/gen/td.h"

#include "diff/gen/fields.h"
#include "diff/gen/host.h"
#include "diff/gen/memory.h"
#include "diff/gen/platform.h"
#include "diff/gen/servtd.h"
#include "diff/gen/vcpu.h"

#define TDCS_PAGES(l2_vms)  (6 + (l2_vms))
#define TDVPX_PAGES(l2_vms) (5 + 3 * (l2_vms))

struct td_plan any_plan(struct world *w)
{
    struct td_plan plan = {.vcpus = ONE_OF(w->dice, 1, 1, 2, 2, 3)};

    if (chance(w->dice, w->focus == FOCUS_L2 ? 100 : 30))
        plan.l2_vms = ONE_OF(w->dice, 1, 1, 2, 3);
    plan.attributes =
        ONE_OF(w->dice, 0, 0, TDXSIM_ATTR_DEBUG, TDXSIM_ATTR_DEBUG, TDXSIM_ATTR_MIGRATABLE);
    return plan;
}

/* Between two steps of a TD's life: other calls, to see what each makes of that state. */
static void stray(struct world *w, struct td *td)
{
    struct detour detour;

    if (!chance(w->dice, w->now.noise))
        return;
    detour_begin(w, &detour);
    for (uint64_t left = 1 + below(w->dice, 10); left > 0; left--)
        any_wild_seamcall(w, td);
    detour_end(w, &detour);
}

static void on_each_package(struct world *w, struct td *td, struct tdxsim_regs in)
{
    unsigned first = below(w->dice, LPS);

    for (unsigned lp = first; lp < first + LPS; lp += LPS_IN_PACKAGE) {
        stray(w, td);
        seamcall_on(w, lp % LPS, in);
    }
}

struct td *create_td(struct world *w, unsigned l2_vms)
{
    struct td *td = td_at(w, 0);
    uint64_t keyid = FIRST_PRIVATE_KEYID + 1 + w->now.next_keyid++ % (PRIVATE_KEYIDS - 1);

    if (!td)
        return NULL;
    seamcall(w, REGS(.rax = TDXSIM_TDH_MNG_CREATE, .rcx = free_page(w), .rdx = keyid));
    if (!td->tdr)
        return NULL;
    on_each_package(w, td, REGS(.rax = TDXSIM_TDH_MNG_KEY_CONFIG, .rcx = td->tdr));
    for (unsigned left = TDCS_PAGES(l2_vms) + maybe(w->dice, 10, 4); left > 0; left--) {
        if (chance(w->dice, 20))
            stray(w, td);
        seamcall(w, REGS(.rax = TDXSIM_TDH_MNG_ADDCX, .rcx = free_page(w), .rdx = td->tdr));
    }
    stray(w, td);
    return td;
}

static uint64_t read_field(struct world *w, const struct td *td, uint64_t id)
{
    return seamcall_once(w, host_lp(w), REGS(.rax = TDXSIM_TDH_MNG_RD, .rcx = td->tdr, .rdx = id),
                         0)
        .r8;
}

void read_configuration(struct world *w, struct td *td)
{
    td->attributes = read_field(w, td, TDXSIM_MD_TD_ATTRIBUTES);
    td->config_flags = read_field(w, td, TDXSIM_MD_TD_CONFIG_FLAGS);
    td->l2_vms = read_field(w, td, TDXSIM_MD_TD_NUM_L2_VMS) % (MAX_L2_VMS + 1);
    td->ept_levels = read_field(w, td, TDXSIM_MD_TD_EPTP) & TDXSIM_EPTP_5_LEVEL ? 5 : 4;
}

static bool try_init(struct world *w, struct td *td, const struct td_plan *plan, bool sound)
{
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDH_MNG_INIT, .rcx = td->tdr, .rdx = AT_INPUT);
    struct tdxsim_td_params params;

    sound_td_params(w, plan, &params);
    if (chance(w->dice, params.attributes & TDXSIM_ATTR_PERFMON ? 50 : 3)) {
        in.rcx |= TDXSIM_MNG_INIT_EVENT_FILTERS;
        in.r8 = write_event_filters(w, sound || chance(w->dice, 50));
    }
    if (!sound && (!in.r8 || chance(w->dice, 50)))
        spoil_td_params(w, &params);
    host_write(w, AT_INPUT, &params, sizeof(params));
    if (seamcall(w, in).rax != TDXSIM_TDX_SUCCESS)
        return false;
    read_configuration(w, td);
    return true;
}

static void try_spoiled_params(struct world *w, struct td *td, const struct td_plan *plan)
{
    struct detour detour;

    detour_begin(w, &detour);
    for (unsigned left = 6; left > 0 && !try_init(w, td, plan, false); left--)
        continue;
    for (unsigned left = 3; left > 0; left--)
        read_field(w, td, any_field_id(w, TDXSIM_SCOPE_TD));
    detour_end(w, &detour);
}

struct vcpu *create_vcpu(struct world *w, struct td *td)
{
    unsigned index = td->vcpu_count;

    seamcall(w, REGS(.rax = TDXSIM_TDH_VP_CREATE, .rcx = free_page(w), .rdx = td->tdr));
    if (td->vcpu_count == index)
        return NULL;
    for (unsigned left = TDVPX_PAGES(td->l2_vms) + maybe(w->dice, 5, 10); left > 0; left--) {
        if (chance(w->dice, 10))
            stray(w, td);
        seamcall(w, REGS(.rax = TDXSIM_TDH_VP_ADDCX, .rcx = free_page(w),
                         .rdx = td->vcpus[index].tdvpr));
    }
    stray(w, td);
    return &td->vcpus[index];
}

static void add_vcpus(struct world *w, struct td *td, unsigned count)
{
    bool has_x2apic_ids = chance(w->dice, 75);

    for (unsigned i = 0; i < count; i++) {
        struct vcpu *vcpu = create_vcpu(w, td);

        if (!vcpu)
            return;
        vcpu_call(w, vcpu,
                  REGS(.rax = TDXSIM_TDH_VP_INIT | VERSION(has_x2apic_ids), .rdx = roll(w->dice),
                       .r8 = has_x2apic_ids ? i * ONE_OF(w->dice, 1, 2, 300) : 0));
        configure_vcpu(w, vcpu);
    }
}

struct td *build_td(struct world *w, const struct td_plan *plan)
{
    struct td *td = create_td(w, plan->l2_vms);
    bool initialised = false;

    if (!td)
        return NULL;
    while (chance(w->dice, 2 * w->now.noise) && is_live(w))
        try_spoiled_params(w, td, plan);
    for (unsigned left = 8; left > 0 && !initialised; left--)
        initialised = try_init(w, td, plan, !chance(w->dice, w->now.noise));
    if (!initialised)
        return NULL;
    stray(w, td);
    add_vcpus(w, td, plan->vcpus + chance(w->dice, 5));

    add_tables(w, td, GPA_WORK, 0, maybe(w->dice, 80, ALL_VMS));
    for (unsigned page = 0; page < GPA_WORK_PAGES; page++)
        add_page(w, td, GPA_WORK + page * PAGE);
    while (chance(w->dice, 50))
        add_page(w, td, any_gpa(w, 0));
    while (chance(w->dice, 30))
        host_memory(w, td);
    while (chance(w->dice, 20))
        host_metadata(w, td);
    if (chance(w->dice, 3)) {
        update_module(w);
        add_page(w, td, any_gpa(w, 0));
    }
    if (plan->servtd)
        bind_servtd(w, td, plan->servtd);
    stray(w, td);
    seamcall(w, REGS(.rax = TDXSIM_TDH_MR_FINALIZE, .rcx = td->tdr));
    return td;
}

static void reclaim_pages(struct world *w, struct td *td)
{
    unsigned count = w->now.ledger_count < LEDGER_SIZE ? w->now.ledger_count : LEDGER_SIZE;
    unsigned first = below(w->dice, count);

    for (unsigned i = 0; i < count && is_live(w); i++) {
        uint64_t entry = w->now.ledger[(first + i) % count];

        if (entry % PAGE != (uint64_t)(td - w->now.tds))
            continue;
        seamcall(w, REGS(.rax = TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, .rcx = entry & ADDRESS_BITS));
        if (chance(w->dice, 5))
            exercise_pamt(w);
    }
    if (w->now.has_huge_page)
        seamcall(w, REGS(.rax = TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, .rcx = HUGE_PAGE));
    stray(w, td);
    seamcall(w, REGS(.rax = TDXSIM_TDH_PHYMEM_PAGE_RECLAIM, .rcx = td->tdr));
}

void tear_down(struct world *w, struct td *td)
{
    const struct tdxsim_regs flush_done = REGS(.rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = td->tdr);

    if (chance(w->dice, 20))
        seamcall(w, flush_done);
    for (struct vcpu *vcpu = td->vcpus; vcpu < td->vcpus + td->vcpu_count; vcpu++)
        vcpu_call(w, vcpu, REGS(.rax = TDXSIM_TDH_VP_FLUSH));
    seamcall(w, flush_done);
    on_each_package(w, td, REGS(.rax = TDXSIM_TDH_PHYMEM_CACHE_WB));
    stray(w, td);
    seamcall(w, REGS(.rax = TDXSIM_TDH_MNG_KEY_FREEID, .rcx = td->tdr));
    stray(w, td);
    reclaim_pages(w, td);
    stray(w, td);
    while (w->now.dynamic_pamt && chance(w->dice, 80))
        exercise_pamt(w);
    if (chance(w->dice, 50))
        seamcall(w, REGS(.rax = TDXSIM_TDH_MNG_CREATE, .rcx = td->tdr, .rdx = td->keyid));
}
