/* Loads and stores at linear addresses: through a window if one opens, or else through MKTME. */
#include "cpu/mca.h"
#include "cpu/x86/paging.h"

_Noreturn void x86_memory_fault(struct x86 *x, bool fetch)
{
    x->lp->port.fault = x->port.fault;
    x86_check(x, mca_consume(x->lp, fetch));
    x86_stop(x, X86_NO_MEMORY);
}

static void check(struct x86 *x, enum mktme_result result)
{
    if (result != MKTME_OK)
        x86_memory_fault(x, false);
}

static size_t within_page(uint64_t address, size_t size)
{
    return min_u64(size, PAGE_BYTES - address % PAGE_BYTES);
}

static void read_in_page(struct x86 *x, uint64_t address, void *to, size_t size)
{
    const uint8_t *host = x86_open_window(x, address, X86_LOAD);

    if (host)
        memcpy(to, host, size);
    else
        check(x, mktme_read(&x->port, x86_translate(x, address, X86_LOAD), to, size));
}

static void write_in_page(struct x86 *x, uint64_t address, const void *from, size_t size)
{
    uint8_t *host = x86_open_window(x, address, X86_STORE);

    if (host) {
        memcpy(host, from, size);
        return;
    }

    uint64_t hpa = x86_translate(x, address, X86_STORE);

    x86_note_store(x, hpa);
    check(x, mktme_write(&x->port, hpa, from, size));
}

void x86_read(struct x86 *x, uint64_t address, void *to, size_t size)
{
    size_t first = within_page(address, size);

    read_in_page(x, address, to, first);
    if (first < size)
        read_in_page(x, address + first, (uint8_t *)to + first, size - first);
}

void x86_write(struct x86 *x, uint64_t address, const void *from, size_t size)
{
    size_t first = within_page(address, size);

    if (first < size) {
        /* A store that faults changes neither page. */
        x86_translate(x, address, X86_STORE);
        write_in_page(x, address + first, (const uint8_t *)from + first, size - first);
    }
    write_in_page(x, address, from, first);
}

uint64_t x86_load(struct x86 *x, uint64_t address, unsigned size)
{
    uint64_t value = 0;
    const uint8_t *host = is_aligned(address, size) ? x86_open_window(x, address, X86_LOAD) : NULL;

    if (host)
        return x86_host_load(host, size);
    x86_read(x, address, &value, size);
    return value;
}

void x86_store(struct x86 *x, uint64_t address, uint64_t value, unsigned size)
{
    uint8_t *host = is_aligned(address, size) ? x86_open_window(x, address, X86_STORE) : NULL;

    if (host)
        x86_host_store(host, value, size);
    else
        x86_write(x, address, &value, size);
}

void x86_write_line(struct x86 *x, uint64_t address, const void *line)
{
    if (x86_in_window(x, address, LINE_BYTES, true)) {
        memcpy(x86_through_window(x, address), line, LINE_BYTES);
        return;
    }

    uint64_t hpa = x86_translate(x, address, X86_STORE);

    x86_note_store(x, hpa);
    check(x, mktme_movdir64b(&x->port, hpa, line));
}

void *x86_map(struct x86 *x, uint64_t address, unsigned size)
{
    void *host = x86_open_window(x, address, X86_STORE);

    if (host)
        return host;

    uint64_t hpa = x86_translate(x, address, X86_STORE);

    x86_note_store(x, hpa);
    host = mktme_map_rw(&x->port, hpa, size);
    if (!host)
        x86_memory_fault(x, false);
    return host;
}

void x86_unmap(struct x86 *x)
{
    mktme_release(&x->port);
}

void x86_fetch(struct x86 *x, uint64_t address, void *to, size_t size)
{
    if (mktme_read(&x->port, x86_translate(x, address, X86_FETCH), to, size) != MKTME_OK)
        x86_memory_fault(x, true);
}

size_t x86_peek(struct x86 *x, uint64_t address, void *to, size_t size)
{
    size_t done = 0;
    uint64_t hpa;

    while (done < size && x86_try_translate(x, address + done, X86_LOAD, &hpa)) {
        size_t part = within_page(hpa, size - done);

        if (mktme_peek(x->port.mktme, hpa, (uint8_t *)to + done, part).result != MKTME_OK)
            break;
        done += part;
    }
    return done;
}
