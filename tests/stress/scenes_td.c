/* A debuggable TD with an L2 VM, from its creation to its teardown. */
#include "stress/scene.h"

#define SMALL_PAGES 512U
#define LARGE_GPA   GPA(SMALL_PAGES)
#define LEVEL_2M    1U
#define L2_READS    TDXSIM_ALIAS(1, TDXSIM_ALIAS_VALID | TDXSIM_ALIAS_R)
#define L2_ALL      TDXSIM_ALIAS(1, TDXSIM_ALIAS_ALL)
#define IN_L2(id)   ((id) | UINT64_C(0x24) << 56)
#define L2_VM       (UINT64_C(1) << 52)

#define RFLAGS_AT_RESET 2U

/* The TD's pages. */
enum {
    BUFFER_PAGE,
    MAPPED_PAGE,
    L2_STATE_PAGE,
    L2_APIC_PAGE,
    BUILT_PAGES,
    SPARE_PAGE = BUILT_PAGES,
};

static void show_creation(struct tour *tour, struct host *host)
{
    const uint64_t tdr = host_page(host);

    HOST(tour, TDH_MNG_CREATE, .rcx = tdr, .rdx = host->next_keyid);
    HOST(tour, TDH_MNG_CREATE, .rcx = host_page(host), .rdx = host->next_keyid);
    HOST(tour, TDH_MNG_KEY_CONFIG, .rcx = tdr);
    HOST(tour, TDH_PHYMEM_PAGE_WBINVD, .rcx = tdr);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = tdr);
    HOST(tour, TDH_PHYMEM_CACHE_WB, .rcx = 0);
    HOST(tour, TDH_SYS_TDMR_INIT, .rcx = 0);
    HOST(tour, TDH_SYS_KEY_CONFIG, .rcx = 0);
    HOST(tour, TDH_SYS_LP_INIT, .rcx = 0);
    HOST(tour, TDH_SYS_INIT, .rcx = 0);
    HOST(tour, TDH_SYS_CONFIG, .rcx = 0);
    HOST(tour, TDH_SYS_UPDATE, .rcx = 0);
    tour_show(tour, "no TD", host);
}

static void show_empty(struct tour *tour, const struct raw_td *td)
{
    struct host *host = td->host;
    const uint64_t page = host_page(host);
    const uint64_t shared = host_page(host);
    const struct tdxsim_td_params params = {
        .xfam = TDXSIM_XFAM_X87 | TDXSIM_XFAM_SSE,
        .max_vcpus = 1,
        .eptp_controls = TDXSIM_EPTP_WB | TDXSIM_EPTP_4_LEVEL,
        .tsc_frequency = 100,
    };

    assert_ok(host->sim, tdxsim_write(host->sim, 0, shared, &params, sizeof(params)));
    HOST(tour, TDH_MNG_ADDCX, .rcx = page, .rdx = td->tdr);
    HOST(tour, TDH_MIG_STREAM_CREATE, .rcx = page, .rdx = td->tdr);
    HOST(tour, TDH_SERVTD_PREBIND, .rcx = td->tdr, .rdx = shared);
    HOST(tour, TDH_SERVTD_BIND, .rcx = td->tdr, .rdx = tour->rig->from.migtd.tdr);
    HOST(tour, TDH_MNG_INIT, .rcx = td->tdr, .rdx = shared);
    HOST(tour, TDH_PHYMEM_PAGE_WBINVD, .rcx = page);
    HOST(tour, TDH_MNG_VPFLUSHDONE, .rcx = td->tdr);
    tour_show(tour, "empty TD", host);
}

