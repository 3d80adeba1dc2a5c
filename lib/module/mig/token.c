/*
 * The bundles that are an MBMD alone: the TRACK and ABORT leaves of both sides.
 *
 * These keep two copies of a TD from running. The source gives up its right to run as it makes the
 * start token, which the destination needs. It gets the right back only with an abort token, and
 * the destination fails for good as it makes one.
 */
#include "abi/leaves.h"
#include "module/mig/mbmd.h"
#include "module/mig/session.h"

#define FATAL_COUNT_IMPORT_TRACK 365
#define FATAL_COUNT_EXPORT_ABORT 367
#define FATAL_COUNT_EXPORT_TRACK 368
#define FATAL_COUNT_IMPORT_ABORT 369

/* ---- Epoch tokens ---- */

static tdx_status open_for_token(struct call *c, struct td *td, uint64_t flags,
                                 struct stream *stream)
{
    TRY(stream_check_first(c, flags));
    TRY(mbmd_check_buffer(c));
    TRY(stream_open_first(c, td, stream));
    return stream_check_started(c, stream);
}

static tdx_status next_epoch(struct call *c, const struct td *td)
{
    if (td->tdcs->mig_epoch == TDXSIM_MIG_EPOCH_OUT_OF_ORDER - 1)
        return REFUSE(c, TDX_MIGRATION_EPOCH_OVERFLOW, "the session has run out of epochs");
    td->tdcs->mig_epoch++;
    return TDX_SUCCESS;
}

static tdx_status end_in_order_export(struct call *c, const struct td *td)
{
    const unsigned state = td_op_state(td);

    if (state != OP_STATE_PAUSED_EXPORT)
        return REFUSE(c, TDX_OP_STATE_INCORRECT | state,
                      "TD {x} can still run: the start token needs TDH.EXPORT.PAUSE first",
                      td->hpa);
    if (td->tdcs->dirty_count != 0)
        return REFUSE(c, TDX_EXPORTED_DIRTY_PAGES_REMAIN,
                      "{d} page(s) were unblocked after their export: export them again, or cancel "
                      "them",
                      td->tdcs->dirty_count);
    td->tdcs->mig_epoch = TDXSIM_MIG_EPOCH_OUT_OF_ORDER;
    td->tdcs->op_state = OP_STATE_POST_EXPORT;
    streams_forget_interruptions(c, td, FATAL_COUNT_EXPORT_TRACK);
    return TDX_SUCCESS;
}

tdx_status tdh_export_track(struct call *c)
{
    struct td td;
    struct stream stream;

    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_EXCLUSIVE));
    TRY(session_lock(c, &td, LOCK_EXCLUSIVE));
    TRY(open_for_token(c, &td, TDXSIM_MIG_IN_ORDER_DONE, &stream));
    TRY(c->in.r10 & TDXSIM_MIG_IN_ORDER_DONE ? end_in_order_export(c, &td) : next_epoch(c, &td));

    stream_begin(c, &stream, td.tdcs->mig_enc_working_key);
    stream.context->mb_counter = 0;

    struct tdxsim_mbmd token = mbmd_make(&stream, TDXSIM_MB_EPOCH_TOKEN, ++td.tdcs->total_mb_count);
    mbmd_seal(c, &stream, &token);
    mbmd_store(c, &token);
    stream.context->mb_counter++;
    return TDX_SUCCESS;
}

static tdx_status check_epoch_token(struct call *c, const struct stream *stream,
                                    const struct tdxsim_mbmd *token)
{
    const struct tdcs *tdcs = stream->td->tdcs;

    TRY(mbmd_check_form(c, stream->td, token, 0, TDXSIM_MB_EPOCH_TOKEN, UINT64_MAX));
    TRY(mbmd_check_turn(c, token, 0));
    if (token->mig_epoch <= tdcs->mig_epoch)
        return REFUSE(c, TDX_INVALID_MBMD, "the token starts epoch {x}, and the import is in {x}",
                      token->mig_epoch, tdcs->mig_epoch);
    if (token->total_mb != tdcs->total_mb_count + 1)
        return REFUSE(
            c, TDX_INVALID_MBMD,
            "the source exported {d} bundles before this token, and {d} have been imported",
            token->total_mb - 1, tdcs->total_mb_count);
    return mbmd_verify(c, stream, token);
}

