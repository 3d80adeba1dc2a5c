/* The part that all RD and WR leaves share: from the ID in RDX to the value in R8. */
#include "module/md/element.h"

static tdx_status seek_operand(struct call *c, const struct md_view *view, struct md_cursor *at)
{
    uint64_t stray = c->in.rdx & (ID_RESERVED | ID_LAST_ELEMENT | ID_LAST_FIELD);

    if (stray)
        return REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT,
                      "bits {x} of field ID {x} must be 0 for it to name one element", stray,
                      c->in.rdx);
    return md_seek_element(c, view, field_set(c->in.rdx, ID_SCOPE, view->scope), at);
}

tdx_status md_serve_read(struct call *c, const struct md_view *view, bool enumerate)
{
    struct md_cursor at;
    struct md_element e;

    if (enumerate && id_is_none(c->in.rdx)) {
        c->out->rdx = md_first(view, false).id;
        return TDX_METADATA_FIRST_FIELD_ID_IN_CONTEXT;
    }
    TRY(seek_operand(c, view, &at));
    TRY(md_read(c, view, &at, &e));
    if (enumerate) {
        md_next_element(c, &at);
        md_skip_unreadable(&at, view->actor);
        c->out->rdx = at.id;
    }
    c->out->r8 = e.value;
    return TDX_SUCCESS;
}

tdx_status md_serve_write(struct call *c, const struct md_view *view)
{
    struct md_cursor at;

    TRY(seek_operand(c, view, &at));
    return md_write(c, view, &at, c->in.r8, c->in.r9, &c->out->r8);
}
