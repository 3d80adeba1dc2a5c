#include "fuzz/rig/migration.h"

#include <stdlib.h>

#define STREAMS          3U /* The backward one, and two. */
#define MBMD_BUFFER_SIZE 128U

#define MIGRATE(gpa) TDXSIM_GPA_ENTRY(gpa, TDXSIM_GPA_OP_MIGRATE)

static struct binding bind(struct rig *rig, uint64_t tdr, uint64_t service)
{
    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_SERVTD_BIND, .rcx = tdr, .rdx = service);
    for (unsigned i = 0; i < STREAMS; i++)
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MIG_STREAM_CREATE, .rcx = rig_new_page(rig),
                  .rdx = tdr);
    return rig->book.bindings[rig->book.binding_count - 1];
}

static uint64_t serve(struct rig *rig, uint64_t leaf, struct binding to, uint64_t field,
                      uint64_t value)
{
    return GUEST_CALL(rig, 0, .rax = leaf, .rcx = to.handle, .rdx = field, .r8 = value,
                      .r9 = UINT64_MAX, .r10 = to.uuid[0], .r11 = to.uuid[1], .r12 = to.uuid[2],
                      .r13 = to.uuid[3])
        .r8;
}

static void pass_key(struct rig *rig, struct binding from, struct binding to, uint64_t key[4])
{
    for (unsigned i = 0; i < 4; i++) {
        key[i] = serve(rig, TDXSIM_TDG_SERVTD_RD, from, TDXSIM_MD_TD_MIG_ENC_KEY + i, 0);
        serve(rig, TDXSIM_TDG_SERVTD_WR, to, TDXSIM_MD_TD_MIG_DEC_KEY + i, key[i]);
    }
    serve(rig, TDXSIM_TDG_SERVTD_WR, to, TDXSIM_MD_TD_MIG_VERSION, TDXSIM_MIG_VERSION);
}

void migration_prepare(struct rig *rig, unsigned variant, struct migration *migration)
{
    const struct td_plan *plan = &td_plans[variant & VARIANT_TYPE];
    uint64_t backward_key[4];

    *migration = (struct migration){.plan = plan};
    boot(rig, variant);
    migration->service = build_td(rig, &td_plans[TD_SERVICE]);
    start_td(rig, migration->service, &td_plans[TD_SERVICE]);

    migration->source = build_td(rig, plan);
    migration->source_vcpu = rig->book.tdvprs.items[1];
    struct binding source = bind(rig, migration->source, migration->service);
    start_td(rig, migration->source, plan);

    migration->target = create_td(rig, plan);
    struct binding target = bind(rig, migration->target, migration->service);

    rig_enter(rig, 0, rig->book.tdvprs.items[0]);
    pass_key(rig, source, target, migration->key);
    pass_key(rig, target, source, backward_key);
    rig_kick(rig, 0);
}

static struct tdxsim_regs export_regs(struct rig *rig, uint64_t leaf, uint64_t source)
{
    for (unsigned i = 0; i < DATA_BUFFERS; i++)
        rig_store(rig, buffer_hpa(BUFFER_PAGE_LIST) + i * sizeof(uint64_t),
                  buffer_hpa(BUFFER_DATA + i));
    return (struct tdxsim_regs){
        .rax = leaf,
        .rcx = source,
        .r8 = TDXSIM_MBMD_BUFFER(buffer_hpa(BUFFER_MBMD), MBMD_BUFFER_SIZE),
        .r9 = TDXSIM_PAGE_LIST(buffer_hpa(BUFFER_PAGE_LIST), DATA_BUFFERS),
    };
}

static void export_state(struct rig *rig, uint64_t leaf, uint64_t source, struct bundle *bundle)
{
    unsigned lp = leaf == TDXSIM_TDH_EXPORT_STATE_VP ? rig_home(rig, source) : HOST_LP;

    bundle->leaf = leaf + (TDXSIM_TDH_IMPORT_STATE_TD - TDXSIM_TDH_EXPORT_STATE_TD);
    bundle->count = rig_must(rig, lp, export_regs(rig, leaf, source)).rdx;
}

static void export_token(struct rig *rig, uint64_t source, uint64_t flags, struct bundle *bundle)
{
    struct tdxsim_regs regs = export_regs(rig, TDXSIM_TDH_EXPORT_TRACK, source);

    regs.r10 = flags;
    rig_must(rig, HOST_LP, regs);
    bundle->leaf = TDXSIM_TDH_IMPORT_TRACK;
}

