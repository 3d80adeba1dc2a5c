/* XSAVES and XRSTORS. A component in its initial configuration is neither stored nor loaded. */
#include "cpu/address.h"
#include "cpu/mca.h"
#include "cpu/setup.h"
#include "cpu/xstate.h"

#define HALF_BYTES 16
#define MXCSR_MASK 0xFFFFU

struct xsave_header {
    uint64_t xstate_bv;
    uint64_t xcomp_bv;
    uint64_t reserved[6];
};

/* One instruction's traffic with its area. After a failure, further moves do nothing. */
struct transfer {
    struct lp *lp;
    const struct cpu_xsave_area *area;
    bool saving;
    enum tdxsim_result result;
};

size_t xstate_compacted_offset(const struct machine *machine, uint64_t format, unsigned component)
{
    size_t offset = XSAVE_EXTENDED;

    for (unsigned i = XSTATE_AVX; i < MACHINE_XSTATE_COMPONENTS; i++) {
        if (!(format & BIT(i)))
            continue;
        if (machine->components[i].aligned)
            offset = align_up(offset, LINE_BYTES);
        if (i == component)
            break;
        offset += machine->components[i].size;
    }
    return offset;
}

/* The list of pages may come from memory that the host has corrupted. */
static uint64_t hpa_at(const struct cpu_xsave_area *area, size_t offset)
{
    return align_down(area->page_hpas[offset / PAGE_BYTES], PAGE_BYTES) + offset % PAGE_BYTES;
}

static void move(struct transfer *transfer, size_t offset, void *registers, size_t size)
{
    struct lp *lp = transfer->lp;
    uint8_t *bytes = registers;

    offset += transfer->area->offset;
    while (size && transfer->result == TDXSIM_OK) {
        size_t part = address_page_part(offset, size);
        uint64_t hpa;

        if (offset / PAGE_BYTES >= transfer->area->page_count) {
            transfer->result = lp_explain(lp, TDXSIM_GP, "the XSAVE area is too small", 0, 0);
            return;
        }
        hpa = hpa_at(transfer->area, offset);
        transfer->result =
            mca_check(lp, transfer->saving ? mktme_write(&lp->port, hpa, bytes, part)
                                           : mktme_read(&lp->port, hpa, bytes, part));
        offset += part;
        bytes += part;
        size -= part;
    }
}

/* The lower or the upper half of each YMM register. */
static void move_halves(struct transfer *transfer, size_t offset, size_t half)
{
    uint8_t(*ymm)[2 * HALF_BYTES] = transfer->lp->state.ymm;
    uint8_t halves[COUNT_OF(transfer->lp->state.ymm)][HALF_BYTES] = {0};

    for (size_t i = 0; transfer->saving && i < COUNT_OF(halves); i++)
        memcpy(halves[i], ymm[i] + half * HALF_BYTES, HALF_BYTES);
    move(transfer, offset, halves, sizeof(halves));
    for (size_t i = 0; !transfer->saving && i < COUNT_OF(halves); i++)
        memcpy(ymm[i] + half * HALF_BYTES, halves[i], HALF_BYTES);
}

APART static void move_components(struct transfer *transfer, uint64_t components, uint64_t format)
{
    struct lp *lp = transfer->lp;
    struct lp_x87 *x87 = &lp->state.x87;

    if (components & XCR0_X87) {
        move(transfer, 0, x87, offsetof(struct lp_x87, mxcsr));
        move(transfer, offsetof(struct lp_x87, registers), x87->registers, sizeof(x87->registers));
    }
    if (components & XCR0_SSE) {
        x87->mxcsr_mask = MXCSR_MASK;
        move(transfer, XSAVE_MXCSR, &x87->mxcsr, sizeof(x87->mxcsr) + sizeof(x87->mxcsr_mask));
        move_halves(transfer, XSAVE_XMM, 0);
    }
    if (components & XCR0_AVX)
        move_halves(transfer, XSAVE_EXTENDED, 1);
    for (uint64_t left = components & ~XSTATE_IN_LP_STATE; left; left &= left - 1) {
        unsigned i = __builtin_ctzll(left);
        const struct xstate_component *component = &lp->machine->components[i];

        move(transfer, xstate_compacted_offset(lp->machine, format, i),
             lp->xstate + component->offset, component->size);
    }
}

