/* Both ends of a migration, in each of its phases. */
#include "stress/scene.h"

#define OK TDXSIM_TDX_SUCCESS

static uint64_t mbmd_of(const struct side *side, unsigned lane)
{
    return TDXSIM_MBMD_BUFFER(side->lanes[lane].mbmd, sizeof(struct tdxsim_mbmd));
}

/* An act on a GPA list of one page, in shared pages of its own. */
static void add_list(struct tour *tour, const char *name, uint64_t leaf, unsigned stream,
                     unsigned page)
{
    struct side *side = &tour->rig->from;
    struct host *host = &side->host;
    const uint64_t entry = TDXSIM_GPA_ENTRY(GPA(page), TDXSIM_GPA_OP_MIGRATE);
    const uint64_t list = host_page(host);
    const uint64_t buffers = host_page(host);
    const uint64_t buffer = host_page(host);
    const uint64_t format = leaf == TDXSIM_TDH_EXPORT_MEM ? TDXSIM_GPA_LIST_WITH_ATTRS : 0;

    assert_ok(host->sim, tdxsim_write(host->sim, 0, list, &entry, sizeof(entry)));
    assert_ok(host->sim, tdxsim_write(host->sim, 0, buffers, &buffer, sizeof(buffer)));
    tour_add(tour, name, NULL,
             *REGS(.rax = leaf, .rcx = TDXSIM_GPA_LIST(list, 1) | format, .rdx = side->td.tdr,
                   .r8 = mbmd_of(side, stream), .r9 = buffers, .r10 = stream,
                   .r11 = side->lanes[stream].mac_list[0], .r14 = side->lanes[stream].attr_list));
}

#define LIST(tour, leaf, stream, page) add_list(tour, #leaf, TDXSIM_##leaf, stream, page)

