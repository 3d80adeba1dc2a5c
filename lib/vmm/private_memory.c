/* A running TD's private memory. Every L2 VM's Secure EPT gets a table wherever L1's has one. */
#include <inttypes.h>

#include "vmm/td.h"

#define LARGE_BYTES (2 * MIB)

/* Pages for one table of each VM, in R8 to R11 as TDH.MEM.SEPT.ADD and PAGE.DEMOTE take them. */
static enum tdxsim_result table_pages(struct tdxsim_td *td, struct tdxsim_regs *regs)
{
    uint64_t *const pages[] = {&regs->r8, &regs->r9, &regs->r10, &regs->r11};

    for (unsigned vm = 0; vm < COUNT_OF(pages); vm++) {
        *pages[vm] = NULL_HPA;
        if (vm <= td->l2_vms)
            PASS(vmm_td_alloc(td, &td->given, PAGE_BYTES, pages[vm]));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result add_table(struct tdxsim_td *td, struct slot *slot, uint64_t gpa,
                                    unsigned level)
{
    struct tdxsim_regs regs = {
        .rax = TDXSIM_TDH_MEM_SEPT_ADD | LEAF_VERSION(td->l2_vms != 0),
        .rcx = align_down(gpa, level_bytes(level)) | level,
        .rdx = td->tdr | 1, /* A table that a raw call has added will do. */
    };

    PASS(table_pages(td, &regs));

    uint64_t table = regs.r8;
    PASS(tdxsim_vmm_call(td->vmm, TDXSIM_ANY_LP, &regs));
    return slot_make_table(slot, table) ? TDXSIM_OK : sim_out_of_memory(td->vmm->sim);
}

enum tdxsim_result vmm_td_private_slot(struct tdxsim_td *td, uint64_t gpa, unsigned level,
                                       struct slot **slot)
{
    for (;;) {
        unsigned reached = level;

        *slot = mirror_find(&td->private_ept, gpa, &reached);
        if (reached == level)
            return TDXSIM_OK;
        if ((*slot)->hpa)
            return sim_fail(td->vmm->sim, TDXSIM_E_STATE,
                            "GPA 0x%" PRIx64 " is part of a large page", gpa);
        PASS(add_table(td, *slot, gpa, reached));
    }
}

static enum tdxsim_result augment(struct tdxsim_td *td, uint64_t gpa, unsigned level)
{
    struct slot *slot;
    uint64_t page;

    PASS(vmm_td_private_slot(td, gpa, level, &slot));
    PASS(vmm_td_alloc(td, &td->given, level_bytes(level), &page));
    PASS(VMM_CALL(td->vmm, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = gpa | level, .rdx = td->tdr,
                  .r8 = page));
    slot->hpa = page;
    return TDXSIM_OK;
}

enum tdxsim_result vmm_td_map_private(struct tdxsim_td *td, uint64_t gpa, uint64_t end)
{
    while (gpa < end) {
        unsigned level = 0;

        if (!slot_in_use(mirror_find(&td->private_ept, gpa, &level))) {
            level = level > 0 && is_aligned(gpa, LARGE_BYTES) && end - gpa >= LARGE_BYTES;
            PASS(augment(td, gpa, level));
        }
        gpa = align_up(gpa + 1, level_bytes(level));
    }
    return TDXSIM_OK;
}

enum tdxsim_result vmm_td_shootdown(struct tdxsim_td *td)
{
    struct tdxsim_vmm *vmm = td->vmm;

    /* A new epoch cannot start while a VCPU runs in the one before last: the second call waits. */
    for (unsigned round = 0; round < 2; round++) {
        struct tdxsim_regs track = {.rax = TDXSIM_TDH_MEM_TRACK, .rcx = td->tdr};

        PASS(vmm_expect(vmm, tdxsim_seamcall(vmm->sim, TDXSIM_ANY_LP, &track), "TDH.MEM.TRACK"));
        if (track.rax == TDXSIM_TDX_SUCCESS)
            continue;
        for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++) {
            struct tdxsim_lp_info info = {.size = sizeof(info)};

            PASS(tdxsim_lp_info(vmm->sim, lp, &info));
            if (info.in_guest)
                PASS(tdxsim_send_ipi(vmm->sim, lp, TDXSIM_IPI_FIXED, KICK_VECTOR));
        }
        PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = td->tdr));
    }
    return TDXSIM_OK;
}

