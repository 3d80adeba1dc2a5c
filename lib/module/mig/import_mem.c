/* TDH.IMPORT.MEM: the bundle as a whole, and what a failed entry means for the session. */
#include "abi/leaves.h"
#include "module/fatal.h"
#include "module/mig/import_page.h"
#include "module/mig/session.h"

#define FATAL_UNMAPPED_TWICE 211

static bool is_in_order(const struct td *td)
{
    return abi_op_state_is(td_op_state(td), OP_FACT_IMPORT_IN_ORDER);
}

/* A bundle that fails here has changed nothing, so the import goes on. */
static tdx_status begin_bundle(struct call *c, const struct transfer *t)
{
    struct migsc *context = t->stream.context;
    struct tdxsim_mbmd mbmd;

    mbmd_load(c, &mbmd);
    stream_begin(c, &t->stream, t->td.tdcs->mig_dec_working_key);
    TRY(mbmd_check_form(c, &t->td, &mbmd, t->stream.index, TDXSIM_MB_MEMORY, MBMD_COUNT));
    TRY(mbmd_check_epoch(c, &t->td, &mbmd));
    if (mbmd.num_gpas != t->list.last + 1)
        return REFUSE(c, TDX_INVALID_MBMD, "the bundle has {d} entries, and the GPA list {d}",
                      mbmd.num_gpas, t->list.last + 1);
    if (is_in_order(&t->td) || mbmd.mig_epoch != TDXSIM_MIG_EPOCH_OUT_OF_ORDER)
        TRY(mbmd_check_turn(c, &mbmd, context->mb_counter));

    context->iv_counter = mbmd.iv_counter;
    TRY(mbmd_verify(c, &t->stream, &mbmd));
    context->mb_counter++;
    return TDX_SUCCESS;
}

/* A TD that has been committed is the only copy, so it runs on with what it has. */
static tdx_status end_session(const struct td *td, tdx_status status)
{
    if (td_op_state(td) != OP_STATE_LIVE_IMPORT)
        return import_require(td, status);
    td->tdcs->op_state = OP_STATE_RUNNABLE;
    return status;
}

/*
 * After each entry, Intel's module unmaps the node of a dynamic PAMT that the latest cancel mapped,
 * whether or not it has already, and dies of that. A host must not come to rely on surviving it.
 * DEPARTURE: Intel's module may get through a few more entries first.
 */
static void check_after_cancel(struct call *c, const struct incoming *in, bool *cancelled)
{
    module_require(c, !*cancelled || in->mapped_pamt_node, FATAL_UNMAPPED_TWICE,
                   "with dynamic PAMT, Intel's module does not survive a GPA list in which a "
                   "cancel is followed by anything else: put cancels last");
    *cancelled = in->mapped_pamt_node;
}

/* Anything but success ends the call at this entry. */
static tdx_status import_entry(struct call *c, struct transfer *t, bool *cancelled)
{
    const bool has_new_pages = t->new_page_list != NULL_PA;
    const unsigned mark = call_mark(c);
    struct incoming in = {
        .entry = gpa_list_load(c, &t->list, c->in.rcx),
        .buffer = gpa_list_load(c, &t->list, c->in.r9),
        .new_page = has_new_pages ? gpa_list_load(c, &t->list, t->new_page_list)
                                  : TDXSIM_PAGE_ENTRY_INVALID,
    };
    const tdx_status status = import_page(c, t, &in);

    call_unwind(c, mark);
    if (status != TDX_SUCCESS && in.harm == HARM_NONE) {
        transfer_suspend(c, t);
        return status;
    }
    check_after_cancel(c, &in, cancelled);

    if (in.outcome != GPA_STATUS(SUCCESS)) {
        in.entry = gpa_list_reject(&t->list, in.entry, in.outcome);
        in.new_page |= TDXSIM_PAGE_ENTRY_INVALID;
    }
    if (has_new_pages)
        gpa_list_store(c, &t->list, t->new_page_list, in.new_page);
    gpa_list_store(c, &t->list, c->in.rcx, in.entry);

    if (status != TDX_SUCCESS && (in.harm == HARM_ALWAYS || is_in_order(&t->td)))
        return end_session(&t->td, status);
    return TDX_SUCCESS;
}

tdx_status tdh_import_mem(struct call *c)
{
    struct transfer t;
    bool cancelled = false;
    tdx_status status;

    TRY(transfer_open(c, &t, HW_GCM_DECRYPT));
    if (!stream_resuming(c))
        TRY(begin_bundle(c, &t));
    do
        TRY(import_entry(c, &t, &cancelled));
    while (transfer_advance(c, &t, &status));
    return status;
}
