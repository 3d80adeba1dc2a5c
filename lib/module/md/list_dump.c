/*
 * Writes metadata lists: a header word, then sequences. A sequence is a field ID and the elements
 * of a run of like fields, one word each.
 */
#include "module/fatal.h"
#include "module/md/element.h"

/* False for a field that has no value to give. */
static bool dump_field(struct call *c, const struct md_view *view, struct md_cursor at,
                       uint64_t *words)
{
    for (unsigned i = 0; i < at.field->info.elements; i++, at.id++) {
        struct md_element e;
        tdx_status status = md_read(c, view, &at, &e);

        if (status == TDX_METADATA_FIELD_NOT_READABLE || status == TDX_METADATA_FIELD_SKIP)
            return false;
        module_require(c, status == TDX_SUCCESS, 71, "a field of a metadata list cannot be read");
        if (!e.done)
            words[i] = e.value;
    }
    return true;
}

/* Whether one sequence can hold both. */
static bool follows(const struct md_cursor *next, const struct md_cursor *last)
{
    const struct tdxsim_field_info *info = &last->field->info;

    return next->field && !last->field->by_cpuid && next->field->info.elements == info->elements &&
           ids_agree(next->id, last->id + info->elements * info->stride,
                     ID_CLASS | ID_CODE | ID_ELEMENT_SIZE);
}

static uint64_t sequence_header(const struct md_cursor *first, unsigned fields)
{
    uint64_t header = field_set(first->id, ID_LAST_ELEMENT, first->field->info.elements - 1);

    return field_set(header, ID_LAST_FIELD, fields - 1);
}

static bool fits(const struct md_cursor *at, size_t words)
{
    return at->field && at->field->info.elements <= words;
}

/* Writes as much of a run as `room` words hold. Returns the words used: 0 if it was empty. */
static size_t dump_sequence(struct call *c, const struct md_view *view, struct md_cursor *at,
                            uint64_t *words, size_t room)
{
    const struct md_cursor first = *at;
    unsigned fields = 0;
    size_t used = 1;

    for (bool more = true; more && fits(at, room - used);) {
        const struct md_cursor last = *at;

        more = dump_field(c, view, last, words + used);
        if (more) {
            used += last.field->info.elements;
            fields++;
        }
        md_next_field(c, at);
        md_skip_unreadable(at, view->actor);
        more = more && follows(at, &last);
    }
    if (fields == 0)
        return 0;
    words[0] = sequence_header(&first, fields);
    return used;
}

tdx_status md_dump_list(struct call *c, const struct md_view *view, uint64_t *id,
                        uint64_t list[MD_LIST_WORDS])
{
    struct md_cursor at = md_first(view, false);
    uint64_t start = *id;
    unsigned sequences = 0;
    size_t used = 1;

    *id = MD_NO_FIELD;
    if (!id_is_none(start))
        TRY(md_seek_field(c, view, start, &at));
    while (used < MD_LIST_WORDS && fits(&at, MD_LIST_WORDS - used - 1)) {
        size_t words = dump_sequence(c, view, &at, list + used, MD_LIST_WORDS - used);

        sequences += words != 0;
        used += words;
    }
    list[0] = field_set(used * sizeof(uint64_t), LIST_SEQUENCES, sequences);
    *id = at.id;
    return at.field ? TDX_METADATA_LIST_OVERFLOW : TDX_SUCCESS;
}
