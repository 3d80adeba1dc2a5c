/* TDH.SERVTD.BIND and TDH.SERVTD.PREBIND: who may serve a TD. */
#include <string.h>

#include "abi/leaves.h"
#include "module/fatal.h"
#include "module/servtd/binding.h"

#define ALLOWED_ATTRIBUTES (TDXSIM_SERVTD_INSTANCE_BINDING | SERVTD_IGNORED_TDINFO)

#define FATAL_BINDING_STATE 59

/* Checks slot, type and attributes, which both leaves have in R8 to R10, and locks the table. */
static tdx_status lock_slot(struct call *c, const struct td *td, struct servtd_binding **binding)
{
    if (c->in.r8 >= TD_MAX_SERVTDS)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "there is no binding slot {d}: a TD has only slot 0", c->in.r8);
    if (c->in.r9 != TDXSIM_SERVTD_TYPE_MIGRATION)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R9,
                      "there is no service TD type {d}, only 0, the migration TD", c->in.r9);
    if (c->in.r10 & ~ALLOWED_ATTRIBUTES)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R10,
                      "bits {x} of the binding's attributes are reserved",
                      c->in.r10 & ~ALLOWED_ATTRIBUTES);
    *binding = &td->tdcs->servtd_bindings_table[c->in.r8];
    return lock_as_host(c, &td->tdcs->servtd_bindings_lock, LOCK_EXCLUSIVE,
                        OPERAND_SERVTD_BINDINGS);
}

/* Records what any service TD in this slot must be. */
static void set_terms(struct call *c, const struct td *td, struct servtd_binding *binding,
                      const uint8_t *info_hash)
{
    if (binding->state == SERVTD_NOT_BOUND)
        td->tdcs->servtd_num++;
    binding->type = (uint16_t)c->in.r9;
    binding->attributes = c->in.r10;
    memcpy(binding->info_hash, info_hash, sizeof(binding->info_hash));
}

static tdx_status check_terms(struct call *c, const struct servtd_binding *binding,
                              const uint8_t *info_hash)
{
    if (binding->type != c->in.r9)
        return REFUSE(c, TDX_SERVTD_TYPE_MISMATCH, "the slot is for a service TD of type {d}",
                      binding->type);
    if (binding->attributes != c->in.r10)
        return REFUSE(c, TDX_SERVTD_ATTR_MISMATCH, "the slot has attributes {x}, and R10 has {x}",
                      binding->attributes, c->in.r10);
    if (memcmp(binding->info_hash, info_hash, sizeof(binding->info_hash)) != 0)
        return REFUSE(c, TDX_SERVTD_INFO_HASH_MISMATCH,
                      "the TDINFO of TD {x} does not hash to what the slot was first given",
                      c->in.rdx);
    return TDX_SUCCESS;
}

/* The terms are part of the target's measurement, so they cannot change once that is closed. */
static tdx_status admit(struct call *c, const struct td *target, struct servtd_binding *binding,
                        const uint8_t *info_hash)
{
    const unsigned state = td_op_state(target);

    if (binding->state > SERVTD_BOUND)
        module_fatal_td(c, FATAL_BINDING_STATE, "a binding is in no known state", target->hpa);
    if (binding->state != SERVTD_NOT_BOUND)
        return check_terms(c, binding, info_hash);
    if (state != OP_STATE_UNINITIALIZED && state != OP_STATE_INITIALIZED)
        return REFUSE(c, TDX_OP_STATE_INCORRECT | state,
                      "TD {x} is in state {op_state}: the first binding, or TDH.SERVTD.PREBIND, "
                      "must come before TDH.MR.FINALIZE or the import",
                      target->hpa, state);
    set_terms(c, target, binding, info_hash);
    return TDX_SUCCESS;
}

tdx_status tdh_servtd_bind(struct call *c)
{
    struct td target;
    struct td service;
    struct servtd_binding *binding;
    uint8_t info_hash[HW_SHA384_SIZE];

    c->out->rcx = c->out->r10 = c->out->r11 = c->out->r12 = c->out->r13 = 0;
    if (c->in.rcx == c->in.rdx)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX, "a TD cannot be its own service TD");
    TRY(td_open(c, &target, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_SHARED));
    TRY(td_lock(c, &service, c->in.rdx, LOCK_SHARED, OPERAND_RDX));
    TRY(td_check_other_state(c, &service, LOCK_SHARED));
    TRY(lock_slot(c, &target, &binding));
    TRY(servtd_measure(c, &service, c->in.r10, info_hash));
    TRY(admit(c, &target, binding, info_hash));

    memcpy(binding->uuid, service.tdr->td_uuid, sizeof(binding->uuid));
    binding->state = SERVTD_BOUND;
    c->out->rcx = (target.hpa | c->in.r8) + servtd_handle_offset(&service);
    servtd_report_uuid(c, &target);
    return TDX_SUCCESS;
}

tdx_status tdh_servtd_prebind(struct call *c)
{
    struct td td;
    struct servtd_binding *binding;

    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_SHARED));
    TRY(hpa_check_shared(c, c->in.rdx, TDXSIM_SERVTD_INFO_HASH_ALIGN, OPERAND_RDX));
    TRY(lock_slot(c, &td, &binding));
    if (binding->state == SERVTD_BOUND)
        return REFUSE(c, TDX_SERVTD_BOUND, "TDH.SERVTD.BIND has already filled slot {d}", c->in.r8);

    set_terms(c, &td, binding, hw_map_ro(c->lp, c->in.rdx, HW_SHA384_SIZE));
    binding->state = SERVTD_PRE_BOUND;
    return TDX_SUCCESS;
}
