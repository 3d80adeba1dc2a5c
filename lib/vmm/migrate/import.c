/* Taking a bundle apart for the import leaves. Its sizes are checked here, and the rest by them. */
#include <string.h>

#include "vmm/migrate/migration.h"

#define MBMD_BYTES sizeof(struct tdxsim_mbmd)

static enum tdxsim_result malformed(struct tdxsim_migration *m, const struct frame *frame,
                                    const struct tdxsim_mbmd *mbmd)
{
    return MIGRATION_FAIL(m, TDXSIM_E_FORMAT, "%u bytes are not a bundle of type %u", frame->size,
                          mbmd->mb_type);
}

/* ---- State ---- */

static enum tdxsim_result import_state(struct tdxsim_migration *m, const struct frame *frame,
                                       const struct tdxsim_mbmd *mbmd, struct tdxsim_regs regs,
                                       unsigned lp)
{
    const size_t size = frame->size - MBMD_BYTES;

    if (size == 0 || size > LIST_ENTRIES * PAGE_BYTES || !is_aligned(size, PAGE_BYTES))
        return malformed(m, frame, mbmd);
    PASS(vmm_write(m->vmm, area_hpa(m, AREA_BUFFERS), (const uint8_t *)frame->payload + MBMD_BYTES,
                   size));
    PASS(migration_list_buffers(m, size / PAGE_BYTES));
    regs.r8 = mbmd_operand(m);
    regs.r9 = TDXSIM_PAGE_LIST(area_hpa(m, AREA_BUFFER_LIST), size / PAGE_BYTES);
    return migration_call(m, lp, &regs);
}

static enum tdxsim_result import_immutable(struct tdxsim_migration *m, const struct frame *frame,
                                           const struct tdxsim_mbmd *mbmd)
{
    struct tdxsim_td *td = m->td;
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_IMPORT_STATE_IMMUTABLE, .rcx = td->tdr};
    uint64_t eptp = 0;
    uint64_t wide = 0;
    uint64_t vcpus = 0;
    uint64_t l2_vms = 0;

    PASS(import_state(m, frame, mbmd, regs, TDXSIM_ANY_LP));
    m->opened = true;
    PASS(tdxsim_td_read_field(td, TDXSIM_MD_TD_EPTP, &eptp, 1));
    PASS(tdxsim_td_read_field(td, TDXSIM_MD_TD_GPAW, &wide, 1));
    PASS(tdxsim_td_read_field(td, TDXSIM_MD_TD_NUM_VCPUS, &vcpus, 1));
    PASS(tdxsim_td_read_field(td, TDXSIM_MD_TD_NUM_L2_VMS, &l2_vms, 1));
    if (l2_vms != td->l2_vms)
        return MIGRATION_FAIL(m, TDXSIM_E_FORMAT, "the peer announced %u L2 VMs for a TD with %u",
                              td->l2_vms, (unsigned)l2_vms);
    return vmm_td_set_geometry(td, eptp, wide ? TDXSIM_CONFIG_GPAW : 0, vcpus);
}

static enum tdxsim_result import_vcpu(struct tdxsim_migration *m, const struct frame *frame,
                                      const struct tdxsim_mbmd *mbmd)
{
    struct tdxsim_td *td = m->td;
    unsigned index = mbmd->vp_index;

    if (index >= td->vcpu_count || td->vcpus[index].tdvpr || (index && !td->vcpus[index - 1].tdvpr))
        return MIGRATION_FAIL(m, TDXSIM_E_FORMAT, "the state of VCPU %u comes out of turn", index);

    struct vmm_vcpu *vcpu = &td->vcpus[index];
    unsigned lp = vmm_idle_lp(m->vmm);
    PASS(vmm_vcpu_create(td, vcpu));
    PASS(import_state(m, frame, mbmd,
                      (struct tdxsim_regs){.rax = TDXSIM_TDH_IMPORT_STATE_VP, .rcx = vcpu->tdvpr},
                      lp));
    return vmm_vcpu_connect(td, vcpu, lp);
}

/* ---- Memory ---- */

static bool needs_new_page(uint64_t entry)
{
    return TDXSIM_GPA_ENTRY_OP(entry) == TDXSIM_GPA_OP_MIGRATE;
}

