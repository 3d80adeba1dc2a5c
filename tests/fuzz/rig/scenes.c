#include "fuzz/rig/scenes.h"

#define EVERY_XFAM                                                                                 \
    (TDXSIM_XFAM_AVX | TDXSIM_XFAM_AVX512 | TDXSIM_XFAM_PT | TDXSIM_XFAM_PK | TDXSIM_XFAM_CET |    \
     TDXSIM_XFAM_ULI | TDXSIM_XFAM_LBR | TDXSIM_XFAM_AMX)

#define MMIO_ROOT_LEVEL 5U
#define MMIO_FUNCTION   (BIT(12) | 1)

const struct td_plan td_plans[TD_TYPES] = {
    [TD_PLAIN] = {.vcpus = 2, .large_pages = true},
    [TD_RICH] = {.attributes = TDXSIM_ATTR_PERFMON | TDXSIM_ATTR_PKS | TDXSIM_ATTR_SEPT_VE_DISABLE,
                 .xfam = EVERY_XFAM,
                 .config_flags = TDXSIM_CONFIG_GPAW | TDXSIM_CONFIG_FLEXIBLE_PENDING_VE |
                                 TDXSIM_CONFIG_NO_RBP_MOD,
                 .l2_vms = 1,
                 .vcpus = 1,
                 .every_feature = true},
    [TD_PARTITIONED] = {.xfam = TDXSIM_XFAM_AVX, .l2_vms = 2, .vcpus = 1, .large_pages = true},
    [TD_DEBUG] = {.attributes = TDXSIM_ATTR_DEBUG | TDXSIM_ATTR_PERFMON,
                  .xfam = EVERY_XFAM,
                  .l2_vms = 1,
                  .vcpus = 1,
                  .every_feature = true},
    [TD_COUNTED] = {.attributes = TDXSIM_ATTR_ICSSD, .l2_vms = 1, .vcpus = 1},
    [TD_EXTENDED] = {.config_flags = TDXSIM_CONFIG_TDX_CONNECT | TDXSIM_CONFIG_PAGE_RELEASE |
                                     TDXSIM_CONFIG_SEALING,
                     .l2_vms = 1,
                     .vcpus = 1,
                     .large_pages = true},
    [TD_MIGRATABLE] = {.attributes = TDXSIM_ATTR_MIGRATABLE, .vcpus = 1},
    [TD_MIGRATABLE_PARTITIONED] = {.attributes = TDXSIM_ATTR_MIGRATABLE | TDXSIM_ATTR_PKS,
                                   .xfam = EVERY_XFAM,
                                   .l2_vms = 1,
                                   .vcpus = 1,
                                   .every_feature = true},
    [TD_SERVICE] = {.vcpus = 1},
};

void scene_cold(struct rig *rig, unsigned variant)
{
    prepare_buffers(rig, 0);
    if (variant)
        start_module(rig);
}

void scene_created(struct rig *rig, unsigned variant)
{
    boot(rig, variant);
    create_td(rig, &td_plans[variant & VARIANT_TYPE]);
}

void scene_building(struct rig *rig, unsigned variant)
{
    const struct td_plan *plan = &td_plans[variant & VARIANT_TYPE];

    boot(rig, variant);
    create_vcpu(rig, build_td(rig, plan), plan);
    if (variant & WITH_NEIGHBOUR)
        start_td(rig, build_td(rig, &td_plans[TD_SERVICE]), &td_plans[TD_SERVICE]);
}

static void split_page(struct rig *rig, uint64_t tdr, unsigned l2_vms)
{
    struct tdxsim_regs demote = {
        .rax = TDXSIM_TDH_MEM_PAGE_DEMOTE, .rcx = GPA_LARGE | 1, .rdx = tdr};

    for (unsigned i = 0; i < 6; i++)
        demote.gpr[TDXSIM_OPERAND_R8 + i] = i <= l2_vms || i > 3 ? rig_new_page(rig) : UINT64_MAX;
    block_and_track(rig, tdr, demote.rcx);
    rig_must(rig, HOST_LP, demote);
}

/* Two pages of MMIO, of which the TD maps the first. */
static void add_mmio(struct rig *rig, uint64_t tdr)
{
    for (unsigned level = MMIO_ROOT_LEVEL; level > 0; level--)
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MMIO_MT_ADD, .rcx = MMIO_BASE | level,
                  .rdx = rig_new_page(rig));
    for (unsigned page = 0; page < 2; page++)
        MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MMIO_MT_SET, .rcx = MMIO_BASE + page * PAGE_BYTES,
                  .rdx = MMIO_FUNCTION);
    MUST_CALL(rig, HOST_LP, .rax = TDXSIM_TDH_MMIO_MAP, .rcx = GPA_FREE + PAGE_BYTES, .rdx = tdr,
              .r8 = MMIO_BASE);
    list_add(&rig->book.mmio, MMIO_BASE);
}

void scene_running(struct rig *rig, unsigned variant)
{
    const struct td_plan *plan = &td_plans[variant & VARIANT_TYPE];

    boot(rig, variant);
    uint64_t tdr = build_td(rig, plan);
    start_td(rig, tdr, plan);
    if (variant & WITH_SPLIT_PAGE)
        split_page(rig, tdr, plan->l2_vms);
    if (variant & WITH_GIANT)
        add_giant(rig, tdr, plan);
    if (plan->config_flags & TDXSIM_CONFIG_TDX_CONNECT)
        add_mmio(rig, tdr);
    if (variant & WITH_NEIGHBOUR)
        start_td(rig, build_td(rig, &td_plans[TD_DEBUG]), &td_plans[TD_DEBUG]);

    rig_enter(rig, 0, rig->book.tdvprs.items[0]);
    if (variant & IN_L2)
        enter_l2(rig, 0, 1);
}
