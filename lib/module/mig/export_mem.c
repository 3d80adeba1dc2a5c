/*
 * TDH.EXPORT.MEM. An entry that fails becomes a NOP, and is sealed like any other: the destination
 * must be given the whole list as it is left here.
 */
#include "abi/leaves.h"
#include "module/mem/track.h"
#include "module/mig/transfer.h"
#include "module/mig/write_block.h"

#define FATAL_ALIAS_EXPORT 26
#define FATAL_ALIAS_CANCEL 354

/* The current entry of each list, as it will be written back. */
struct outgoing {
    uint64_t entry;
    uint64_t buffer;
    uint64_t attrs;
    struct sept_entry sept;
};

/* While the TD runs, no LP may be left that could write to the page. */
static gpa_status check_unwritable(struct call *c, const struct td *td,
                                   const struct sept_entry *sept)
{
    if (!septe_is(sept->value, SEPT_FACT_LIVE_EXPORT))
        return REFUSE(c, GPA_STATUS(SEPT_ENTRY_STATE_INCORRECT),
                      "the entry for GPA {x} is {sept_state}, and the TD can run: "
                      "TDH.EXPORT.BLOCKW must come first, then TDH.MEM.TRACK",
                      sept->gpa, septe_state(sept->value));
    if (!septe_is(sept->value, SEPT_FACT_NEEDS_TRACKING))
        return GPA_STATUS(SUCCESS);
    return track_check(c, td, td->tdcs->bw_epoch, GPA_STATUS(TLB_TRACKING_NOT_DONE));
}

/* The host's MIGRATE and REMIGRATE mean the same. The page's history says which it is. */
static gpa_status choose_operation(struct call *c, const struct td *td, struct outgoing *out)
{
    const unsigned state = td_op_state(td);
    const bool in_order = abi_op_state_is(state, OP_FACT_EXPORT_IN_ORDER);
    const uint64_t value = out->sept.value;

    if (TDXSIM_GPA_ENTRY_OP(out->entry) == TDXSIM_GPA_OP_CANCEL) {
        if (!in_order)
            return REFUSE(c, GPA_STATUS(OP_STATE_INCORRECT),
                          "the export of GPA {x} cannot be cancelled after the start token",
                          out->sept.gpa);
        if (!septe_is(value, SEPT_FACT_EXPORT_CANCEL))
            return gpa_entry_refuse_state(c, &out->sept);
        return GPA_STATUS(SUCCESS);
    }

    if (!septe_is(value, in_order ? SEPT_FACT_FIRST_EXPORT | SEPT_FACT_EXPORTED_DIRTY
                                  : SEPT_FACT_PAUSED_EXPORT))
        return gpa_entry_refuse_state(c, &out->sept);
    if (state == OP_STATE_LIVE_EXPORT)
        TRY(check_unwritable(c, td, &out->sept));

    const bool again = in_order && septe_is(value, SEPT_FACT_EXPORTED_DIRTY);
    out->entry = field_set(out->entry, ENTRY_OPERATION,
                           again ? TDXSIM_GPA_OP_REMIGRATE : TDXSIM_GPA_OP_MIGRATE);
    return GPA_STATUS(SUCCESS);
}

static void cancel(struct call *c, const struct td *td, struct outgoing *out)
{
    td->tdcs->mig_count--;
    if (septe_is(out->sept.value, SEPT_FACT_EXPORTED_DIRTY))
        td->tdcs->dirty_count--;
    page_unexport(c, td, &out->sept, FATAL_ALIAS_CANCEL);
    out->buffer |= TDXSIM_PAGE_ENTRY_INVALID;
}

static gpa_status migrate(struct call *c, const struct transfer *t, struct outgoing *out)
{
    const struct td *td = &t->td;
    const uint64_t value = out->sept.value;

    out->entry = field_set(out->entry, ENTRY_ALIASES, field_get(value, SEPTE_ALIASES));
    out->attrs = sept_alias_attrs(c, td, &out->sept, FATAL_ALIAS_EXPORT);
    if (out->entry & TDXSIM_GPA_ENTRY_PENDING)
        out->buffer |= TDXSIM_PAGE_ENTRY_INVALID;
    else
        TRY(transfer_check_buffer(c, t, out->buffer, GPA_STATUS(INVALID_MIGRATION_BUFFER_HPA)));

    if (!septe_is(value, SEPT_FACT_EXPORTED))
        td->tdcs->mig_count++;
    else if (septe_is(value, SEPT_FACT_EXPORTED_DIRTY))
        td->tdcs->dirty_count--;
    page_block_writes(c, td, &out->sept, SEPTE_EXPORTED, FATAL_ALIAS_EXPORT);
    return GPA_STATUS(SUCCESS);
}