/* Puts the lists and pages in the area, with the GPA list in `m->batch`. */
static enum tdxsim_result unpack(struct tdxsim_migration *m, const struct frame *frame,
                                 const struct tdxsim_mbmd *mbmd)
{
    const size_t list_bytes = mbmd->num_gpas * sizeof(uint64_t);
    const size_t mac_bytes = (size_t)mbmd->num_gpas * TDXSIM_MIG_MAC_SIZE;
    const size_t attribute_bytes = m->td->l2_vms ? list_bytes : 0;
    const size_t head_bytes = MBMD_BYTES + list_bytes + mac_bytes + attribute_bytes;
    const uint8_t *lists = (const uint8_t *)frame->payload + MBMD_BYTES;
    uint64_t buffers[LIST_ENTRIES];
    struct batch *batch = &m->batch;
    unsigned pages = 0;

    if (mbmd->num_gpas == 0 || mbmd->num_gpas > LIST_ENTRIES || frame->size < head_bytes)
        return malformed(m, frame, mbmd);
    batch->count = mbmd->num_gpas;
    memcpy(batch->entries, lists, list_bytes);
    for (unsigned i = 0; i < batch->count; i++)
        buffers[i] = entry_has_page(batch->entries[i]) ? area_hpa(m, AREA_BUFFERS + pages++)
                                                       : TDXSIM_PAGE_ENTRY_INVALID;
    if (frame->size != head_bytes + pages * PAGE_BYTES)
        return malformed(m, frame, mbmd);

    PASS(vmm_write(m->vmm, area_hpa(m, AREA_BUFFER_LIST), buffers, list_bytes));
    PASS(vmm_write(m->vmm, area_hpa(m, AREA_MACS), lists + list_bytes, mac_bytes));
    PASS(vmm_write(m->vmm, area_hpa(m, AREA_ATTRIBUTES), lists + list_bytes + mac_bytes,
                   attribute_bytes));
    return vmm_write(m->vmm, area_hpa(m, AREA_BUFFERS),
                     (const uint8_t *)frame->payload + head_bytes, pages * PAGE_BYTES);
}

static enum tdxsim_result find_slot(struct tdxsim_migration *m, unsigned index)
{
    struct batch *batch = &m->batch;
    uint64_t gpa = TDXSIM_MIG_ADDRESS(batch->entries[index]);

    batch->slots[index] = NULL;
    if (TDXSIM_GPA_ENTRY_OP(batch->entries[index]) == TDXSIM_GPA_OP_NOP)
        return TDXSIM_OK;
    if (gpa >= m->td->shared_bit)
        return MIGRATION_FAIL(m, TDXSIM_E_FORMAT,
                              "a bundle has GPA 0x%" PRIx64 ", which is not private", gpa);
    PASS(vmm_td_private_slot(m->td, gpa, 0, &batch->slots[index]));
    if (m->released && !(batch->slots[index]->marks & PAGE_REQUESTED))
        return MIGRATION_FAIL(m, TDXSIM_E_FORMAT, "GPA 0x%" PRIx64 " came without being asked for",
                              gpa);
    return TDXSIM_OK;
}

/* Adds the tables that the batch needs, and lists a new page for each first import. */
static enum tdxsim_result provide_pages(struct tdxsim_migration *m, uint64_t *pages)
{
    const struct batch *batch = &m->batch;
    uint64_t needed = 0;
    uint64_t next = 0;

    for (unsigned i = 0; i < batch->count; i++) {
        PASS(find_slot(m, i));
        needed += needs_new_page(batch->entries[i]);
    }
    if (needed)
        PASS(vmm_td_alloc(m->td, &m->td->given, needed * PAGE_BYTES, &next));
    for (unsigned i = 0; i < batch->count; i++) {
        pages[i] = needs_new_page(batch->entries[i]) ? next : TDXSIM_PAGE_ENTRY_INVALID;
        next += needs_new_page(batch->entries[i]) ? PAGE_BYTES : 0;
    }
    return vmm_write(m->vmm, area_hpa(m, AREA_NEW_PAGES), pages, batch->count * sizeof(*pages));
}

