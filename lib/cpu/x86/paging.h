/*
 * Linear memory. An access goes through the page tables, which a TLB caches, to MKTME. Where MKTME
 * grants a lease, a window opens: for the rest of the run a host pointer reaches that page.
 */
#ifndef CPU_X86_PAGING_H
#define CPU_X86_PAGING_H

#include "cpu/x86/x86.h"

/* As in the error code of a page fault. */
enum x86_access {
    X86_LOAD = 0,
    X86_STORE = PF_ERROR_WRITE,
    X86_FETCH = PF_ERROR_FETCH,
};

X86_INLINE unsigned x86_tlb_index(uint64_t address)
{
    return (address >> PAGE_SHIFT) % X86_TLB_ENTRIES;
}

X86_INLINE bool x86_is_canonical(uint64_t address)
{
    return (uint64_t)x86_signed(address, 6) == address;
}

/* Whether a window is open on `address`, and that is a multiple of `alignment`. */
X86_INLINE bool x86_in_window(const struct x86 *x, uint64_t address, unsigned alignment, bool store)
{
    const struct x86_window *window = &x->windows[x86_tlb_index(address)];
    uint64_t page = address & (~(PAGE_BYTES - 1) | (alignment - 1));

    return likely(page == (store ? window->store_page : window->load_page));
}

X86_INLINE void *x86_through_window(const struct x86 *x, uint64_t address)
{
    return (void *)(address + x->windows[x86_tlb_index(address)].to_host);
}

/* Aligned loads and stores are atomic and ordered, as on the real CPU. */
X86_INLINE uint64_t x86_host_load(const void *host, unsigned size)
{
    switch (size) {
    case 1:
        return __atomic_load_n((const uint8_t *)host, __ATOMIC_ACQUIRE);
    case 2:
        return __atomic_load_n((const uint16_t *)host, __ATOMIC_ACQUIRE);
    case 4:
        return __atomic_load_n((const uint32_t *)host, __ATOMIC_ACQUIRE);
    default:
        return __atomic_load_n((const uint64_t *)host, __ATOMIC_ACQUIRE);
    }
}

X86_INLINE void x86_host_store(void *host, uint64_t value, unsigned size)
{
    if (size == 1)
        __atomic_store_n((uint8_t *)host, value, __ATOMIC_RELEASE);
    else if (size == 2)
        __atomic_store_n((uint16_t *)host, value, __ATOMIC_RELEASE);
    else if (size == 4)
        __atomic_store_n((uint32_t *)host, value, __ATOMIC_RELEASE);
    else
        __atomic_store_n((uint64_t *)host, value, __ATOMIC_RELEASE);
}

/* Whether a window is open on all of `size` bytes, however they are aligned. */
X86_INLINE bool x86_all_in_window(const struct x86 *x, uint64_t address, size_t size, bool store)
{
    return x86_in_window(x, address, 1, store) && address % PAGE_BYTES + size <= PAGE_BYTES;
}

/*
 * Loads 1, 2, 4 or 8 bytes, if a window is open on them, and for stores too if `updating`. The
 * module's structures are packed, so misaligned operands are common.
 */
X86_INLINE bool x86_try_load(const struct x86 *x, uint64_t address, unsigned size, bool updating,
                             uint64_t *value)
{
    if (x86_in_window(x, address, size, updating)) {
        *value = x86_host_load(x86_through_window(x, address), size);
        return true;
    }
    if (size == 1 || !x86_all_in_window(x, address, size, updating))
        return false;
    *value = 0;
    memcpy(value, x86_through_window(x, address), size);
    return true;
}

X86_INLINE bool x86_try_store(const struct x86 *x, uint64_t address, uint64_t value, unsigned size)
{
    if (x86_in_window(x, address, size, true)) {
        x86_host_store(x86_through_window(x, address), value, size);
        return true;
    }
    if (size == 1 || !x86_all_in_window(x, address, size, true))
        return false;
    memcpy(x86_through_window(x, address), &value, size);
    return true;
}

/* ---- These fault ---- */

/* 1, 2, 4 or 8 bytes. */
uint64_t x86_load(struct x86 *x, uint64_t address, unsigned size);
void x86_store(struct x86 *x, uint64_t address, uint64_t value, unsigned size);

/* Up to 4 KiB. */
void x86_read(struct x86 *x, uint64_t address, void *to, size_t size);
void x86_write(struct x86 *x, uint64_t address, const void *from, size_t size);

/* MOVDIR64B. */
void x86_write_line(struct x86 *x, uint64_t address, const void *line);

/* The host address, good to the end of the page; or NULL if no window can open there. */
uint8_t *x86_open_window(struct x86 *x, uint64_t address, enum x86_access access);

/* The bytes that all LPs share, for an atomic update within a line. End with x86_unmap(). */
void *x86_map(struct x86 *x, uint64_t address, unsigned size);
void x86_unmap(struct x86 *x);

uint64_t x86_translate(struct x86 *x, uint64_t address, enum x86_access access);

/* Copies code that lies within one page. */
void x86_fetch(struct x86 *x, uint64_t address, void *to, size_t size);

/* Raises what `x->port.fault` calls for. */
_Noreturn void x86_memory_fault(struct x86 *x, bool fetch);

/* ---- These do not ---- */

bool x86_try_translate(struct x86 *x, uint64_t address, enum x86_access access, uint64_t *hpa);

void x86_invalidate_page(struct x86 *x, uint64_t address);
void x86_flush_tlb(struct x86 *x);
void x86_close_windows(struct x86 *x);

/* Closes the windows whose lease has ended. Call it after whatever may have changed memory. */
void x86_review_windows(struct x86 *x);

/* The same after a store through MKTME, which may end the leases on that page under any KeyID. */
void x86_note_store(struct x86 *x, uint64_t hpa);

#endif
