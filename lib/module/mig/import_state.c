/*
 * TDH.IMPORT.STATE.IMMUTABLE, TDH.IMPORT.STATE.TD and TDH.IMPORT.STATE.VP.
 *
 * Fields are stored as they are decrypted, before the MAC at the end is known. So almost any
 * failure ends the import for good, and a bad field is reported only if the MAC is right.
 */
#include <string.h>

#include "abi/leaves.h"
#include "module/md/field_id.h"
#include "module/mem/sept.h"
#include "module/mig/mbmd.h"
#include "module/mig/page_list.h"
#include "module/mig/session.h"
#include "module/mr/measure.h"
#include "module/virt/config.h"
#include "module/virt/native.h"

/* ---- What the three leaves share ---- */

static tdx_status load_mbmd(struct call *c, const struct stream *stream, enum tdxsim_mb_type type,
                            uint64_t detail_bits)
{
    struct tdxsim_mbmd *mbmd = &stream->context->mbmd;

    TRY(mbmd_check_buffer(c));
    mbmd_load(c, mbmd);
    TRY(mbmd_check_form(c, stream->td, mbmd, stream->index, type, detail_bits));
    TRY(mbmd_check_epoch(c, stream->td, mbmd));
    return mbmd_check_turn(c, mbmd, stream->context->mb_counter);
}

static void begin_bundle(struct call *c, const struct stream *stream)
{
    mbmd_start_message(c, stream);
    stream->context->mb_counter++;
    stream->context->first_error = TDX_SUCCESS;
    stream->context->culprit = 0;
}

static tdx_status resume_bundle(struct call *c, const struct stream *stream,
                                const struct vcpu *vcpu)
{
    const struct stream_call call = page_list_call(c, vcpu);

    TRY(stream_take_up_state(c, stream));
    return import_require(stream->td, stream_check_same(c, stream, &call));
}

/* The pages with the source module's own fields, which open the immutable state. */
static unsigned global_pages(const struct migsc *context, const struct md_view *view)
{
    if (view->actor != TDXSIM_ACTOR_IMMUTABLE)
        return 0;
    return (unsigned)field_get(context->mbmd.detail, MBMD_SYS_PAGES);
}

static void withhold(struct migsc *context, tdx_status status, uint64_t culprit)
{
    if (context->first_error == TDX_SUCCESS && status != TDX_SUCCESS) {
        context->first_error = status;
        context->culprit = culprit;
    }
}

static tdx_status import_list(struct call *c, struct migsc *context, struct md_view view)
{
    const unsigned globals = global_pages(context, &view);
    struct md_import progress = {.next = context->next_field};
    uint64_t list[MD_LIST_WORDS];
    uint64_t buffer;

    TRY(page_list_get(c, context->pages_done, OPERAND_PAGE, &buffer));
    mbmd_add_page(c, context, HW_GCM_DECRYPT, list, hw_map_ro(c->lp, buffer, PAGE_BYTES));
    if (field_get(list[0], LIST_BYTES) > PAGE_BYTES) {
        withhold(context,
                 REFUSE(c, TDX_OPERAND_INVALID | OPERAND_PAGE,
                        "the list in buffer {d} is longer than its page", context->pages_done),
                 0);
        list[0] = field_set(list[0], LIST_BYTES, PAGE_BYTES);
    }

    const unsigned done = ++context->pages_done;
    const bool last = done == globals || done == page_list_length(c);
    if (done <= globals)
        view.scope = TDXSIM_SCOPE_GLOBAL;

    const tdx_status status = md_import_list(c, &view, list, last, &progress);
    withhold(context, status, progress.culprit);
    context->next_field = last ? MD_NO_FIELD : progress.next;
    if (view.vcpu)
        vcpu_unload_vmcs(c, view.vcpu);
    return TDX_SUCCESS;
}

/* Until it is resumed, what has been half imported must not be used. */
static tdx_status before_next_page(struct call *c, const struct stream *stream,
                                   const struct md_view *view)
{
    const tdx_status status = sept_yield(c, stream->td, TDX_INTERRUPTED_RESUMABLE);
    const struct stream_call call = page_list_call(c, view->vcpu);

    if (status == TDX_SUCCESS)
        return status;
    stream_suspend_state(c, stream, &call);
    if (view->actor == TDXSIM_ACTOR_IMMUTABLE)
        stream->td->tdcs->op_state = OP_STATE_START_IMPORT;
    if (view->vcpu && view->vcpu->tdvps->vcpu_state != VCPU_DISABLED)
        view->vcpu->tdvps->vcpu_state = VCPU_IMPORT;
    c->out->rcx = c->in.rcx;
    c->out->rdx = c->in.rdx;
    return status;
}

