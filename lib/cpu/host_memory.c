/* Memory from outside SEAM, for the host and for devices: no private KeyIDs and no SEAM range. */
#include "cpu/address.h"
#include "cpu/host.h"
#include "cpu/mca.h"

#define ABORT_BYTE  0xFF
#define CACHE_BYTES (16 * MIB)
#define EVERY_BYTE  UINT64_C(0x0101010101010101)

static bool is_shared_range(const struct machine *machine, uint64_t hpa, uint64_t size)
{
    return size == 0 ||
           (size - 1 <= UINT64_MAX - hpa && address_is_shared(machine, hpa + size - 1));
}

static enum tdxsim_result check_access(struct lp *lp, uint64_t hpa, uint64_t size)
{
    enum tdxsim_result result = host_check_running(lp);

    if (result == TDXSIM_OK && !is_shared_range(lp->machine, hpa, size))
        return lp_explain(lp, TDXSIM_PF,
                          "{d} bytes at {x} reach a private KeyID or reserved address bits", size,
                          hpa);
    return result;
}

/* How much of a range has one KeyID and is all inside the SEAM range, or all outside it. */
static uint64_t uniform_part(const struct machine *machine, uint64_t hpa, uint64_t size)
{
    uint64_t pa = hpa & machine->address_mask;
    uint64_t end = machine->address_mask + 1;

    if (pa < machine->seamrr.base)
        end = machine->seamrr.base;
    else if (address_in_seam_range(machine, hpa))
        end = machine->seamrr.base + machine->seamrr.size;
    return min_u64(size, end - pa);
}

enum tdxsim_result host_load(struct lp *lp, uint64_t hpa, void *into, size_t size)
{
    enum tdxsim_result result = check_access(lp, hpa, size);

    for (size_t done = 0, part; result == TDXSIM_OK && done < size; done += part) {
        part = uniform_part(lp->machine, hpa + done, size - done);
        if (address_in_seam_range(lp->machine, hpa + done))
            memset((uint8_t *)into + done, ABORT_BYTE, part);
        else
            result = mca_check(lp, mktme_read(&lp->port, hpa + done, (uint8_t *)into + done, part));
    }
    return result;
}

enum tdxsim_result host_store(struct lp *lp, uint64_t hpa, const void *from, size_t size)
{
    enum tdxsim_result result = check_access(lp, hpa, size);
    const uint8_t *bytes = from;

    for (size_t done = 0, part; result == TDXSIM_OK && done < size; done += part) {
        part = uniform_part(lp->machine, hpa + done, size - done);
        if (!address_in_seam_range(lp->machine, hpa + done))
            result = mca_check(lp, mktme_write(&lp->port, hpa + done, bytes + done, part));
    }
    return result;
}

enum tdxsim_result host_store_uncached(struct lp *lp, uint64_t hpa, const void *from, size_t size)
{
    enum tdxsim_result result = host_store(lp, hpa, from, size);

    return result == TDXSIM_OK ? host_clflush(lp, hpa, size) : result;
}

static enum tdxsim_result fill(struct lp *lp, uint64_t hpa, uint64_t size, uint64_t low,
                               uint64_t high)
{
    enum tdxsim_result result = check_access(lp, hpa, size);

    for (uint64_t done = 0, part; result == TDXSIM_OK && done < size; done += part) {
        part = uniform_part(lp->machine, hpa + done, size - done);
        if (!address_in_seam_range(lp->machine, hpa + done))
            result = mca_check(lp, mktme_fill(&lp->port, hpa + done, part, low, high));
    }
    return result;
}

/* Ordinary stores, of which a cache keeps the last. */
static enum tdxsim_result fill_through_cache(struct lp *lp, uint64_t hpa, uint8_t byte,
                                             uint64_t size)
{
    enum tdxsim_result result = check_access(lp, hpa, size);
    uint64_t done = size > CACHE_BYTES ? align_up(hpa + size - CACHE_BYTES, PAGE_BYTES) - hpa : 0;
    uint8_t page[PAGE_BYTES];

    if (result == TDXSIM_OK)
        result = fill(lp, hpa, done, byte * EVERY_BYTE, byte * EVERY_BYTE);
    memset(page, byte, sizeof(page));
    for (uint64_t part; result == TDXSIM_OK && done < size; done += part) {
        part = address_page_part(hpa + done, size - done);
        result = host_store(lp, hpa + done, page, part);
    }
    return result;
}