/* Brings the mirror up to date with an entry that the module has imported. */
static enum tdxsim_result record(struct tdxsim_migration *m, uint64_t entry, struct slot *slot,
                                 uint64_t new_page)
{
    const uint64_t gpa = TDXSIM_MIG_ADDRESS(entry);
    const uint8_t marks = slot->marks;

    if (TDXSIM_GPA_ENTRY_OP(entry) == TDXSIM_GPA_OP_CANCEL)
        return vmm_td_drop_page(m->td, slot, 0);
    m->progress.pages++;
    if (!needs_new_page(entry))
        return TDXSIM_OK;
    *slot = (struct slot){.hpa = new_page};
    m->missing -= (marks & PAGE_MISSING) != 0;
    return marks & PAGE_DISCARDED ? vmm_td_remove_page(m->td, slot, gpa, 0) : TDXSIM_OK;
}

/* Out of order, the module skips an entry that it cannot import. A guest may have had its lock. */
static enum tdxsim_result record_skipped(struct tdxsim_migration *m, uint64_t entry,
                                         uint64_t new_page, uint64_t *failed)
{
    if (TDXSIM_GPA_ENTRY_STATUS(entry) != TDXSIM_GPA_STATUS_SEPT_ENTRY_BUSY_HOST_PRIORITY)
        *failed = entry;
    if (new_page == TDXSIM_PAGE_ENTRY_INVALID)
        return TDXSIM_OK;
    return vmm_td_release(m->td, &m->td->given, new_page, PAGE_BYTES);
}

static enum tdxsim_result import_memory(struct tdxsim_migration *m, const struct frame *frame,
                                        const struct tdxsim_mbmd *mbmd)
{
    struct tdxsim_regs regs = migration_memory_operands(m, TDXSIM_TDH_IMPORT_MEM, mbmd->migs_index);
    const struct batch *batch = &m->batch;
    uint64_t pages[LIST_ENTRIES] = {0};
    uint64_t failed = 0;

    PASS(unpack(m, frame, mbmd));
    PASS(provide_pages(m, pages));
    PASS(migration_call_list(m, &regs));
    for (unsigned i = 0; i < batch->count; i++) {
        if (!batch->slots[i])
            continue;
        if (TDXSIM_GPA_ENTRY_OP(batch->entries[i]) != TDXSIM_GPA_OP_NOP)
            PASS(record(m, batch->entries[i], batch->slots[i], pages[i]));
        else
            PASS(record_skipped(m, batch->entries[i], pages[i], &failed));
    }
    return failed ? migration_entry_failed(m, TDXSIM_TDH_IMPORT_MEM, failed) : TDXSIM_OK;
}

static enum tdxsim_result dispatch(struct tdxsim_migration *m, const struct frame *frame,
                                   const struct tdxsim_mbmd *mbmd)
{
    struct tdxsim_regs regs = {.rcx = m->td->tdr, .r8 = mbmd_operand(m)};

    switch (mbmd->mb_type) {
    case TDXSIM_MB_IMMUTABLE_STATE:
        return import_immutable(m, frame, mbmd);
    case TDXSIM_MB_TD_STATE:
        regs.rax = TDXSIM_TDH_IMPORT_STATE_TD;
        return import_state(m, frame, mbmd, regs, TDXSIM_ANY_LP);
    case TDXSIM_MB_VP_STATE:
        return import_vcpu(m, frame, mbmd);
    case TDXSIM_MB_MEMORY:
        return import_memory(m, frame, mbmd);
    case TDXSIM_MB_EPOCH_TOKEN:
        regs.rax = TDXSIM_TDH_IMPORT_TRACK;
        return frame->size == MBMD_BYTES ? tdxsim_vmm_call(m->vmm, TDXSIM_ANY_LP, &regs)
                                         : malformed(m, frame, mbmd);
    default:
        return malformed(m, frame, mbmd);
    }
}

enum tdxsim_result import_bundle(struct tdxsim_migration *m, const struct frame *frame,
                                 struct tdxsim_mbmd *mbmd)
{
    if (frame->size < MBMD_BYTES)
        return migration_unexpected(m, frame);
    memcpy(mbmd, frame->payload, MBMD_BYTES);
    if (m->opened == (mbmd->mb_type == TDXSIM_MB_IMMUTABLE_STATE) ||
        (m->released && mbmd->mb_type != TDXSIM_MB_MEMORY))
        return MIGRATION_FAIL(m, TDXSIM_E_FORMAT, "a bundle of type %u comes out of turn",
                              mbmd->mb_type);
    PASS(vmm_write(m->vmm, area_hpa(m, AREA_MBMD), mbmd, MBMD_BYTES));
    PASS(dispatch(m, frame, mbmd));
    m->bundles++;
    return TDXSIM_OK;
}