/* Does all but the encryption, and leaves the Secure EPT entry locked for that. */
static gpa_status prepare(struct call *c, const struct transfer *t, struct outgoing *out)
{
    const unsigned operation = TDXSIM_GPA_ENTRY_OP(out->entry);

    TRY(gpa_entry_check(c, &t->list, out->entry, operation == TDXSIM_GPA_OP_NOP));
    if (operation == TDXSIM_GPA_OP_NOP)
        return GPA_STATUS(SKIPPED);
    TRY(gpa_entry_lock(c, &t->list, out->entry, &out->sept));
    TRY(choose_operation(c, &t->td, out));

    out->entry = field_set(out->entry & ~ENTRY_ALIASES, TDXSIM_GPA_ENTRY_PENDING,
                           septe_is_pending(out->sept.value));
    if (operation != TDXSIM_GPA_OP_CANCEL)
        return migrate(c, t, out);
    cancel(c, &t->td, out);
    return GPA_STATUS(SUCCESS);
}

/* DEPARTURE: Intel's cipher reads its output back, so its MAC differs for a buffer outside RAM. */
static void seal(struct call *c, const struct transfer *t, struct outgoing *out)
{
    transfer_start_message(c, t, out->entry);
    if (t->attr_list != NULL_PA) {
        hw_gcm_text(c->lp, &out->attrs, &out->attrs, sizeof(out->attrs));
        gpa_list_store(c, &t->list, t->attr_list, out->attrs);
    }
    if (!(out->buffer & TDXSIM_PAGE_ENTRY_INVALID)) {
        const uint64_t page = td_hpa(c, &t->td, out->sept.value & EPT_ADDRESS);
        const void *text = hw_map_ro(c->lp, page, PAGE_BYTES);

        hw_gcm_text(c->lp, hw_map_rw(c->lp, out->buffer & HPA_PAGE_MASK, PAGE_BYTES), text,
                    PAGE_BYTES);
        t->stream.context->pages_done++;
    }
    hw_gcm_seal(c->lp, hw_map_rw(c->lp, transfer_mac_hpa(c, t), HW_GCM_MAC_SIZE));
}

static void export_entry(struct call *c, struct transfer *t)
{
    const unsigned mark = call_mark(c);
    struct outgoing out = {
        .entry = gpa_list_load(c, &t->list, c->in.rcx),
        .buffer = gpa_list_load(c, &t->list, c->in.r9),
    };
    const gpa_status status = prepare(c, t, &out);

    if (status != GPA_STATUS(SUCCESS)) {
        out.entry = gpa_list_reject(&t->list, out.entry, status);
        out.buffer |= TDXSIM_PAGE_ENTRY_INVALID;
    }
    seal(c, t, &out);
    gpa_list_store(c, &t->list, c->in.r9, out.buffer);
    gpa_list_store(c, &t->list, c->in.rcx, out.entry);
    call_unwind(c, mark);
}

static void begin_bundle(struct call *c, const struct transfer *t)
{
    struct migsc *context = t->stream.context;

    stream_begin(c, &t->stream, t->td.tdcs->mig_enc_working_key);

    struct tdxsim_mbmd mbmd = mbmd_make(&t->stream, TDXSIM_MB_MEMORY, t->list.last + 1);
    mbmd_seal(c, &t->stream, &mbmd);
    mbmd_store(c, &mbmd);
    context->mb_counter++;

    /* The count in RDX takes in the GPA list and the MAC lists, though not the attribute list. */
    context->pages_done = 2 + t->list.last / TDXSIM_MIG_MAC_LIST_ENTRIES;
}

tdx_status tdh_export_mem(struct call *c)
{
    struct transfer t;
    tdx_status status;

    TRY(transfer_open(c, &t, HW_GCM_ENCRYPT));
    if (!stream_resuming(c))
        begin_bundle(c, &t);
    do
        export_entry(c, &t);
    while (transfer_advance(c, &t, &status));

    if (gpa_list_is_done(&t.list))
        c->out->rdx = t.stream.context->pages_done;
    return status;
}