#define EXPORT(tour, leaf, target)                                                                 \
    tour_add(tour, #leaf, NULL, export_state_call(&(tour)->rig->from, TDXSIM_##leaf, target))

#define IMPORT(tour, leaf, target, bundle)                                                         \
    tour_add(tour, #leaf, NULL, import_state_call(&(tour)->rig->to, TDXSIM_##leaf, target, bundle))

static void show_start(struct tour *tour)
{
    struct side *from = &tour->rig->from;
    struct tdxsim_regs write = binding_call(&from->binding, TDXSIM_MD_TD_MIG_DEC_KEY);

    write.rax = TDXSIM_TDG_SERVTD_WR;
    MUST(&from->host, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = from->migtd.tdvpr[0]);
    MUST(&from->host, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = from->td.tdvpr[1]);
    tour_add(tour, "TDG_SERVTD_RD", &from->migtd,
             binding_call(&from->binding, TDXSIM_MD_TD_OP_STATE));
    tour_add(tour, "TDG_SERVTD_WR", &from->migtd, write);
    GUEST(tour, &from->migtd, TDG_MR_RTMR_EXTEND, .rcx = GPA(0));
    HOST(tour, TDH_SERVTD_BIND, .rcx = from->td.tdr, .rdx = from->migtd.tdr);
    HOST(tour, TDH_MIG_STREAM_CREATE, .rcx = host_page(&from->host), .rdx = from->td.tdr);
    EXPORT(tour, TDH_EXPORT_STATE_IMMUTABLE, from->td.tdr);
    HOST(tour, TDH_VP_ENTER, .rcx = from->td.tdvpr[1]);
    HOST(tour, TDH_MNG_VPFLUSHDONE, .rcx = from->td.tdr);
    tour_show(tour, "source before the export", &from->host);
}

static void show_live_export(struct tour *tour)
{
    struct side *from = &tour->rig->from;

    rig_block(tour->rig, 0, 2);
    GUEST(tour, &from->td, TDG_MEM_PAGE_ATTR_RD, .rcx = GPA(0));
    LIST(tour, TDH_EXPORT_MEM, 0, 0);
    LIST(tour, TDH_EXPORT_MEM, 0, 1);
    LIST(tour, TDH_EXPORT_MEM, 1, 0);
    HOST(tour, TDH_EXPORT_UNBLOCKW, .rcx = GPA(0), .rdx = from->td.tdr);
    LIST(tour, TDH_EXPORT_BLOCKW, 0, 0);
    HOST(tour, TDH_MEM_RANGE_BLOCK, .rcx = GPA(2), .rdx = from->td.tdr);
    HOST(tour, TDH_EXPORT_TRACK, .rcx = from->td.tdr, .r8 = mbmd_of(from, 2));
    HOST(tour, TDH_EXPORT_PAUSE, .rcx = from->td.tdr);
    HOST(tour, TDH_EXPORT_ABORT, .rcx = from->td.tdr);
    LIST(tour, TDH_EXPORT_RESTORE, 0, 0);
    tour_show(tour, "live export", &from->host);
}

static void show_memory_import(struct tour *tour)
{
    struct rig *rig = tour->rig;
    struct side *to = &rig->to;

    for (unsigned stream = 0; stream < 2; stream++) {
        struct bundle *bundle = list_pages(&rig->bundles[stream], TDXSIM_GPA_OP_MIGRATE, stream, 1);

        assert_from(rig, side_export_mem(&rig->from, stream, bundle), OK);
        offer_pages(to, stream, 1);
        tour_add(tour, "TDH_IMPORT_MEM", NULL, import_mem_call(to, stream, bundle));
    }
    HOST(tour, TDH_MEM_SEPT_RD, .rcx = GPA(0), .rdx = to->td.tdr);
    HOST(tour, TDH_PHYMEM_PAGE_RDMD, .rcx = to->lanes[0].new_pages[0]);
    HOST(tour, TDH_MEM_PAGE_REMOVE, .rcx = GPA(0), .rdx = to->td.tdr);
    HOST(tour, TDH_IMPORT_ABORT, .rcx = to->td.tdr, .r8 = mbmd_of(to, 2));
    tour_show(tour, "memory import", &to->host);
    for (unsigned stream = 0; stream < 2; stream++)
        assert_to(rig, side_import_mem(to, &rig->bundles[stream]), OK);
}

static void show_paused_export(struct tour *tour)
{
    struct side *from = &tour->rig->from;

    rig_pause(tour->rig);
    EXPORT(tour, TDH_EXPORT_STATE_TD, from->td.tdr);
    EXPORT(tour, TDH_EXPORT_STATE_VP, from->td.tdvpr[0]);
    EXPORT(tour, TDH_EXPORT_STATE_VP, from->td.tdvpr[1]);
    LIST(tour, TDH_EXPORT_MEM, 0, 2);
    HOST(tour, TDH_VP_FLUSH, .rcx = from->td.tdvpr[0]);
    HOST(tour, TDH_EXPORT_TRACK, .rcx = from->td.tdr, .r8 = mbmd_of(from, 2),
         .r10 = TDXSIM_MIG_IN_ORDER_DONE);
    tour_show(tour, "paused export", &from->host);
}

/* Shows the import of a state bundle that has been added, and then carries it out. */
static void show_import(struct tour *tour, const char *name, struct act *import)
{
    struct side *to = &tour->rig->to;
    struct tdxsim_regs regs = import->regs;

    HOST(tour, TDH_MNG_RD, .rcx = to->td.tdr, .rdx = TDXSIM_MD_TD_OP_STATE);
    HOST(tour, TDH_IMPORT_ABORT, .rcx = to->td.tdr, .r8 = mbmd_of(to, 2));
    tour_show(tour, name, &to->host);
    host_must(&to->host, &regs, __FILE__, __LINE__);
}

static struct bundle *export_state(struct rig *rig, uint64_t leaf, uint64_t target)
{
    assert_from(rig, side_export_state(&rig->from, leaf, target, &rig->own), OK);
    return &rig->own;
}

static void show_state_import(struct tour *tour)
{
    struct rig *rig = tour->rig;
    const struct raw_td *source = &rig->from.td;
    const struct bundle *state = export_state(rig, TDXSIM_TDH_EXPORT_STATE_TD, source->tdr);

    show_import(tour, "TD state import", IMPORT(tour, TDH_IMPORT_STATE_TD, rig->to.td.tdr, state));
    for (unsigned i = 0; i < source->vcpus; i++) {
        const uint64_t tdvpr = raw_td_add_vcpu(&rig->to.td);

        state = export_state(rig, TDXSIM_TDH_EXPORT_STATE_VP, source->tdvpr[i]);
        if (i == 0)
            show_import(tour, "VCPU state import", IMPORT(tour, TDH_IMPORT_STATE_VP, tdvpr, state));
        else
            assert_to(rig, side_import_state(&rig->to, TDXSIM_TDH_IMPORT_STATE_VP, tdvpr, state),
                      OK);
    }
}

static void show_end(struct tour *tour)
{
    struct rig *rig = tour->rig;
    struct side *to = &rig->to;
    struct tdxsim *sim = to->host.sim;

    assert_from(
        rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, TDXSIM_MIG_IN_ORDER_DONE, &rig->own),
        OK);
    assert_ok(sim, tdxsim_write(sim, 0, to->lanes[0].mbmd, &rig->own.mbmd, sizeof(rig->own.mbmd)));
    show_import(tour, "start token",
                HOST(tour, TDH_IMPORT_TRACK, .rcx = to->td.tdr, .r8 = mbmd_of(to, 0)));

    offer_pages(to, 0, 1);
    tour_add(tour, "TDH_IMPORT_MEM", NULL, import_mem_call(to, 0, rig_export(rig, 0, 2, 1)));
    HOST(tour, TDH_MEM_SEPT_RD, .rcx = GPA(2), .rdx = to->td.tdr);
    HOST(tour, TDH_IMPORT_COMMIT, .rcx = to->td.tdr);
    HOST(tour, TDH_IMPORT_END, .rcx = to->td.tdr);
    HOST(tour, TDH_VP_ENTER, .rcx = to->td.tdvpr[0]);
    tour_show(tour, "out-of-order import", &to->host);
}

void tour_migration(struct tour *tour)
{
    struct rig *rig = tour->rig;

    show_start(tour);

    const struct bundle *state =
        export_state(rig, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, rig->from.td.tdr);

    show_import(tour, "immutable state import",
                IMPORT(tour, TDH_IMPORT_STATE_IMMUTABLE, rig->to.td.tdr, state));
    raw_td_add_tables(&rig->to.td, true);
    show_live_export(tour);
    show_memory_import(tour);
    show_paused_export(tour);
    show_state_import(tour);
    show_end(tour);
}
