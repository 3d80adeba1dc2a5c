/* Physical access to the DIMMs: reading ciphertext, tampering, and injecting poison. */
#include "mktme/visit.h"

struct probe {
    struct mktme_fault fault;
    struct agent agent;
    struct visit visit;
    unsigned line;
};

static enum mktme_result probe_begin(struct probe *probe, struct mktme *mktme, uint64_t pa,
                                     uint64_t lines)
{
    if (!reaches_ram(mktme, pa))
        return MKTME_REFUSED;
    probe->agent = outside_agent(mktme, &probe->fault);
    probe->line = pa % PAGE_BYTES / LINE_BYTES;
    return visit_begin(&probe->visit, &probe->agent, pa, lines);
}

static enum mktme_result probe_end(struct probe *probe)
{
    visit_end(&probe->visit);
    return probe->fault.result;
}

enum mktme_result mktme_probe(struct mktme *mktme, uint64_t pa, struct mktme_dram_line *line)
{
    struct probe probe;
    enum mktme_result result = probe_begin(&probe, mktme, pa, lines_of(pa, 1));

    if (result != MKTME_OK)
        return result;

    struct mem_line metadata = line_sealed(&probe.visit, probe.line, line->ciphertext);

    line->mac = metadata.mac;
    line->owner = metadata.stamp & STAMP_OWNER;
    line->poison = metadata.poison;
    return probe_end(&probe);
}

enum mktme_result mktme_tamper(struct mktme *mktme, uint64_t pa, const struct mktme_dram_line *line)
{
    struct probe probe;
    enum mktme_result result = probe_begin(&probe, mktme, pa, lines_of(pa, 1));

    if (result != MKTME_OK)
        return result;

    struct mem_frame *frame = visit_edit_lines(&probe.visit);

    if (frame) {
        memcpy(frame->bytes + probe.line * LINE_BYTES, line->ciphertext, LINE_BYTES);
        frame->lines[probe.line] = (struct mem_line){
            .stamp = line->owner ? STAMP_OWNER : 0,
            .sealed = 1,
            .poison = line->poison,
            .mac = line->mac & MAC_MASK,
        };
    }
    return probe_end(&probe);
}

enum mktme_result mktme_poison(struct mktme *mktme, uint64_t pa)
{
    struct probe probe;
    enum mktme_result result = probe_begin(&probe, mktme, pa, lines_of(pa, 1));

    if (result != MKTME_OK)
        return result;
    line_poison(&probe.visit, probe.line);
    return probe_end(&probe);
}

enum mktme_result mktme_page_bits(struct mktme *mktme, uint64_t pa, uint64_t *owner,
                                  uint64_t *poison)
{
    struct probe probe;
    enum mktme_result result = probe_begin(&probe, mktme, pa, ALL_LINES);

    *owner = 0;
    *poison = 0;
    if (result != MKTME_OK)
        return result;
    for (unsigned line = 0; line < PAGE_LINES; line++) {
        struct mem_line metadata = line_metadata(&probe.visit.page, line);

        *owner |= (uint64_t)(metadata.stamp & STAMP_OWNER) << line;
        *poison |= (uint64_t)metadata.poison << line;
    }
    return probe_end(&probe);
}
