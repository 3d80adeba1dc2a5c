/* Reads, writes and imports an element under the rights and hooks of its row. */
#include "module/md/element.h"

#include "cpu/vmx_defs.h"
#include "module/hpa.h"
#include "module/md/storage.h"
#include "module/mem/gpa.h"

#define POSTED_DESCRIPTOR_SIZE 64

static uint64_t whole(const struct md_element *e)
{
    return UINT64_MAX >> (64 - 8 * e->field->info.element_size);
}

static uint64_t rights(const struct call *c, const struct abi_field *field, uint64_t mask)
{
    return mask && module_has(c, field->extension) ? mask | field->extension_bits : mask;
}

static uint64_t merge(uint64_t old, uint64_t value, uint64_t mask)
{
    return (old & ~mask) | (value & mask);
}

static tdx_status fetch_from_vmcs(struct call *c, struct md_element *e)
{
    if (md_code(e) & VMCS_ENCODING_HIGH)
        return REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT,
                      "{x} names the high half of a VMCS field; use the whole", e->id);
    vcpu_load_vmcs(c, e->vcpu, e->vm);
    if (!hw_try_vmread(c->lp, md_code(e), &e->value))
        return REFUSE(c, TDX_METADATA_FIELD_ID_INCORRECT, "this CPU has no VMCS field {x}",
                      md_code(e));
    return TDX_SUCCESS;
}

/* Fills in `e`, with the present value and no regard to rights. */
static tdx_status fetch(struct call *c, const struct md_view *view, const struct md_cursor *at,
                        bool writing, struct md_element *e)
{
    const struct abi_field *field = at->field;

    *e = (struct md_element){
        .field = field,
        .id = at->id,
        .index = (at->id - field->info.id) & ID_CODE,
        .vm = field->info.vm,
        .actor = view->actor,
        .writing = writing,
        .readable = rights(c, field, field->info.read_mask[view->actor]),
        .writable = rights(c, field, field->info.write_mask[view->actor]),
        .td = view->td,
        .vcpu = view->scope == TDXSIM_SCOPE_VCPU ? view->vcpu : NULL,
        .value = field->value,
    };
    if (field->home == ABI_HOME_VMCS)
        TRY(fetch_from_vmcs(c, e));
    else if (!field->by_cpuid) /* Its hook works out the index. */
        e->storage = md_locate(c, e);
    if (e->storage)
        e->value = md_load(e->storage, field->info.element_size);
    if (field->on_read)
        TRY(field->on_read(c, e));
    e->value &= whole(e);
    return TDX_SUCCESS;
}

static bool debugger_only(const struct md_element *e, const uint64_t *masks)
{
    return e->actor == TDXSIM_ACTOR_HOST && masks[TDXSIM_ACTOR_DEBUG_HOST];
}

tdx_status md_read(struct call *c, const struct md_view *view, const struct md_cursor *at,
                   struct md_element *e)
{
    TRY(fetch(c, view, at, false, e));
    e->value &= e->readable;
    if (e->readable)
        return TDX_SUCCESS;
    if (debugger_only(e, e->field->info.read_mask))
        return REFUSE(c, TDX_METADATA_FIELD_NOT_READABLE,
                      "the host may read field {x} only in a TD with ATTRIBUTES.DEBUG", e->id);
    return REFUSE(c, TDX_METADATA_FIELD_NOT_READABLE, "this caller may not read field {x}", e->id);
}

/* fetch(), then narrows the mask to what the actor may write. */
static tdx_status begin_write(struct call *c, const struct md_view *view,
                              const struct md_cursor *at, uint64_t mask, struct md_element *e)
{
    TRY(fetch(c, view, at, true, e));
    e->old = e->value;
    e->mask = mask & e->writable;
    if (e->mask)
        return TDX_SUCCESS;
    if (e->writable)
        return REFUSE(
            c, TDX_METADATA_FIELD_NOT_WRITABLE,
            "the write mask {x} has none of the writable bits of field {x}, which are {x}", mask,
            e->id, e->writable);
    if (debugger_only(e, e->field->info.write_mask))
        return REFUSE(c, TDX_METADATA_FIELD_NOT_WRITABLE,
                      "the host may write field {x} only in a TD with ATTRIBUTES.DEBUG", e->id);
    return REFUSE(c, TDX_METADATA_FIELD_NOT_WRITABLE, "this caller may not write field {x}", e->id);
}

