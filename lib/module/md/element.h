/*
 * One element of a field on its way in or out, and what the hooks that the tables name do with it.
 *
 *   on_read    runs before the rights are checked, for writes too, and may replace `value`.
 *   on_write   sees the merged `value`. It may refuse it, change it, or set `done`.
 *   on_import  does the same for a whole field of a TD, which it finds in `incoming`. A VCPU's
 *              fields are imported through on_write.
 */
#ifndef MODULE_MD_ELEMENT_H
#define MODULE_MD_ELEMENT_H

#include "module/md/cursor.h"
#include "module/td.h"
#include "module/vp/vcpu.h"

/* Set in an address field that has never been written. */
#define ADDRESS_UNSET BIT(63)

struct md_element {
    const struct abi_field *field;
    uint64_t id;
    unsigned index; /* Among the elements of all the fields in the row. */
    unsigned vm;
    enum tdxsim_actor actor;
    bool writing;
    uint64_t readable, writable; /* The actor's rights. */
    struct td *td;
    struct vcpu *vcpu;
    void *storage; /* NULL if it is not in memory. */

    uint64_t value;
    uint64_t old;             /* What a write was merged into. */
    uint64_t mask;            /* The bits that are written. */
    const uint64_t *incoming; /* Not masked. */
    bool done;                /* Store nothing: the hook has, or there is nothing to store. */
};

static inline bool md_by_host(const struct md_element *e)
{
    return e->actor == TDXSIM_ACTOR_HOST || e->actor == TDXSIM_ACTOR_DEBUG_HOST;
}

static inline bool md_by_migration(const struct md_element *e)
{
    return e->actor == TDXSIM_ACTOR_IMMUTABLE || e->actor == TDXSIM_ACTOR_MUTABLE;
}

/* The field code, which for a VMCS field is its encoding. */
static inline uint32_t md_code(const struct md_element *e)
{
    return e->id & ID_CODE;
}

/* Refuses a value, with a reason as for REFUSE(). */
#define REFUSE_VALUE(c, ...) REFUSE(c, TDX_METADATA_FIELD_VALUE_NOT_VALID, __VA_ARGS__)

/* Reads the element at the cursor into `e->value`, as far as the actor may see it. */
tdx_status md_read(struct call *c, const struct md_view *view, const struct md_cursor *at,
                   struct md_element *e);

/* Writes the bits of `value` in `mask`, and yields what the actor could see of the old value. */
tdx_status md_write(struct call *c, const struct md_view *view, const struct md_cursor *at,
                    uint64_t value, uint64_t mask, uint64_t *old);

/* Imports every element of the field at the cursor. */
tdx_status md_import(struct call *c, const struct md_view *view, const struct md_cursor *at,
                     const uint64_t *values, uint64_t mask);

#endif