/* Blocks an entry and waits for the TLBs. It may be blocked already, by an attempt that failed. */
static enum tdxsim_result block(struct tdxsim_td *td, uint64_t gpa_and_level)
{
    struct tdxsim_regs regs = {
        .rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = gpa_and_level, .rdx = td->tdr};

    PASS(vmm_try(td->vmm, TDXSIM_ANY_LP, &regs));
    switch (TDXSIM_STATUS_CODE(regs.rax)) {
    case TDXSIM_TDX_SUCCESS:
    case TDXSIM_TDX_GPA_RANGE_ALREADY_BLOCKED:
        return vmm_td_shootdown(td);
    default:
        return vmm_failed(td->vmm, TDXSIM_TDH_MEM_RANGE_BLOCK, regs.rax);
    }
}

enum tdxsim_result vmm_td_split(struct tdxsim_td *td, uint64_t gpa)
{
    struct tdxsim_regs regs = {
        .rax = TDXSIM_TDH_MEM_PAGE_DEMOTE, .rcx = align_down(gpa, LARGE_BYTES) | 1, .rdx = td->tdr};
    unsigned level = 0;
    struct slot *slot = mirror_find(&td->private_ept, gpa, &level);
    uint64_t large = slot->hpa;

    if (level != 1 || !large)
        return TDXSIM_OK;
    PASS(table_pages(td, &regs));
    PASS(block(td, regs.rcx));

    uint64_t table = regs.r8;
    PASS(tdxsim_vmm_call(td->vmm, TDXSIM_ANY_LP, &regs));
    if (!slot_make_table(slot, table))
        return sim_out_of_memory(td->vmm->sim);
    for (unsigned i = 0; i < MIRROR_SLOTS; i++)
        slot->child[i].hpa = large + i * PAGE_BYTES;
    return TDXSIM_OK;
}

enum tdxsim_result vmm_td_drop_page(struct tdxsim_td *td, struct slot *slot, unsigned level)
{
    uint64_t page = slot->hpa;

    *slot = (struct slot){0};
    for (uint64_t at = page; at < page + level_bytes(level); at += PAGE_BYTES)
        PASS(VMM_CALL(td->vmm, .rax = TDXSIM_TDH_PHYMEM_PAGE_WBINVD,
                      .rcx = vmm_with_keyid(td->vmm, at, td->keyid)));
    return vmm_td_release(td, &td->given, page, level_bytes(level));
}

enum tdxsim_result vmm_td_remove_page(struct tdxsim_td *td, struct slot *slot, uint64_t gpa,
                                      unsigned level)
{
    PASS(block(td, gpa | level));
    PASS(VMM_CALL(td->vmm, .rax = TDXSIM_TDH_MEM_PAGE_REMOVE, .rcx = gpa | level, .rdx = td->tdr));
    return vmm_td_drop_page(td, slot, level);
}

enum tdxsim_result vmm_td_unmap_private(struct tdxsim_td *td, uint64_t gpa, uint64_t end)
{
    PASS(vmm_migration_withdraw(td, gpa, end));
    while (gpa < end) {
        unsigned level = 0;
        struct slot *slot = mirror_find(&td->private_ept, gpa, &level);
        uint64_t size = level_bytes(level);

        if (slot->hpa && (!is_aligned(gpa, size) || end - gpa < size)) {
            PASS(vmm_td_split(td, gpa));
            continue;
        }
        if (slot->hpa)
            PASS(vmm_td_remove_page(td, slot, gpa, level));
        gpa = align_up(gpa + 1, size);
    }
    return TDXSIM_OK;
}