static void show_build(struct tour *tour, struct raw_td *td)
{
    struct host *host = td->host;
    const uint64_t page = host_page(host);
    struct raw_td more = {.host = host, .tdr = td->tdr, .l2_vms = td->l2_vms};
    const uint64_t tdvpr = raw_td_add_vcpu(&more);

    HOST(tour, TDH_VP_CREATE, .rcx = page, .rdx = td->tdr);
    HOST(tour, TDH_VP_ADDCX, .rcx = page, .rdx = tdvpr);
    HOST(tour, TDH_VP_INIT, .rcx = tdvpr);
    HOST(tour, TDH_VP_INIT, .rcx = tdvpr, .r8 = 7)->regs.rax |= LEAF_VERSION_1;
    HOST(tour, TDH_MEM_PAGE_ADD, .rcx = GPA(SPARE_PAGE), .rdx = td->tdr, .r8 = page,
         .r9 = host_page(host));
    HOST(tour, TDH_MEM_SEPT_ADD, .rcx = LARGE_GPA | LEVEL_2M, .rdx = td->tdr, .r8 = page);
    HOST(tour, TDH_MR_EXTEND, .rcx = GPA(MAPPED_PAGE), .rdx = td->tdr);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = tdvpr);
    HOST(tour, TDH_MR_FINALIZE, .rcx = td->tdr);
    tour_show(tour, "TD being built", host);
}

static void must_call(const struct raw_td *td, struct tdxsim_regs *regs)
{
    assert_status(td->host->sim, guest_call(td, regs).rax, TDXSIM_TDX_SUCCESS);
}

static void give_alias(const struct raw_td *td, uint64_t mapping)
{
    must_call(td, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR, .rcx = mapping, .rdx = L2_READS,
                       .r8 = L2_ALL));
}

static void show_running(struct tour *tour, const struct raw_td *td)
{
    const uint64_t gpa = GPA(MAPPED_PAGE);

    must_call(td, REGS(.rax = TDXSIM_TDG_VP_WR, .rdx = IN_L2(TDXSIM_MD_VP_VMCS_VIRTUAL_APIC_ADDR),
                       .r8 = GPA(L2_APIC_PAGE), .r9 = UINT64_MAX));
    assert_true(guest_fill(td, L2_APIC_PAGE, 0) && guest_fill(td, L2_STATE_PAGE, 0));
    MUST(td->host, .rax = TDXSIM_TDH_MEM_WR, .rdx = td->tdr, .r8 = RFLAGS_AT_RESET,
         .rcx = GPA(L2_STATE_PAGE) + offsetof(struct tdxsim_l2_state, rflags));
    give_alias(td, gpa);
    GUEST(tour, td, TDG_MEM_PAGE_ATTR_RD, .rcx = gpa);
    GUEST(tour, td, TDG_MEM_PAGE_ATTR_WR, .rcx = gpa, .rdx = L2_READS, .r8 = L2_ALL);
    GUEST(tour, td, TDG_MR_RTMR_EXTEND, .rcx = GPA(BUFFER_PAGE));
    GUEST(tour, td, TDG_MR_REPORT, .rcx = GPA(BUFFER_PAGE), .rdx = gpa);
    GUEST(tour, td, TDG_VM_WR, .rdx = TDXSIM_MD_TD_NOTIFY_ENABLES, .r8 = 1, .r9 = 1);
    GUEST(tour, td, TDG_VP_VMCALL, .rcx = 0x1fc00);
    GUEST(tour, td, TDG_VP_ENTER, .rcx = L2_VM, .rdx = GPA(L2_STATE_PAGE));
    HOST(tour, TDH_VP_ENTER, .rcx = td->tdvpr[0]);
    HOST(tour, TDH_VP_ENTER, .rcx = td->tdvpr[1]);
    HOST(tour, TDH_VP_RD, .rcx = td->tdvpr[0], .rdx = TDXSIM_MD_VP_PEND_NMI);
    HOST(tour, TDH_VP_WR, .rcx = td->tdvpr[1], .rdx = TDXSIM_MD_VP_PEND_NMI, .r9 = 1);
    HOST(tour, TDH_MNG_RD, .rcx = td->tdr, .rdx = TDXSIM_MD_TD_OP_STATE);
    HOST(tour, TDH_MNG_WR, .rcx = td->tdr, .rdx = TDXSIM_MD_TD_NOTIFY_ENABLES, .r9 = 1);
    HOST(tour, TDH_MEM_RD, .rcx = gpa, .rdx = td->tdr);
    HOST(tour, TDH_MEM_WR, .rcx = gpa, .rdx = td->tdr);
    HOST(tour, TDH_MEM_SEPT_RD, .rcx = gpa, .rdx = td->tdr | 1);
    HOST(tour, TDH_MEM_RANGE_BLOCK, .rcx = gpa, .rdx = td->tdr);
    HOST(tour, TDH_MEM_TRACK, .rcx = td->tdr);
    HOST(tour, TDH_VP_FLUSH, .rcx = td->tdvpr[0]);
    HOST(tour, TDH_PHYMEM_PAGE_RECLAIM, .rcx = td->tdvpr[0]);
    HOST(tour, TDH_MNG_VPFLUSHDONE, .rcx = td->tdr);
    tour_show(tour, "running TD", td->host);
}

