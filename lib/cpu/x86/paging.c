/* The page walk and the TLB. */
#include "cpu/x86/paging.h"

#include "cpu/machine.h"
#include "cpu/x86/code.h"
#include "cpu/x86/page_table.h"

#define NO_PAGE UINT64_MAX

/* Why a walk failed. */
struct refusal {
    unsigned vector;
    uint32_t error_code;
};

static void close_window(struct x86_window *window)
{
    window->load_page = NO_PAGE;
    window->store_page = NO_PAGE;
}

static bool refuse(struct refusal *refusal, unsigned vector, uint32_t error_code)
{
    *refusal = (struct refusal){vector, error_code};
    return false;
}

static enum mktme_result read_entry(struct x86 *x, uint64_t hpa, uint64_t *entry)
{
    const uint64_t *shared = mktme_map_ro(&x->port, hpa, sizeof(*entry));

    if (!shared)
        return x->port.fault.result;
    *entry = x86_host_load(shared, sizeof(*entry));
    mktme_release(&x->port);
    return MKTME_OK;
}

/* DEPARTURE: accessed and dirty bits are not written, and SMEP and SMAP are not enforced. */
static bool walk(struct x86 *x, uint64_t address, struct x86_translation *page,
                 struct refusal *refusal)
{
    uint64_t reserved = PTE_ADDRESS & ~(BIT(x->lp->machine->address_bits) - 1);
    uint64_t entry = x->cr3;
    unsigned level = PAGING_LEVELS;

    if (!x86_is_canonical(address))
        return refuse(refusal, VECTOR_GP, 0);
    *page = (struct x86_translation){.writable = true, .executable = true};
    do {
        level--;
        if (read_entry(x, pte_hpa(entry & PTE_ADDRESS, address, level), &entry) != MKTME_OK)
            return refuse(refusal, VECTOR_MC, 0);
        if (!(entry & PTE_PRESENT))
            return refuse(refusal, VECTOR_PF, 0);
        if (entry & (reserved | (level == PAGING_LEVELS - 1 ? PTE_LARGE : 0)))
            return refuse(refusal, VECTOR_PF, PF_ERROR_PRESENT | PF_ERROR_RESERVED);
        page->writable &= !!(entry & PTE_WRITABLE);
        page->executable &= !(entry & PTE_NO_EXECUTE);
    } while (level > 0 && !(entry & PTE_LARGE));

    page->tag = address | (PAGE_BYTES - 1);
    page->hpa = align_down(entry & PTE_ADDRESS, level_bytes(level)) |
                align_down(address % level_bytes(level), PAGE_BYTES);
    return true;
}

static bool permits(const struct x86_translation *page, enum x86_access access)
{
    return access == X86_LOAD || (access == X86_STORE ? page->writable : page->executable);
}

static __attribute__((noinline)) struct x86_translation *
refill(struct x86 *x, uint64_t address, enum x86_access access, struct refusal *refusal)
{
    unsigned index = x86_tlb_index(address);
    struct x86_translation *page = &x->tlb[index];

    close_window(&x->windows[index]);
    page->tag = 0;
    if (!walk(x, address, page, refusal))
        return NULL;
    if (permits(page, access))
        return page;
    refuse(refusal, VECTOR_PF, PF_ERROR_PRESENT);
    return NULL;
}

X86_INLINE struct x86_translation *look_up(struct x86 *x, uint64_t address, enum x86_access access,
                                           struct refusal *refusal)
{
    struct x86_translation *page = &x->tlb[x86_tlb_index(address)];

    if (page->tag == (address | (PAGE_BYTES - 1)) && permits(page, access))
        return page;
    return refill(x, address, access, refusal);
}

static struct x86_translation *look_up_or_fault(struct x86 *x, uint64_t address,
                                                enum x86_access access)
{
    struct refusal refusal;
    struct x86_translation *page = look_up(x, address, access, &refusal);

