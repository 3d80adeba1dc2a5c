/* A place among the fields of a scope, and the order in which they follow one another. */
#ifndef MODULE_MD_CURSOR_H
#define MODULE_MD_CURSOR_H

#include "abi/fields.h"
#include "module/md/field_id.h"

struct md_cursor {
    const struct abi_field *field; /* NULL past the last. */
    const struct abi_field *end;
    uint64_t id; /* MD_NO_FIELD past the last. */
    unsigned l2_vms;
};

/* At the first field that the view's actor may read, or write. */
struct md_cursor md_first(const struct md_view *view, bool writable);

/* At the element that `id` names. The cursor keeps `id` as it is, ignored bits and all. */
tdx_status md_seek_element(struct call *c, const struct md_view *view, uint64_t id,
                           struct md_cursor *at);

/* At a field, of which `id` must name the first element and give the size. */
tdx_status md_seek_field(struct call *c, const struct md_view *view, uint64_t id,
                         struct md_cursor *at);

void md_next_element(struct call *c, struct md_cursor *at);
void md_next_field(struct call *c, struct md_cursor *at);

/* Moves on, if need be, to where `actor` may read. */
void md_skip_unreadable(struct md_cursor *at, enum tdxsim_actor actor);

#endif