static bool halves_are_zero(const struct lp *lp, size_t half)
{
    uint64_t seen = 0;

    for (size_t i = 0; i < COUNT_OF(lp->state.ymm); i++) {
        uint64_t words[2];

        memcpy(words, lp->state.ymm[i] + half * HALF_BYTES, HALF_BYTES);
        seen |= words[0] | words[1];
    }
    return seen == 0;
}

/* So that what is saved depends on the registers' values, not on which core had them in hand. */
APART static void retire_zero_vectors(struct lp *lp)
{
    if (lp->state.x87.mxcsr == MXCSR_RESET && halves_are_zero(lp, 0))
        lp->state.xinuse &= ~XCR0_SSE;
    if (halves_are_zero(lp, 1))
        lp->state.xinuse &= ~XCR0_AVX;
}

static uint64_t header_hpa(const struct cpu_xsave_area *area)
{
    return hpa_at(area, area->offset + XSAVE_XSTATE_BV);
}

static bool has_header(const struct cpu_xsave_area *area)
{
    return is_aligned(area->offset, LINE_BYTES) &&
           area->offset + XSAVE_EXTENDED <= area->page_count * PAGE_BYTES;
}

enum tdxsim_result cpu_xsaves(struct lp *lp, const struct cpu_xsave_area *area, uint64_t mask)
{
    struct transfer transfer = {lp, area, true};
    uint64_t requested = mask & xstate_enabled(lp);
    struct xsave_header *header;

    if (unlikely(!has_header(area)))
        return TDXSIM_GP;
    if (unlikely(lp->state.xinuse & requested)) {
        retire_zero_vectors(lp);
        move_components(&transfer, lp->state.xinuse & requested, requested);
        if (transfer.result != TDXSIM_OK)
            return transfer.result;
    }
    header = mktme_map_rw(&lp->port, header_hpa(area), sizeof(*header));
    if (unlikely(!header))
        return mca_consume(lp, false);
    header->xstate_bv = lp->state.xinuse & requested;
    header->xcomp_bv = requested | XCOMP_BV_COMPACTED;
    return TDXSIM_OK;
}

static bool is_valid_header(const struct lp *lp, const struct xsave_header *header)
{
    const uint64_t *reserved = header->reserved;

    return (header->xcomp_bv & ~xstate_enabled(lp)) == XCOMP_BV_COMPACTED &&
           !(header->xstate_bv & (~header->xcomp_bv | XCOMP_BV_COMPACTED)) &&
           !(reserved[0] | reserved[1] | reserved[2] | reserved[3] | reserved[4] | reserved[5]);
}

APART static enum tdxsim_result load_components(struct lp *lp, const struct cpu_xsave_area *area,
                                                uint64_t components, uint64_t format)
{
    struct transfer transfer = {lp, area, false};
    uint32_t mxcsr = 0;

    if (components & XCR0_SSE)
        move(&transfer, XSAVE_MXCSR, &mxcsr, sizeof(mxcsr));
    if (mxcsr & ~MXCSR_MASK)
        return lp_explain(lp, TDXSIM_GP, "XRSTORS: MXCSR {x} has reserved bits set", mxcsr, 0);
    move_components(&transfer, components, format);
    lp->state.xinuse |= components;
    return transfer.result;
}

enum tdxsim_result cpu_xrstors(struct lp *lp, const struct cpu_xsave_area *area, uint64_t mask)
{
    const struct xsave_header *header;
    uint64_t stored;

    if (unlikely(!has_header(area)))
        return TDXSIM_GP;
    header = mktme_map_ro(&lp->port, header_hpa(area), sizeof(*header));
    if (unlikely(!header))
        return mca_consume(lp, false);
    if (unlikely(!is_valid_header(lp, header)))
        return lp_explain(lp, TDXSIM_GP, "XRSTORS: bad header, with XSTATE_BV {x} and XCOMP_BV {x}",
                          header->xstate_bv, header->xcomp_bv);
    stored = header->xstate_bv & mask & xstate_enabled(lp);
    if (unlikely(stored)) {
        enum tdxsim_result result = load_components(lp, area, stored, header->xcomp_bv);

        if (result != TDXSIM_OK)
            return result;
    }
    if (unlikely(lp->state.xinuse & ~stored))
        cpu_xrstors_init(lp, mask & ~stored);
    return TDXSIM_OK;
}