static tdx_status end_in_order_import(struct call *c, const struct td *td)
{
    if (td->tdcs->num_migrated_vcpus != td->tdcs->num_vcpus)
        return REFUSE(c, TDX_SOME_VCPUS_NOT_MIGRATED,
                      "the start token came after the state of {d} of the TD's {d} VCPUs",
                      td->tdcs->num_migrated_vcpus, td->tdcs->num_vcpus);
    streams_forget_interruptions(c, td, FATAL_COUNT_IMPORT_TRACK);
    td->tdcs->op_state = OP_STATE_POST_IMPORT;
    return TDX_SUCCESS;
}

tdx_status tdh_import_track(struct call *c)
{
    struct td td;
    struct stream stream;
    struct tdxsim_mbmd token;

    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_NONE));
    TRY(open_for_token(c, &td, 0, &stream));
    stream_begin(c, &stream, td.tdcs->mig_dec_working_key);
    mbmd_load(c, &token);
    TRY(import_require(&td, check_epoch_token(c, &stream, &token)));
    if (token.mig_epoch == TDXSIM_MIG_EPOCH_OUT_OF_ORDER)
        TRY(import_require(&td, end_in_order_import(c, &td)));

    stream.context->mb_counter = 1;
    td.tdcs->total_mb_count++;
    td.tdcs->mig_epoch = token.mig_epoch;
    return TDX_SUCCESS;
}

/* ---- Abort tokens ---- */

tdx_status tdh_import_abort(struct call *c)
{
    struct td td;
    struct stream stream;

    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_EXCLUSIVE, LOCK_NONE));
    TRY(stream_check_first(c, 0));
    TRY(mbmd_check_buffer(c));
    TRY(stream_open_backward(c, &td, &stream));

    streams_forget_interruptions(c, &td, FATAL_COUNT_IMPORT_ABORT);
    td.tdcs->op_state = OP_STATE_FAILED_IMPORT;
    stream_begin(c, &stream, td.tdcs->mig_enc_working_key);

    struct tdxsim_mbmd token = mbmd_make(&stream, TDXSIM_MB_ABORT_TOKEN, 0);
    token.mig_epoch = 0;
    mbmd_seal(c, &stream, &token);
    mbmd_store(c, &token);
    stream.context->mb_counter++;
    return TDX_SUCCESS | IMPORT_FAILED;
}

static tdx_status check_abort_token(struct call *c, struct td *td)
{
    struct stream stream;
    struct tdxsim_mbmd token;

    if (c->in.r8 == 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "the start token is out, so the destination may be running: R8 must have "
                      "the token from its TDH.IMPORT.ABORT");
    TRY(mbmd_check_buffer(c));
    mbmd_load(c, &token);
    TRY(mbmd_check_form(c, td, &token, 0, TDXSIM_MB_ABORT_TOKEN, 0));
    TRY(stream_open_backward(c, td, &stream));
    stream_begin(c, &stream, td->tdcs->mig_dec_working_key);
    return mbmd_verify(c, &stream, &token);
}

tdx_status tdh_export_abort(struct call *c)
{
    struct td td;

    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_EXCLUSIVE));
    TRY(session_lock(c, &td, LOCK_EXCLUSIVE));
    TRY(stream_check_first(c, 0));
    if (td_op_state(&td) == OP_STATE_POST_EXPORT)
        TRY(check_abort_token(c, &td));
    else if (c->in.r8 != 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "before the start token an abort takes no token, and R8 must be 0");

    streams_forget_interruptions(c, &td, FATAL_COUNT_EXPORT_ABORT);
    streams_reset(c, &td);
    td.tdcs->op_state = OP_STATE_RUNNABLE;
    return TDX_SUCCESS;
}