static uint64_t list_gpas(struct rig *rig, const uint64_t *entries, unsigned count)
{
    rig_write(rig, buffer_hpa(BUFFER_GPA_LIST), entries, count * sizeof(*entries));
    rig->book.gpa_count = count;
    return TDXSIM_GPA_LIST(buffer_hpa(BUFFER_GPA_LIST), count);
}

static void export_pages(struct rig *rig, const struct migration *migration,
                         const uint64_t *entries, unsigned count, struct bundle *bundle)
{
    struct tdxsim_regs regs = export_regs(rig, TDXSIM_TDH_EXPORT_MEM, 0);

    bundle->leaf = TDXSIM_TDH_IMPORT_MEM;
    bundle->count = count;
    bundle->has_attributes = migration->plan->l2_vms;
    regs.rcx = list_gpas(rig, entries, count) | bundle->has_attributes;
    regs.rdx = migration->source;
    regs.r9 = buffer_hpa(BUFFER_PAGE_LIST);
    regs.r11 = buffer_hpa(BUFFER_MACS);
    regs.r14 = buffer_hpa(BUFFER_ATTRIBUTES);
    rig_must(rig, HOST_LP, regs);
}

void migration_export(struct rig *rig, const struct migration *migration, enum migration_step step,
                      struct bundle *bundle)
{
    static const uint64_t first[] = {MIGRATE(GPA_SCRATCH), MIGRATE(GPA_SECRET),
                                     MIGRATE(GPA_L2_STATE), MIGRATE(GPA_PENDING)};
    static const uint64_t dirty[] = {MIGRATE(GPA_SECRET),
                                     TDXSIM_GPA_ENTRY(GPA_SCRATCH, TDXSIM_GPA_OP_CANCEL)};
    static const uint64_t late[] = {MIGRATE(GPA_SCRATCH), MIGRATE(GPA_L2_APIC)};
    const uint64_t tdr = migration->source;

    bundle->count = 0;
    switch (step) {
    case STEP_IMMUTABLE:
        export_state(rig, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, tdr, bundle);
        break;
    case STEP_FIRST_PAGES:
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_EXPORT_BLOCKW,
                  .rcx = list_gpas(rig, first, COUNT_OF(first)), .rdx = tdr);
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = tdr);
        export_pages(rig, migration, first, COUNT_OF(first), bundle);
        break;
    case STEP_EPOCH:
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_EXPORT_UNBLOCKW, .rcx = GPA_SECRET, .rdx = tdr);
        export_token(rig, tdr, 0, bundle);
        break;
    case STEP_DIRTY_PAGES:
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_EXPORT_PAUSE, .rcx = tdr);
        export_pages(rig, migration, dirty, COUNT_OF(dirty), bundle);
        break;
    case STEP_TD_STATE:
        export_state(rig, TDXSIM_TDH_EXPORT_STATE_TD, tdr, bundle);
        break;
    case STEP_VCPU_STATE:
        export_state(rig, TDXSIM_TDH_EXPORT_STATE_VP, migration->source_vcpu, bundle);
        break;
    case STEP_START_TOKEN:
        export_token(rig, tdr, TDXSIM_MIG_IN_ORDER_DONE, bundle);
        break;
    default:
        export_pages(rig, migration, late, COUNT_OF(late), bundle);
    }
    bundle_fetch(rig, bundle);
}

void migration_make_room(struct rig *rig, struct migration *migration, enum migration_step step)
{
    rig->lenient = true;
    if (step == STEP_FIRST_PAGES)
        add_tables(rig, migration->target, migration->plan);
    if (step == STEP_VCPU_STATE && !migration->target_vcpu)
        migration->target_vcpu = create_vcpu(rig, migration->target, migration->plan);
    rig->lenient = false;
}

uint64_t migration_recipient(const struct migration *migration, const struct bundle *bundle)
{
    return bundle->leaf == TDXSIM_TDH_IMPORT_STATE_VP ? migration->target_vcpu : migration->target;
}

void scene_migrating(struct rig *rig, unsigned variant)
{
    const unsigned steps = field_get(variant, VARIANT_STEP);
    struct bundle *bundle = calloc(1, sizeof(*bundle));
    struct migration migration;

    REQUIRE(bundle, "out of memory");
    migration_prepare(rig, variant, &migration);
    for (enum migration_step step = 0; steps && step <= steps; step++) {
        migration_export(rig, &migration, step, bundle);
        migration_make_room(rig, &migration, step);

        uint64_t recipient = migration_recipient(&migration, bundle);
        if (step < steps)
            rig_must(rig, rig_home(rig, recipient), bundle_stage(rig, bundle, recipient, false));
    }
    free(bundle);
}
