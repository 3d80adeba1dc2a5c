/*
 * Private MMIO in the Secure EPT: TDH.MMIO.MAP, TDG.MMIO.ACCEPT, TDH.MMIO.BLOCK and TDH.MMIO.UNMAP
 * take an entry from FREE through MMIO_PENDING, MMIO_MAPPED and MMIO_BLOCKED, and back.
 *
 * PROVISIONAL: what Intel's module checks of the device, its link and the IOMMU is left out.
 */
#include "module/mem/guest_steps.h"
#include "module/mem/host_steps.h"
#include "module/mem/mmio/table.h"
#include "module/mem/track.h"

static tdx_status check_mmio_hpa(struct call *c, uint64_t hpa, uint32_t operand)
{
    uint64_t size = level_bytes((unsigned)(c->in.rcx & MAPPING_LEVEL));

    TRY(hpa_check_private(c, hpa, size, operand));
    return hpa_check_shared(c, hpa, size, operand);
}

static uint64_t mapped_hpa(const struct call *c, const struct sept_entry *entry)
{
    return hpa_without_keyid(c, entry->value & EPT_ADDRESS);
}

tdx_status tdh_mmio_map(struct call *c)
{
    uint64_t hpa = c->in.r8;
    struct td td;
    struct sept_entry entry;
    struct mmio_entry *page = NULL;

    TRY(mem_open(c, &td, c->in.rdx));
    if (!(td.tdcs->config_flags & TD_CONFIG_TDX_CONNECT))
        return REFUSE(c, TDX_CONNECT_INVALID_STATE,
                      "private MMIO needs a TD that has CONFIG_FLAGS.TDX_CONNECT (bit 5)");
    TRY(gpa_check_mapping(c, &td, SEPT_LEVEL_4K, SEPT_LEVEL_1G));
    TRY(check_mmio_hpa(c, hpa, OPERAND_R8));
    TRY(sept_acquire(c, &td, SEPT_LEVEL_4K, SEPT_LEVEL_1G, LOCK_SHARED, &entry));
    TRY(mmio_find(c, hpa, entry.level, &page));
    if (!(page->flags & MMIO_IS_PAGE))
        return REFUSE(c, TDX_MMIO_INVALID_PAGE_METADATA | OPERAND_RCX,
                      "TDH.MMIO.MT.SET has not made {x} an MMIO page of level {d}", hpa,
                      entry.level);
    if (page->flags & MMIO_MAPPED)
        return REFUSE(c, TDX_MMIO_INVALID_PAGE_METADATA | OPERAND_RCX,
                      "the TD at {x} maps the MMIO page {x} already", page->owner, hpa);

    mmio_assign(page, &td);
    sept_store(&entry, septe_page(td_hpa(c, &td, hpa), 0, SEPT_STATE_MMIO_PENDING));
    return TDX_SUCCESS;
}

/*
 * PROVISIONAL: RDX is the HPA that the guest expects. On hardware it is the address in the device's
 * report, which is the HPA plus an offset that the guest does not know.
 */
tdx_status tdg_mmio_accept(struct call *c)
{
    struct sept_entry entry;
    bool reached = false;

    TRY(guest_walk_mapping(c, SEPT_LEVEL_1G, &entry, &reached));
    TRY(check_mmio_hpa(c, c->in.rdx, OPERAND_RDX));
    if (reached)
        TRY(guest_lock_page(c, &entry, TDX_MMIO_ACCEPT_SIZE_MISMATCH));
    if (!reached || !sept_allows(c, entry.value))
        return guest_cannot_accept(c, &entry);
    if (mapped_hpa(c, &entry) != c->in.rdx)
        return REFUSE(c, TDX_MMIO_INVALID_HPA_OFFSET | OPERAND_RCX,
                      "the host has mapped {x} at GPA {x}, and the guest expects {x}",
                      mapped_hpa(c, &entry), entry.gpa, c->in.rdx);

    sept_store(&entry, septe_with_state(entry.value | EPT_RWX, SEPT_STATE_MMIO_MAPPED));
    return TDX_SUCCESS;
}

static tdx_status acquire(struct call *c, enum lock_mode tree_mode, struct td *td,
                          struct sept_entry *entry, struct mmio_entry **page)
{
    TRY(mem_open(c, td, c->in.rdx));
    TRY(sept_acquire(c, td, SEPT_LEVEL_4K, SEPT_LEVEL_1G, tree_mode, entry));
    return mmio_find(c, mapped_hpa(c, entry), entry->level, page);
}

tdx_status tdh_mmio_block(struct call *c)
{
    struct td td;
    struct sept_entry entry;
    struct mmio_entry *page = NULL;

    TRY(acquire(c, LOCK_EXCLUSIVE, &td, &entry, &page));

    sept_store(&entry, septe_with_state(entry.value & ~SEPTE_RWX, SEPT_STATE_MMIO_BLOCKED));
    page->bepoch = track_epoch(&td);
    return TDX_SUCCESS;
}

tdx_status tdh_mmio_unmap(struct call *c)
{
    struct td td;
    struct sept_entry entry;
    struct mmio_entry *page = NULL;

    TRY(acquire(c, LOCK_SHARED, &td, &entry, &page));
    if (abi_op_state_is(td_op_state(&td), OP_FACT_NEEDS_TRACKING))
        TRY(track_check(c, &td, page->bepoch, TDX_TLB_TRACKING_NOT_DONE | OPERAND_RCX));

    c->out->r8 = mapped_hpa(c, &entry);
    sept_store(&entry, SEPTE_FREE);
    mmio_release(page, &td);
    return TDX_SUCCESS;
}
