/* Imports metadata lists. They come from another platform, so nothing in them is trusted. */
#include "cpu/x86_defs.h"
#include "module/fatal.h"
#include "module/md/element.h"

/* The details of a failure have the number of the sequence in bits 15:0, and these marks. */
#define IN_HEADER   UINT64_C(0xFFFF)
#define IN_SEQUENCE UINT64_C(0xFFFF0000)

#define ID_IDENTITY (ID_SCOPE | ID_CLASS | ID_CODE)

struct reader {
    const struct md_view *view;
    struct md_cursor at;
    const uint64_t *words;
    size_t left;
    uint64_t *culprit;
};

static tdx_status blame(const struct reader *r, uint64_t culprit, tdx_status status)
{
    *r->culprit = culprit;
    return status;
}

static const uint64_t *take(struct reader *r, size_t words)
{
    r->left -= words;
    r->words += words;
    return r->words - words;
}

static enum abi_import duty(const struct reader *r)
{
    return r->at.field->import[r->view->actor == TDXSIM_ACTOR_MUTABLE];
}

/* Passes over fields that may be left out, as far as the one that `id` names. */
static void skip_optional(struct call *c, struct reader *r, uint64_t id)
{
    while (r->at.field && !ids_agree(r->at.id, id, ID_IDENTITY) && duty(r) != ABI_IMPORT_REQUIRED)
        md_next_field(c, &r->at);
}

static tdx_status import_field(struct call *c, struct reader *r, uint64_t mask)
{
    if (r->left < r->at.field->info.elements)
        return blame(r, r->at.id,
                     REFUSE(c, TDX_METADATA_LIST_OVERFLOW | IN_SEQUENCE,
                            "the list ends within field {x}", r->at.id));

    const uint64_t *values = take(r, r->at.field->info.elements);
    if (duty(r) == ABI_IMPORT_IGNORED)
        return TDX_SUCCESS;

    tdx_status status = md_import(c, r->view, &r->at, values, mask);
    if (status == TDX_SUCCESS || status == TDX_METADATA_FIELD_NOT_WRITABLE)
        return TDX_SUCCESS;
    return blame(r, r->at.id, status);
}

static tdx_status import_sequence(struct call *c, struct reader *r)
{
    uint64_t header = *take(r, 1);
    uint64_t mask = header & ID_HAS_MASK ? *take(r, 1) : UINT64_MAX;

    if (header & ID_RESERVED)
        return blame(r, header,
                     REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT | IN_SEQUENCE,
                            "sequence header {x} has reserved bits set", header));
    if (!ids_agree(header, r->at.id, ID_ELEMENT_SIZE))
        return blame(r, header,
                     REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT,
                            "sequence header {x} has the wrong element size", header));
    /* A header can pass for "no field". Intel's module then follows a null pointer. */
    if (!r->at.field) {
        fatal_exception(c->lp, VECTOR_PF);
        hw_shutdown(c->lp);
    }

    for (uint64_t more = field_get(header, ID_LAST_FIELD);; more--) {
        TRY(import_field(c, r, mask));
        md_next_field(c, &r->at);
        if (more == 0)
            return TDX_SUCCESS;
        if (!r->at.field || !ids_agree(r->at.id, header, ID_CLASS))
            return blame(r, header,
                         REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT,
                                "sequence {x} runs past the last field of its class", header));
    }
}

static tdx_status refuse_missing(struct call *c, const struct reader *r)
{
    if (!r->at.field)
        return blame(r, MD_NO_FIELD,
                     REFUSE(c, TDX_REQUIRED_METADATA_FIELD_MISSING,
                            "the state goes on past the last field, or has a field out of order"));
    return blame(r, r->at.id,
                 REFUSE(c, TDX_REQUIRED_METADATA_FIELD_MISSING,
                        "the state leaves out field {x}, which is required", r->at.id));
}

static tdx_status import_next_sequence(struct call *c, struct reader *r, unsigned number)
{
    if (r->left < 2)
        return REFUSE(c, TDX_METADATA_LIST_OVERFLOW | IN_SEQUENCE | number,
                      "the list ends before its sequence {d}", number);

    uint64_t header = r->words[0];
    if (!ids_agree(header, r->at.id, ID_SCOPE))
        return blame(r, header,
                     REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT | IN_SEQUENCE | number,
                            "sequence header {x} is of another scope", header));
    skip_optional(c, r, header);
    if (!ids_agree(header, r->at.id, ID_IDENTITY))
        return refuse_missing(c, r);

    tdx_status status = import_sequence(c, r);
    return status == TDX_SUCCESS ? status : status + number;
}

static tdx_status check_header(struct call *c, uint64_t header)
{
    uint64_t bytes = field_get(header, LIST_BYTES);

    if (!(header & LIST_SEQUENCES) || (header & LIST_RESERVED) || bytes < sizeof(header))
        return REFUSE(c, TDX_INVALID_METADATA_LIST_HEADER | IN_HEADER,
                      "list header {x} has no sequences, too small a size or reserved bits set",
                      header);
    if (bytes > PAGE_BYTES)
        return REFUSE(c, TDX_METADATA_LIST_OVERFLOW | IN_HEADER,
                      "a list of {d} bytes does not fit its page", bytes);
    return TDX_SUCCESS;
}

tdx_status md_import_list(struct call *c, const struct md_view *view,
                          const uint64_t list[MD_LIST_WORDS], bool last, struct md_import *import)
{
    struct reader r = {view, md_first(view, true), list + 1, 0, &import->culprit};
    uint64_t start = import->next;

    *import = (struct md_import){.next = MD_NO_FIELD};
    TRY(check_header(c, list[0]));
    if (!id_is_none(start))
        TRY(md_seek_field(c, view, start, &r.at));

    r.left = field_get(list[0], LIST_BYTES) / sizeof(uint64_t) - 1;
    for (unsigned number = 0; number < field_get(list[0], LIST_SEQUENCES); number++)
        TRY(import_next_sequence(c, &r, number));

    if (last)
        skip_optional(c, &r, MD_NO_FIELD);
    if (last == (r.at.field != NULL))
        return refuse_missing(c, &r);
    import->next = r.at.id;
    return TDX_SUCCESS;
}