/* A read-only bit may be in the mask if it is written as the caller would read it. */
static tdx_status check_read_only_bits(struct call *c, const struct md_element *e, uint64_t value,
                                       uint64_t mask)
{
    uint64_t changed = ((e->old & e->readable) ^ value) & mask & ~e->writable;

    if (changed)
        return REFUSE_VALUE(c, "the write would change bits {x} of field {x}, which are read-only",
                            changed, e->id);
    return TDX_SUCCESS;
}

static tdx_status write_to_td(struct call *c, struct md_element *e, uint64_t value, uint64_t mask)
{
    TRY(check_read_only_bits(c, e, value, mask));
    e->value = merge(e->old, value, e->mask);
    if (e->field->on_write)
        TRY(e->field->on_write(c, e));
    if (!e->done && !md_replace(e->storage, e->field->info.element_size, e->old, e->value))
        return REFUSE(c, TDX_OPERAND_BUSY | OPERAND_METADATA_FIELD,
                      "another LP wrote field {x} at the same time", e->id);
    return TDX_SUCCESS;
}

static tdx_status check_address(struct call *c, const struct md_element *e)
{
    uint64_t size = md_code(e) == VMCS_POSTED_INTR_DESC_ADDR ? POSTED_DESCRIPTOR_SIZE : PAGE_BYTES;

    if (e->value == NULL_PA)
        return TDX_SUCCESS;
    if (e->field->address == ABI_ADDRESS_SHARED_HPA && !hpa_is_shared(c, e->value, size))
        return REFUSE_VALUE(c, "field {x} takes an HPA of shared memory, and {x} is not one", e->id,
                            e->value);
    if (e->field->address == ABI_ADDRESS_PRIVATE_GPA && !gpa_is_private(e->td, e->value))
        return REFUSE_VALUE(c, "field {x} takes a private GPA, and {x} is not one", e->id,
                            e->value);
    return TDX_SUCCESS;
}

static tdx_status write_to_vcpu(struct call *c, struct md_element *e, uint64_t value, uint64_t mask)
{
    /* Hooks see this too: as in Intel's module, a write of a whole element starts from zero. */
    if (e->mask == whole(e))
        e->old = 0;
    /* An address starts as all ones, which must not linger in bits that cannot be written. */
    if (e->field->address != ABI_ADDRESS_NONE && (e->old & ADDRESS_UNSET))
        e->old &= e->writable;

    e->value = merge(e->old, value, e->mask);
    if (!md_by_migration(e)) {
        TRY(check_read_only_bits(c, e, value, mask));
        TRY(check_address(c, e));
    }
    if (e->field->on_write)
        TRY(e->field->on_write(c, e));
    if (e->done)
        return TDX_SUCCESS;
    if (e->storage)
        md_store(e->storage, e->field->info.element_size, e->value);
    else if (!hw_try_vmwrite(c->lp, md_code(e), e->value))
        return REFUSE(c, TDX_METADATA_FIELD_NOT_WRITABLE, "this CPU cannot write VMCS field {x}",
                      md_code(e));
    return TDX_SUCCESS;
}

tdx_status md_write(struct call *c, const struct md_view *view, const struct md_cursor *at,
                    uint64_t value, uint64_t mask, uint64_t *old)
{
    struct md_element e;

    TRY(begin_write(c, view, at, mask, &e));

    uint64_t seen = e.value & e.readable;
    TRY(e.vcpu ? write_to_vcpu(c, &e, value, mask) : write_to_td(c, &e, value, mask));
    *old = seen;
    return TDX_SUCCESS;
}

tdx_status md_import(struct call *c, const struct md_view *view, const struct md_cursor *at,
                     const uint64_t *values, uint64_t mask)
{
    struct md_element e;

    /* The source module's description of itself is passed over. */
    if (view->scope == TDXSIM_SCOPE_GLOBAL)
        return TDX_SUCCESS;
    TRY(begin_write(c, view, at, mask, &e));
    if (e.vcpu)
        return write_to_vcpu(c, &e, values[0], mask);

    e.incoming = values;
    e.value = values[0] & e.mask;
    if (e.field->on_import)
        TRY(e.field->on_import(c, &e));
    for (unsigned i = 0; !e.done && i < e.field->info.elements; i++) {
        unsigned size = e.field->info.element_size;
        void *storage = (uint8_t *)e.storage + (size_t)i * size;

        md_store(storage, size, merge(md_load(storage, size), values[i], e.mask));
    }
    return TDX_SUCCESS;
}
