/* TDH.EXPORT.STATE.IMMUTABLE, TDH.EXPORT.STATE.TD and TDH.EXPORT.STATE.VP. */
#include <string.h>

#include "abi/leaves.h"
#include "module/md/field_id.h"
#include "module/mem/sept.h"
#include "module/mig/mbmd.h"
#include "module/mig/page_list.h"
#include "module/mig/session.h"

#define MAX_EXPORTS           INT32_MAX
#define GLOBAL_PAGES_EXPORTED 1U /* The immutable state opens with the module's own fields. */

static void begin_bundle(struct call *c, const struct stream *stream, enum tdxsim_mb_type type,
                         uint64_t detail)
{
    stream_begin(c, stream, stream->td->tdcs->mig_enc_working_key);
    stream->context->mbmd = mbmd_make(stream, type, detail);
    mbmd_start_message(c, stream);
}

static tdx_status resume_bundle(struct call *c, const struct stream *stream,
                                const struct vcpu *vcpu)
{
    const struct stream_call call = page_list_call(c, vcpu);

    TRY(stream_check_started(c, stream));
    TRY(stream_take_up_state(c, stream));
    return stream_check_same(c, stream, &call);
}

/* Fills the next buffer, and sets `*last` if that was the end of the state. */
static tdx_status export_page(struct call *c, struct migsc *context, struct md_view view,
                              bool *last)
{
    uint64_t list[MD_LIST_WORDS];
    uint64_t buffer;

    TRY(page_list_get(c, context->pages_done, OPERAND_MIG_BUFF_LIST_ENTRY, &buffer));
    if (view.actor == TDXSIM_ACTOR_IMMUTABLE && context->pages_done < GLOBAL_PAGES_EXPORTED)
        view.scope = TDXSIM_SCOPE_GLOBAL;
    memset(list, 0, sizeof(list));
    *last = md_dump_list(c, &view, &context->next_field, list) == TDX_SUCCESS &&
            view.scope != TDXSIM_SCOPE_GLOBAL;
    if (view.vcpu)
        vcpu_unload_vmcs(c, view.vcpu);

    const size_t used = min_u64(field_get(list[0], LIST_BYTES), sizeof(list));
    memset((uint8_t *)list + used, 0, sizeof(list) - used);
    mbmd_add_page(c, context, HW_GCM_ENCRYPT, hw_map_rw(c->lp, buffer, PAGE_BYTES), list);
    context->pages_done++;
    return TDX_SUCCESS;
}

static tdx_status before_next_page(struct call *c, const struct stream *stream,
                                   const struct vcpu *vcpu)
{
    if (stream->context->pages_done >= page_list_length(c))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R9,
                      "the state does not fit the {d} buffers of the list in R9",
                      page_list_length(c));

    const tdx_status status = sept_yield(c, stream->td, TDX_INTERRUPTED_RESUMABLE);
    if (status != TDX_SUCCESS) {
        const struct stream_call call = page_list_call(c, vcpu);

        stream_suspend_state(c, stream, &call);
        c->out->rdx = stream->context->pages_done;
    }
    return status;
}

/* Exports what is left of the bundle in hand. */
static tdx_status finish_bundle(struct call *c, const struct stream *stream,
                                const struct md_view *view)
{
    struct migsc *context = stream->context;

    TRY(page_list_check_address(c));
    for (bool last = false; !last;) {
        TRY(export_page(c, context, *view, &last));
        if (!last)
            TRY(before_next_page(c, stream, view->vcpu));
    }
    TRY(mbmd_check_buffer(c));

    hw_gcm_message_mac(&context->message, context->mbmd.mac);
    mbmd_store(c, &context->mbmd);
    context->mb_counter++;
    stream->td->tdcs->total_mb_count++;
    c->out->rdx = context->pages_done;
    return TDX_SUCCESS;
}

static tdx_status check_exportable(struct call *c, const struct td *td)
{
    if (!(td->tdcs->attributes & TD_ATTR_MIGRATABLE))
        return REFUSE(c, TDX_TD_NOT_MIGRATABLE, "TD {x} lacks ATTRIBUTES.MIGRATABLE", td->hpa);
    if (td->tdcs->mig_count != 0)
        return REFUSE(c, TDX_PREVIOUS_EXPORT_CLEANUP_INCOMPLETE,
                      "{d} page(s) of an aborted export still need TDH.EXPORT.RESTORE",
                      td->tdcs->mig_count);
    return session_check_streams(c, td);
}