/* The acts that compete for any entry, after those that suit its state. */
static void show_entry(struct tour *tour, const char *name, const struct raw_td *td,
                       uint64_t mapping)
{
    GUEST(tour, td, TDG_MEM_PAGE_ACCEPT, .rcx = mapping);
    HOST(tour, TDH_MEM_SEPT_RD, .rcx = mapping, .rdx = td->tdr);
    HOST(tour, TDH_MEM_RANGE_UNBLOCK, .rcx = mapping, .rdx = td->tdr);
    HOST(tour, TDH_MEM_RANGE_BLOCK, .rcx = mapping, .rdx = td->tdr);
    tour_show(tour, name, td->host);
}

static void block(const struct raw_td *td, uint64_t mapping)
{
    MUST(td->host, .rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = mapping, .rdx = td->tdr);
    MUST(td->host, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = td->tdr);
}

static void show_small_page(struct tour *tour, const struct raw_td *td)
{
    const uint64_t gpa = GPA(SPARE_PAGE);
    const uint64_t page = host_page(td->host);
    const uint64_t other = host_page(td->host);

    HOST(tour, TDH_MEM_PAGE_AUG, .rcx = gpa, .rdx = td->tdr, .r8 = page);
    HOST(tour, TDH_MEM_PAGE_AUG, .rcx = gpa + PAGE, .rdx = td->tdr, .r8 = page);
    show_entry(tour, "free entry", td, gpa);

    MUST(td->host, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = gpa, .rdx = td->tdr, .r8 = page);
    give_alias(td, gpa);
    show_entry(tour, "pending page", td, gpa);

    block(td, gpa);
    HOST(tour, TDH_MEM_PAGE_RELOCATE, .rcx = gpa, .rdx = td->tdr, .r8 = other);
    HOST(tour, TDH_MEM_PAGE_REMOVE, .rcx = gpa, .rdx = td->tdr);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = page);
    HOST(tour, TDH_PHYMEM_PAGE_WBINVD, .rcx = other);
    show_entry(tour, "blocked page", td, gpa);
}

/* TDH.MEM.SEPT.ADD or TDH.MEM.PAGE.DEMOTE, with fresh pages. */
static struct tdxsim_regs with_tables(struct act *act, struct host *host)
{
    act->regs.r8 = host_page(host);
    act->regs.r9 = host_page(host);
    act->regs.r10 = act->regs.r11 = UINT64_MAX;
    if (host->dynamic_pamt) {
        act->regs.r12 = host_page(host);
        act->regs.r13 = host_page(host);
    }
    return act->regs;
}