    if (page)
        return page;
    if (refusal.vector == VECTOR_MC)
        x86_memory_fault(x, false);
    if (refusal.vector == VECTOR_PF) {
        x->lp->state.cr2 = address;
        refusal.error_code |= access;
    }
    x86_fault(x, refusal.vector, refusal.error_code);
}

uint64_t x86_translate(struct x86 *x, uint64_t address, enum x86_access access)
{
    return look_up_or_fault(x, address, access)->hpa + address % PAGE_BYTES;
}

bool x86_try_translate(struct x86 *x, uint64_t address, enum x86_access access, uint64_t *hpa)
{
    struct refusal refusal;
    const struct x86_translation *page = look_up(x, address, access, &refusal);

    if (page)
        *hpa = page->hpa + address % PAGE_BYTES;
    return page;
}

static bool hold_lease(struct x86 *x, struct x86_translation *page, bool store)
{
    struct mktme_lease lease;

    if (page->leased &&
        (store ? mktme_lease_writable(&x->port, &page->lease) : mktme_lease_readable(&page->lease)))
        return true;
    if (!mktme_lease(&x->port, page->hpa, store, &lease))
        return false;
    page->lease = lease;
    page->leased = true;
    return true;
}

uint8_t *x86_open_window(struct x86 *x, uint64_t address, enum x86_access access)
{
    if (x86_in_window(x, address, 1, access == X86_STORE))
        return x86_through_window(x, address);

    struct x86_translation *page = look_up_or_fault(x, address, access);
    struct x86_window *window = &x->windows[x86_tlb_index(address)];
    uint64_t start = align_down(address, PAGE_BYTES);
    bool may_store = page->writable && !x86_holds_code(x, page->hpa);

    if ((access == X86_STORE && !may_store) || !hold_lease(x, page, access == X86_STORE))
        return NULL;
    window->load_page = start;
    window->store_page =
        may_store && mktme_lease_writable(&x->port, &page->lease) ? start : NO_PAGE;
    window->to_host = (uintptr_t)mktme_lease_bytes(&page->lease) - start;
    if (!window->listed) {
        window->listed = true;
        x->open_windows[x->open_count++] = x86_tlb_index(address);
    }
    x->unwatched_hpa = NO_PAGE;
    return x86_through_window(x, address);
}

void x86_close_windows(struct x86 *x)
{
    for (unsigned i = 0; i < x->open_count; i++) {
        struct x86_window *window = &x->windows[x->open_windows[i]];

        close_window(window);
        window->listed = false;
    }
    x->open_count = 0;
}

void x86_review_windows(struct x86 *x)
{
    for (unsigned i = 0; i < x->open_count; i++) {
        struct x86_window *window = &x->windows[x->open_windows[i]];
        const struct mktme_lease *lease = &x->tlb[x->open_windows[i]].lease;

        if (window->load_page == NO_PAGE)
            continue;
        if (!mktme_lease_readable(lease))
            close_window(window);
        else if (!mktme_lease_writable(&x->port, lease))
            window->store_page = NO_PAGE;
    }
}

void x86_note_store(struct x86 *x, uint64_t hpa)
{
    uint64_t page_mask = x->lp->machine->address_mask & ~(PAGE_BYTES - 1);

    if (x86_holds_code(x, hpa))
        x86_distrust_code(x);
    if ((hpa & page_mask) == x->unwatched_hpa)
        return;
    x->unwatched_hpa = hpa & page_mask;
    for (unsigned i = 0; i < x->open_count; i++) {
        unsigned index = x->open_windows[i];

        if (((x->tlb[index].hpa ^ hpa) & page_mask) == 0)
            close_window(&x->windows[index]);
    }
}

void x86_invalidate_page(struct x86 *x, uint64_t address)
{
    close_window(&x->windows[x86_tlb_index(address)]);
    x->tlb[x86_tlb_index(address)].tag = 0;
    x86_forget_code_page(x, address);
}

void x86_flush_tlb(struct x86 *x)
{
    for (unsigned i = 0; i < X86_TLB_ENTRIES; i++) {
        close_window(&x->windows[i]);
        x->tlb[i].tag = 0;
    }
    x86_forget_code(x);
}