/* Imports what is left of the bundle in hand. */
static tdx_status finish_bundle(struct call *c, const struct stream *stream,
                                const struct md_view *view)
{
    struct migsc *context = stream->context;
    const struct td *td = stream->td;
    unsigned failed_page = 0;

    TRY(import_require(td, page_list_check_form(c, global_pages(context, view) + 1)));
    TRY(import_require(td, page_list_check_address(c)));
    for (bool more = true; more;) {
        const bool clean = context->first_error == TDX_SUCCESS;

        TRY(import_require(td, import_list(c, context, *view)));
        if (clean && context->first_error != TDX_SUCCESS)
            failed_page = context->pages_done;
        more = context->pages_done < page_list_length(c);
        if (more)
            TRY(before_next_page(c, stream, view));
    }
    TRY(import_require(td, mbmd_verify_message(c, stream)));
    if (context->first_error == TDX_SUCCESS)
        return TDX_SUCCESS;

    c->out->rcx = context->culprit;
    /* The reason that was left for the first error stands only if no page came after it. */
    if (failed_page == context->pages_done)
        return import_require(td, context->first_error);
    return import_require(td, REFUSE(c, context->first_error,
                                     "the bundle is authentic, and this platform refuses its state "
                                     "at field {x}",
                                     context->culprit));
}

/* ---- The immutable state ---- */

static tdx_status check_key(struct call *c, const struct tdcs *tdcs)
{
    static const uint64_t zero[COUNT_OF(tdcs->mig_dec_key)];
    const tdx_status unfit = TDX_INVALID_MIGRATION_DECRYPTION_KEY;
    const uint64_t *key = tdcs->mig_dec_key;

    if (memcmp(key, zero, sizeof(zero)) == 0)
        return REFUSE(c, unfit, "MIG_DEC_KEY is zero, and must be the source's MIG_ENC_KEY");
    if (memcmp(key, tdcs->mig_dec_working_key, sizeof(zero)) == 0 ||
        memcmp(key, tdcs->mig_enc_working_key, sizeof(zero)) == 0)
        return REFUSE(c, unfit, "MIG_DEC_KEY is a key of the previous session: exchange new ones");
    if (memcmp(key, tdcs->mig_enc_key, sizeof(zero)) == 0)
        return REFUSE(c, unfit,
                      "MIG_DEC_KEY is this TD's own MIG_ENC_KEY: the migration TD wrote the wrong "
                      "key, or both platforms have the same seed and drew the same one");
    return TDX_SUCCESS;
}

static tdx_status load_first_mbmd(struct call *c, const struct stream *stream)
{
    const struct tdxsim_mbmd *mbmd = &stream->context->mbmd;

    TRY(load_mbmd(c, stream, TDXSIM_MB_IMMUTABLE_STATE, MBMD_COUNT | MBMD_SYS_PAGES));
    if (!(mbmd->detail & MBMD_SYS_PAGES))
        return REFUSE(c, TDX_INVALID_MBMD, "the MBMD counts no page of global state");
    if (mbmd->num_f_migs > stream_count(stream->td))
        return REFUSE(c, TDX_NUM_MIGS_HIGHER_THAN_CREATED,
                      "the source has {d} streams besides the backward one, and this TD has {d}",
                      mbmd->num_f_migs, stream_count(stream->td));
    return TDX_SUCCESS;
}

static tdx_status begin_import(struct call *c, const struct stream *stream)
{
    struct td *td = stream->td;

    TRY(session_check_key_set(c, td));
    TRY(check_key(c, td->tdcs));
    TRY(session_start(c, td));
    stream_begin(c, stream, td->tdcs->mig_dec_working_key);
    TRY(import_require(td, load_first_mbmd(c, stream)));

    begin_bundle(c, stream);
    virt_import_begin(td);
    td->tdcs->field_support_at_init |= TD_SUPPORTS_MIG_INTERRUPTED_COUNT;
    return TDX_SUCCESS;
}

/* Checks the fields against each other, and derives those that do not travel. */
static tdx_status configure_td(struct call *c, struct td *td)
{
    struct tdcs *tdcs = td->tdcs;

    TRY(virt_import_check_vmx_msrs(c, td));
    if (tdcs->num_vcpus > tdcs->max_vcpus)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_NUM_VCPUS,
                      "the TD has {d} VCPUs, and its MAX_VCPUS is {d}", tdcs->num_vcpus,
                      tdcs->max_vcpus);
    tdcs->td_epoch = 1;
    TRY(virt_import_finish(c, td));
    servtd_hash_update(td);
    return TDX_SUCCESS;
}

tdx_status tdh_import_state_immutable(struct call *c)
{
    struct td td;
    struct stream stream;
    const struct md_view view = {TDXSIM_SCOPE_TD, TDXSIM_ACTOR_IMMUTABLE, &td, NULL};

    c->out->rcx = c->out->rdx = 0;
    TRY(native_check_cpuid_limit(c));
    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_NONE));
    TRY(session_check_streams(c, &td));
    TRY(stream_open_first(c, &td, &stream));
    if (stream_resuming(c)) {
        TRY(stream_check_started(c, &stream));
        TRY(resume_bundle(c, &stream, NULL));
    } else {
        TRY(begin_import(c, &stream));
    }
    TRY(finish_bundle(c, &stream, &view));
    TRY(import_require(&td, configure_td(c, &td)));

    td.tdcs->total_mb_count = 1;
    td.tdcs->op_state = OP_STATE_MEMORY_IMPORT;
    return TDX_SUCCESS;
}

