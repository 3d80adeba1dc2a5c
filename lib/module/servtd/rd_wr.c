/*
 * TDG.SERVTD.RD and TDG.SERVTD.WR: a service TD reaches the fields of its target.
 *
 * A failure that the host has brought about, such as a target that is gone, is a cross-TD exit:
 * the host hears of it first, and the guest gets the status when it is entered again.
 */
#include <string.h>

#include "abi/leaves.h"
#include "module/md/md.h"
#include "module/servtd/binding.h"
#include "module/vp/exit.h"

#define HANDLE_SLOT BITS(11, 0)

static bool status_is(tdx_status status, tdx_status code)
{
    return (status & BITS(63, 32)) == code;
}

static tdx_status tell_host(struct call *c, uint64_t target_hpa, tdx_status status)
{
    return vp_exit_cross_td(c, TDX_CROSS_TD_TRAP, status, target_hpa);
}

static tdx_status open_target(struct call *c, struct td *target, uint64_t hpa)
{
    tdx_status status = td_lock_as_guest(c, target, hpa, OPERAND_TDR);

    if (status_is(status, TDX_OPERAND_BUSY_HOST_PRIORITY))
        return status;
    if (status == TDX_SUCCESS)
        status = td_check_other_state(c, target, LOCK_SHARED);
    if (status == TDX_SUCCESS || status_is(status, TDX_OPERAND_BUSY))
        return status;
    return tell_host(c, hpa, status);
}

static tdx_status check_uuid(struct call *c, const struct td *target)
{
    const uint64_t uuid[] = {c->in.r10, c->in.r11, c->in.r12, c->in.r13};

    if (memcmp(uuid, target->tdr->td_uuid, sizeof(uuid)) == 0)
        return TDX_SUCCESS;
    if (memcmp(uuid, target->tdcs->pre_import_uuid, sizeof(uuid)) != 0)
        return REFUSE(c, TDX_TARGET_UUID_MISMATCH, "R10 to R13 are not the UUID of TD {x}",
                      target->hpa);
    servtd_report_uuid(c, target);
    return REFUSE(c, TDX_TARGET_UUID_UPDATED,
                  "the import gave TD {x} its source's UUID: repeat the call with the one that is "
                  "now in R10 to R13",
                  target->hpa);
}

static tdx_status check_binding(struct call *c, const struct td *target, unsigned slot)
{
    const struct servtd_binding *binding = &target->tdcs->servtd_bindings_table[slot];
    uint8_t info_hash[HW_SHA384_SIZE];

    TRY(lock_as_guest(c, &target->tdcs->servtd_bindings_lock, LOCK_SHARED,
                      OPERAND_SERVTD_BINDINGS));
    if (binding->state != SERVTD_BOUND)
        return tell_host(c, target->hpa,
                         REFUSE(c, TDX_SERVTD_NOT_BOUND | slot,
                                "TDH.SERVTD.BIND has not filled slot {d} of TD {x}", slot,
                                target->hpa));
    if (memcmp(binding->uuid, c->td->tdr->td_uuid, sizeof(binding->uuid)) != 0)
        return tell_host(c, target->hpa,
                         REFUSE(c, TDX_SERVTD_UUID_MISMATCH,
                                "another service TD is bound to TD {x}", target->hpa));

    TRY(servtd_measure(c, c->td, binding->attributes, info_hash));
    if (memcmp(binding->info_hash, info_hash, sizeof(info_hash)) != 0)
        return tell_host(c, target->hpa,
                         REFUSE(c, TDX_SERVTD_INFO_HASH_MISMATCH,
                                "the service TD has extended an RTMR that the binding does not "
                                "ignore, since it was bound to TD {x}",
                                target->hpa));
    return TDX_SUCCESS;
}

static tdx_status reach_target(struct call *c, struct td *target, struct md_view *view)
{
    const uint64_t handle = c->in.rcx - servtd_handle_offset(c->td);
    const unsigned slot = (unsigned)(handle & HANDLE_SLOT);

    *view = (struct md_view){TDXSIM_SCOPE_TD, TDXSIM_ACTOR_MIGTD, target, NULL};
    c->out->r8 = 0;
    if (slot >= TD_MAX_SERVTDS)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "{x} is not a handle that TDH.SERVTD.BIND made for this service TD",
                      c->in.rcx);
    TRY(open_target(c, target, handle & HPA_PAGE_MASK));
    TRY(check_uuid(c, target));
    return check_binding(c, target, slot);
}

tdx_status tdg_servtd_rd(struct call *c)
{
    struct td target;
    struct md_view view;

    c->out->rdx = MD_NO_FIELD;
    TRY(reach_target(c, &target, &view));
    return md_serve_read(c, &view, true);
}

tdx_status tdg_servtd_wr(struct call *c)
{
    struct td target;
    struct md_view view;

    TRY(reach_target(c, &target, &view));
    return md_serve_write(c, &view);
}
