/* What the memory controller checks when it loads a line, and what it records when it stores one.
 */
#include <stdlib.h>

#include "mktme/cache.h"
#include "mktme/visit.h"

struct mem_line line_metadata(const struct mem_page *page, unsigned line)
{
    const struct mem_content *content = mem_content(page);

    if (!content->framed)
        return (struct mem_line){.stamp = content->stamp};
    if (!content->frame->lines)
        return (struct mem_line){.stamp = content->frame->stamp};
    return content->frame->lines[line];
}

bool line_is_plain(const struct visit *visit, unsigned line)
{
    struct mem_line metadata = line_metadata(&visit->page, line);

    return metadata.stamp == visit->stamp && !metadata.sealed && !metadata.poison;
}

static void copy_stored(const struct mem_page *page, size_t offset, uint8_t *to, size_t size)
{
    const struct mem_content *content = mem_content(page);

    if (content->framed)
        memcpy(to, content->frame->bytes + offset, size);
    else
        mem_pattern_expand(to, content->pattern, offset, size);
}

struct mem_line line_sealed(const struct visit *visit, unsigned line, uint8_t bytes[LINE_BYTES])
{
    struct mem_line metadata = line_metadata(&visit->page, line);

    copy_stored(&visit->page, line * LINE_BYTES, bytes, LINE_BYTES);
    if (!metadata.sealed)
        engine_seal(visit->agent->mktme->engine, visit->pa + line * LINE_BYTES, &metadata, bytes);
    return metadata;
}

enum mktme_result line_poison(struct visit *visit, unsigned line)
{
    struct mem_frame *frame = visit_edit_lines(visit);

    if (!frame)
        return MKTME_NO_MEMORY;
    frame->lines[line].poison = 1;
    return MKTME_OK;
}

static enum line_load fail_load(struct visit *visit, unsigned line, uint8_t bytes[LINE_BYTES],
                                enum mktme_poison_cause cause)
{
    memset(bytes, 0, LINE_BYTES);
    if (cause != MKTME_WAS_POISONED && !visit->agent->traceless &&
        line_poison(visit, line) != MKTME_OK)
        return LOAD_NO_MEMORY;
    *visit->agent->fault =
        (struct mktme_fault){MKTME_POISON, cause, visit->hpa + line * LINE_BYTES};
    return LOAD_POISON;
}

enum line_load line_load(struct visit *visit, unsigned line, uint8_t bytes[LINE_BYTES])
{
    struct mem_line stored = line_metadata(&visit->page, line);
    bool private_keyid = visit->stamp & STAMP_OWNER;
    bool private_line = stored.stamp & STAMP_OWNER;

    if (stored.poison)
        return fail_load(visit, line, bytes, MKTME_WAS_POISONED);
    if (private_keyid && !private_line)
        return fail_load(visit, line, bytes, MKTME_NOT_OWNED);
    if (!private_keyid && private_line) {
        memset(bytes, 0, LINE_BYTES);
        return LOAD_FOREIGN;
    }
    if (line_is_plain(visit, line)) {
        copy_stored(&visit->page, line * LINE_BYTES, bytes, LINE_BYTES);
        return LOAD_PLAIN;
    }

    uint32_t mac = line_sealed(visit, line, bytes).mac;
    enum unseal_result result = engine_unseal(
        visit->agent->mktme->engine, visit->pa + line * LINE_BYTES, visit->stamp, mac, bytes);

    if (result == UNSEAL_BAD_MAC)
        return fail_load(visit, line, bytes, MKTME_BAD_MAC);
    return stored.sealed && result == UNSEAL_EXACT ? LOAD_UNSEALED : LOAD_FOREIGN;
}

enum mktme_result lines_read(struct visit *visit, size_t offset, uint8_t *to, size_t size)
{
    if (likely(visit_is_plain(visit))) {
        copy_stored(&visit->page, offset, to, size);
        return MKTME_OK;
    }
    for (size_t part; size; offset += part, to += part, size -= part) {
        unsigned line = offset / LINE_BYTES;
        uint8_t bytes[LINE_BYTES];

        part = min_u64(size, LINE_BYTES - offset % LINE_BYTES);
        /* Only the bytes asked for: another thread may be writing the rest of the line. */
        if (line_is_plain(visit, line)) {
            copy_stored(&visit->page, offset, to, part);
            continue;
        }

        enum mktme_result result = load_result(line_load(visit, line, bytes));

        if (result != MKTME_OK) {
            memset(to, 0, size);
            return result;
        }
        memcpy(to, bytes + offset % LINE_BYTES, part);
    }
    return MKTME_OK;
}

uint8_t *lines_claim(struct visit *visit, uint64_t lines)
{
    const struct mktme_config *config = &visit->agent->mktme->config;
    bool whole = lines == ALL_LINES;
    bool by_line = config->eager || (!whole && !visit_is_plain(visit));
    struct mem_frame *frame = by_line ? visit_edit_lines(visit) : visit_edit(visit, !whole);

    if (!frame || (config->dirty_lines && !cache_note_store(visit, frame, lines)))
        return NULL;
    if (by_line) {
        for (uint64_t rest = lines; rest; rest &= rest - 1)
            frame->lines[lowest_line(rest)] = (struct mem_line){.stamp = visit->stamp};
    } else if (!visit_is_plain(visit)) {
        mem_frame_revoke(frame);
        free(frame->lines);
        frame->lines = NULL;
        frame->stamp = visit->stamp;
    }
    return frame->bytes;
}

enum mktme_result line_merge(struct visit *visit, size_t offset, const uint8_t *from, size_t size)
{
    unsigned line = offset / LINE_BYTES;
    bool shared_keyid = !(visit->stamp & STAMP_OWNER);
    bool plain = line_is_plain(visit, line);
    uint8_t old[LINE_BYTES];

    /* DEPARTURE: with no memory types, the erratum strikes cached stores as well as uncached. */
    if (visit->agent->mktme->config.partial_write_erratum && shared_keyid &&
        line_metadata(&visit->page, line).stamp & STAMP_OWNER)
        return line_poison(visit, line);
    if (!plain) {
        struct mktme_fault earlier = *visit->agent->fault;
        enum mktme_result result = load_result(line_load(visit, line, old));

        if (result == MKTME_POISON && shared_keyid) {
            *visit->agent->fault = earlier;
            return MKTME_OK;
        }
        if (result != MKTME_OK)
            return result;
    }

    uint8_t *bytes = lines_claim(visit, BIT(line));

    if (!bytes)
        return MKTME_NO_MEMORY;
    if (!plain)
        memcpy(bytes + line * LINE_BYTES, old, LINE_BYTES);
    memcpy(bytes + offset, from, size);
    return MKTME_OK;
}