enum tdxsim_result host_fill(struct lp *lp, uint64_t hpa, uint8_t byte, uint64_t size)
{
    if (lp->machine->dirty_lines)
        return fill_through_cache(lp, hpa, byte, size);
    return fill(lp, hpa, size, byte * EVERY_BYTE, byte * EVERY_BYTE);
}

enum tdxsim_result host_movdir64b(struct lp *lp, uint64_t hpa, const uint8_t line[64],
                                  uint64_t size)
{
    enum tdxsim_result result = check_access(lp, hpa, size);
    uint64_t pattern[2];

    if (result != TDXSIM_OK)
        return result;
    if (!is_aligned(hpa | size, LINE_BYTES))
        return lp_explain(lp, TDXSIM_GP, "MOVDIR64B: {d} bytes at {x} are not whole lines", size,
                          hpa);
    memcpy(pattern, line, sizeof(pattern));
    if (memcmp(line, line + sizeof(pattern), LINE_BYTES - sizeof(pattern)) == 0)
        return fill(lp, hpa, size, pattern[0], pattern[1]);
    if (size > GIB)
        return lp_refuse(lp, TDXSIM_E_LIMIT,
                         "MOVDIR64B of a line that does not repeat every 16 bytes stops at 1 GiB");
    for (uint64_t done = 0; result == TDXSIM_OK && done < size; done += LINE_BYTES) {
        if (!address_in_seam_range(lp->machine, hpa + done))
            result = mca_check(lp, mktme_movdir64b(&lp->port, hpa + done, line));
    }
    return result;
}

enum tdxsim_result host_lock_or(struct lp *lp, uint64_t hpa, uint64_t bits, uint64_t *old)
{
    enum tdxsim_result result = check_access(lp, hpa, sizeof(bits));
    _Atomic uint64_t *word;

    if (result != TDXSIM_OK)
        return result;
    if (!is_aligned(hpa, sizeof(bits)))
        return lp_refuse(lp, TDXSIM_E_ARGUMENT, "an atomic access must be aligned to 8 bytes");
    if (address_in_seam_range(lp->machine, hpa)) {
        *old = UINT64_MAX;
        return TDXSIM_OK;
    }
    word = mktme_map_rw(&lp->port, hpa, sizeof(*word));
    if (word)
        *old = atomic_fetch_or(word, bits);
    return lp_finish(lp, word ? TDXSIM_OK : mca_consume(lp, false));
}

enum tdxsim_result host_clflush(struct lp *lp, uint64_t hpa, uint64_t size)
{
    enum tdxsim_result result = check_access(lp, hpa, size);

    if (result == TDXSIM_OK)
        cpu_clflush(lp, hpa, size);
    return result;
}

static bool devices_may_reach(const struct machine *machine, uint64_t hpa, size_t size)
{
    return size == 0 ||
           (is_shared_range(machine, hpa, size) && !address_in_seam_range(machine, hpa) &&
            uniform_part(machine, hpa, size) == size);
}

static enum tdxsim_result dma_result(struct mktme_fault fault)
{
    if (fault.result == MKTME_OK)
        return TDXSIM_OK;
    return fault.result == MKTME_NO_MEMORY ? TDXSIM_E_MEMORY : TDXSIM_ABORTED;
}

enum tdxsim_result machine_dma_read(struct machine *machine, uint64_t hpa, void *into, size_t size)
{
    if (!devices_may_reach(machine, hpa, size))
        return TDXSIM_ABORTED;
    return dma_result(mktme_dma_read(machine->mktme, hpa, into, size));
}

enum tdxsim_result machine_dma_write(struct machine *machine, uint64_t hpa, const void *from,
                                     size_t size)
{
    if (!devices_may_reach(machine, hpa, size))
        return TDXSIM_ABORTED;
    return dma_result(mktme_dma_write(machine->mktme, hpa, from, size));
}