/* ---- The TD's mutable state ---- */

tdx_status tdh_import_state_td(struct call *c)
{
    struct td td;
    struct stream stream;
    const struct md_view view = {TDXSIM_SCOPE_TD, TDXSIM_ACTOR_MUTABLE, &td, NULL};

    c->out->rcx = c->out->rdx = 0;
    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_NONE));
    TRY(stream_open_first(c, &td, &stream));
    TRY(stream_check_started(c, &stream));
    if (stream_resuming(c)) {
        TRY(resume_bundle(c, &stream, NULL));
    } else {
        stream_begin(c, &stream, td.tdcs->mig_dec_working_key);
        TRY(import_require(&td, load_mbmd(c, &stream, TDXSIM_MB_TD_STATE, 0)));
        begin_bundle(c, &stream);
    }
    TRY(finish_bundle(c, &stream, &view));

    virt_update_cpuid_flags(&td);
    td.tdcs->total_mb_count++;
    td.tdcs->op_state = OP_STATE_STATE_IMPORT;
    return TDX_SUCCESS;
}

/* ---- A VCPU's state ---- */

static tdx_status begin_vcpu(struct call *c, const struct stream *stream, struct vcpu *vcpu)
{
    const unsigned state = vcpu->tdvps->vcpu_state;

    stream_begin(c, stream, stream->td->tdcs->mig_dec_working_key);
    if (state != VCPU_UNINITIALIZED)
        return REFUSE(c, TDX_VCPU_STATE_INCORRECT | state,
                      "state has already been imported into this VCPU");
    TRY(load_mbmd(c, stream, TDXSIM_MB_VP_STATE, MBMD_COUNT));

    begin_bundle(c, stream);
    vcpu->tdvps->last_exit_tsc = hw_rdtsc(c->lp);
    vcpu_init_state(c, stream->td, vcpu, true);
    return TDX_SUCCESS;
}

static tdx_status resume_vcpu(struct call *c, struct td *td, struct vcpu *vcpu)
{
    const unsigned state = vcpu->tdvps->vcpu_state;

    if (state != VCPU_IMPORT && state != VCPU_DISABLED)
        return REFUSE(c, TDX_VCPU_STATE_INCORRECT | state, "the VCPU is not being imported");
    return vcpu_associate(c, td, vcpu);
}

static tdx_status admit_vcpu(struct call *c, const struct td *td, const struct vcpu *vcpu)
{
    const uint32_t count = (uint32_t)min_u64(td->tdcs->num_vcpus, TD_MAX_VCPUS);
    const uint32_t index = vcpu->tdvps->vcpu_index % TD_MAX_VCPUS;

    if (td->tdcs->num_migrated_vcpus++ >= count)
        return REFUSE(c, TDX_ALL_VCPUS_IMPORTED, "the TD's {d} VCPU(s) have all been imported",
                      count);
    if (!td->tdcs->topology_enum_configured)
        return TDX_SUCCESS;

    const struct tdcs_tables *tables = td_tables(c, td);
    const uint32_t id = tables->x2apic_ids[index];
    for (uint32_t other = 0; other < count; other++) {
        if (other != index && tables->x2apic_ids[other] == id)
            return REFUSE(c, TDX_X2APIC_ID_NOT_UNIQUE | id,
                          "VCPUs {d} and {d} both have x2APIC ID {x}", index, other, id);
    }
    return TDX_SUCCESS;
}

tdx_status tdh_import_state_vp(struct call *c)
{
    struct td td;
    struct vcpu vcpu;
    struct stream stream;
    const struct md_view view = {TDXSIM_SCOPE_VCPU, TDXSIM_ACTOR_MUTABLE, &td, &vcpu};

    c->out->rcx = c->out->rdx = 0;
    TRY(vcpu_lock(c, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_SHARED, &td, &vcpu));
    TRY(td_check_state(c, &td, LOCK_SHARED));
    TRY(vcpu_open(c, &td, &vcpu));
    TRY(stream_open(c, &td, &stream));
    if (stream_resuming(c)) {
        TRY(resume_bundle(c, &stream, &vcpu));
        TRY(import_require(&td, resume_vcpu(c, &td, &vcpu)));
    } else {
        TRY(import_require(&td, begin_vcpu(c, &stream, &vcpu)));
    }
    TRY(finish_bundle(c, &stream, &view));
    TRY(import_require(&td, admit_vcpu(c, &td, &vcpu)));

    md_finish_vcpu_import(c, &td, &vcpu);
    if (vcpu.tdvps->vcpu_state != VCPU_DISABLED)
        vcpu.tdvps->vcpu_state = VCPU_READY;
    td.tdcs->total_mb_count++;
    return TDX_SUCCESS;
}