static void show_large_page(struct tour *tour, const struct raw_td *td)
{
    const uint64_t mapping = LARGE_GPA | LEVEL_2M;
    const uint64_t next = GPA(2 * SMALL_PAGES) | LEVEL_2M;
    struct host *host = td->host;
    const uint64_t range = host_bare_range(host);
    struct act *add = HOST(tour, TDH_MEM_SEPT_ADD, .rcx = mapping, .rdx = td->tdr);

    add->regs.rax |= LEAF_VERSION_1;
    struct tdxsim_regs table = with_tables(add, host);

    HOST(tour, TDH_MEM_PAGE_AUG, .rcx = mapping, .rdx = td->tdr, .r8 = range);
    HOST(tour, TDH_PHYMEM_PAGE_WBINVD, .rcx = range + PAGE);
    HOST(tour, TDH_PHYMEM_PAMT_ADD, .rcx = range | LEVEL_2M, .rdx = table.r8, .r8 = table.r9);
    HOST(tour, TDH_PHYMEM_PAMT_REMOVE, .rcx = range | LEVEL_2M);
    show_entry(tour, "free large entry", td, mapping);

    MUST(host, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = mapping, .rdx = td->tdr, .r8 = range);
    give_alias(td, mapping);
    block(td, mapping);
    struct tdxsim_regs demote =
        with_tables(HOST(tour, TDH_MEM_PAGE_DEMOTE, .rcx = mapping, .rdx = td->tdr), host);

    HOST(tour, TDH_MEM_PAGE_REMOVE, .rcx = mapping, .rdx = td->tdr);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = range + PAGE);
    HOST(tour, TDH_PHYMEM_PAGE_WBINVD, .rcx = demote.r9);
    show_entry(tour, "blocked large page", td, mapping);

    HOST(tour, TDH_MEM_PAGE_PROMOTE, .rcx = mapping, .rdx = td->tdr);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = range + PAGE);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = demote.r8);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = demote.r9);
    host_must(host, &demote, __FILE__, __LINE__);
    block(td, mapping);
    show_entry(tour, "blocked table", td, mapping);

    table.rcx = next;
    HOST(tour, TDH_MEM_SEPT_REMOVE, .rcx = next, .rdx = td->tdr);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = table.r8);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = table.r9);
    host_must(host, &table, __FILE__, __LINE__);
    block(td, next);
    show_entry(tour, "blocked empty table", td, next);
}

/* After enough faults at one instruction, TDH.VP.ENTER needs the Secure EPT lock. */
static void show_suspicion(struct tour *tour, const struct raw_td *td)
{
    const unsigned page = SPARE_PAGE + 1;
    struct tdxsim *sim = td->host->sim;
    struct tdxsim_regs regs;

    do
        regs = *REGS(.rax = TDXSIM_TDH_VP_ENTER, .rcx = td->tdvpr[0]);
    while (tdxsim_seamcall(sim, 0, &regs) == TDXSIM_ENTERED &&
           tdxsim_step(sim, 0,
                       &TDXSIM_INSN(.op = TDXSIM_OP_FETCH, .address = GPA(page), .count = 1),
                       &regs) == TDXSIM_EXITED);
    HOST(tour, TDH_VP_ENTER, .rcx = td->tdvpr[0]);
    HOST(tour, TDH_MEM_TRACK, .rcx = td->tdr);
    show_entry(tour, "suspected zero-stepping", td, GPA(MAPPED_PAGE));
}

static void show_teardown(struct tour *tour, const struct raw_td *td)
{
    struct host *host = td->host;
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    MUST(host, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = td->tdvpr[0]);
    MUST(host, .rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = td->tdr);
    assert_ok(host->sim, tdxsim_platform_info(host->sim, &info));
    for (unsigned lp = 0; lp < info.lp_count; lp++)
        SEAMCALL(host->sim, lp, .rax = TDXSIM_TDH_PHYMEM_CACHE_WB);
    HOST(tour, TDH_PHYMEM_CACHE_WB, .rcx = 0);
    HOST(tour, TDH_MNG_KEY_FREEID, .rcx = td->tdr);
    HOST(tour, TDH_MNG_CREATE, .rcx = host_page(host), .rdx = host->next_keyid);
    HOST(tour, TDH_PHYMEM_PAGE_RECLAIM, .rcx = td->tdvpr[0]);
    HOST(tour, TDH_PHYMEM_PAGE_RECLAIM, .rcx = td->tdvpr[1]);
    HOST(tour, TDH_PHYMEM_PAGE_RECLAIM, .rcx = td->tdr);
    tour_show(tour, "TD being torn down", host);
}

void tour_td(struct tour *tour)
{
    struct host *host = &tour->rig->from.host;

    show_creation(tour, host);

    struct raw_td td = raw_td_create(host, 1);

    show_empty(tour, &td);
    raw_td_build(&td, TDXSIM_ATTR_DEBUG, 2, BUILT_PAGES);
    show_build(tour, &td);
    raw_td_finalize(&td);
    MUST(host, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = td.tdvpr[1]);
    show_running(tour, &td);
    show_small_page(tour, &td);
    show_large_page(tour, &td);
    show_suspicion(tour, &td);
    show_teardown(tour, &td);
}