static tdx_status begin_export(struct call *c, const struct stream *stream)
{
    struct td *td = stream->td;

    TRY(page_list_check_form(c, TDXSIM_MIG_IMMUTABLE_STATE_PAGES));
    TRY(page_list_check_address(c));
    TRY(session_check_key_set(c, td));
    TRY(session_start(c, td));
    td->tdcs->dirty_count = 0;
    begin_bundle(c, stream, TDXSIM_MB_IMMUTABLE_STATE,
                 field_set(stream_count(td), MBMD_SYS_PAGES, GLOBAL_PAGES_EXPORTED));

    if (td->tdcs->export_count >= MAX_EXPORTS)
        return REFUSE(c, TDX_MAX_EXPORTS_EXCEEDED, "TD {x} has had all of its {d} exports", td->hpa,
                      MAX_EXPORTS);
    td->tdcs->export_count++;
    td->tdcs->field_support_at_init |= TD_SUPPORTS_MIG_INTERRUPTED_COUNT;
    return TDX_SUCCESS;
}

tdx_status tdh_export_state_immutable(struct call *c)
{
    struct td td;
    struct stream stream;
    const struct md_view view = {TDXSIM_SCOPE_TD, TDXSIM_ACTOR_IMMUTABLE, &td, NULL};

    c->out->rdx = 0;
    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_EXCLUSIVE));
    TRY(session_lock(c, &td, LOCK_EXCLUSIVE));
    TRY(check_exportable(c, &td));
    TRY(mbmd_check_buffer(c));
    TRY(stream_open_first(c, &td, &stream));
    TRY(stream_resuming(c) ? resume_bundle(c, &stream, NULL) : begin_export(c, &stream));
    TRY(finish_bundle(c, &stream, &view));

    td.tdcs->total_mb_count = 1;
    td.tdcs->op_state = OP_STATE_LIVE_EXPORT;
    return TDX_SUCCESS;
}

static tdx_status export_mutable(struct call *c, const struct stream *stream,
                                 const struct md_view *view)
{
    const struct vcpu *vcpu = view->vcpu;

    if (stream_resuming(c)) {
        TRY(resume_bundle(c, stream, vcpu));
    } else if (vcpu) {
        TRY(page_list_check_form(c, TDXSIM_MIG_VP_STATE_PAGES));
        begin_bundle(c, stream, TDXSIM_MB_VP_STATE, vcpu->tdvps->vcpu_index & MBMD_COUNT);
    } else {
        TRY(page_list_check_form(c, TDXSIM_MIG_TD_STATE_PAGES));
        begin_bundle(c, stream, TDXSIM_MB_TD_STATE, 0);
    }
    return finish_bundle(c, stream, view);
}

tdx_status tdh_export_state_td(struct call *c)
{
    struct td td;
    struct stream stream;
    const struct md_view view = {TDXSIM_SCOPE_TD, TDXSIM_ACTOR_MUTABLE, &td, NULL};

    c->out->rdx = 0;
    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_EXCLUSIVE));
    TRY(stream_open_first(c, &td, &stream));
    TRY(stream_check_started(c, &stream));
    return export_mutable(c, &stream, &view);
}

tdx_status tdh_export_state_vp(struct call *c)
{
    struct td td;
    struct vcpu vcpu;
    struct stream stream;
    const struct md_view view = {TDXSIM_SCOPE_VCPU, TDXSIM_ACTOR_MUTABLE, &td, &vcpu};

    c->out->rdx = 0;
    TRY(vcpu_lock(c, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_SHARED, &td, &vcpu));
    TRY(td_check_state(c, &td, LOCK_SHARED));
    TRY(vcpu_open(c, &td, &vcpu));
    TRY(vcpu_check_and_associate(c, &td, &vcpu, false));
    if (vcpu.tdvps->export_count == td.tdcs->export_count)
        return REFUSE(c, TDX_VCPU_ALREADY_EXPORTED, "VCPU {d} has been exported in this session",
                      vcpu.tdvps->vcpu_index);
    TRY(stream_open(c, &td, &stream));
    TRY(export_mutable(c, &stream, &view));

    vcpu.tdvps->export_count = td.tdcs->export_count;
    return TDX_SUCCESS;
}
