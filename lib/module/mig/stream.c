/* TDH.MIG.STREAM.CREATE, and what leaves do with a stream's context. */
#include "module/mig/stream.h"

#include <string.h>

#include "abi/leaves.h"
#include "module/fatal.h"

#define BACKWARD_LINK 0U

#define FATAL_GLOBAL_COUNT 362
#define FATAL_TD_COUNT     363

static _Atomic uint64_t *map_link(struct call *c, const struct td *td, unsigned number)
{
    return hw_map_rw(c->lp, td_page_hpa(td, TDCS_PAGE_MIGSC_LINKS) + number * sizeof(uint64_t),
                     sizeof(uint64_t));
}

tdx_status tdh_mig_stream_create(struct call *c)
{
    struct td td;
    struct page page;

    TRY(td_open(c, &td, c->in.rdx, OPERAND_RDX, LOCK_SHARED, LOCK_EXCLUSIVE));
    TRY(lock_take(c, &td.tdcs->mig_lock, LOCK_EXCLUSIVE, OPERAND_MIG));

    const unsigned number = td.tdcs->num_migs;
    if (number >= TD_MAX_MIGS)
        return REFUSE(c, TDX_MAX_MIGS_NUM_EXCEEDED, "TD {x} has all of its {d} streams", td.hpa,
                      TD_MAX_MIGS);
    TRY(page_lock_free(c, &page, c->in.rcx, PAGE_4K, OPERAND_RCX));

    hw_fill(c->lp, td_hpa(c, &td, page.hpa), PAGE_BYTES, 0, 0);
    page_assign(c, &page, PT_TDCX, &td);
    atomic_store(map_link(c, &td, number), page.hpa);
    td.tdcs->num_migs = (uint16_t)(number + 1);
    return TDX_SUCCESS;
}

/* ---- Opening ---- */

static void hint(struct call *c, enum hw_lock_event event, void *link)
{
    if (c->hw->lock_hints)
        hw_lock_hint(c->lp, event,
                     &(struct hw_lock){link, sizeof(uint64_t), true, OPERAND_MIGSC, MIGSC_LINK_LOCK,
                                       MIGSC_LINK_LOCK});
}

static void unlock(struct call *c, void *link)
{
    atomic_fetch_and((_Atomic uint64_t *)link, ~MIGSC_LINK_LOCK);
    hint(c, HW_LOCK_RELEASED, link);
}

static tdx_status lock(struct call *c, struct td *td, unsigned number, struct stream *stream)
{
    _Atomic uint64_t *link = map_link(c, td, number);

    hint(c, HW_LOCK_TRY, (void *)link);
    const uint64_t seen = atomic_fetch_or(link, MIGSC_LINK_LOCK);
    if (seen & MIGSC_LINK_LOCK) {
        hint(c, HW_LOCK_LOST, (void *)link);
        return REFUSE(c, TDX_OPERAND_BUSY | OPERAND_MIGSC,
                      "another LP is using the stream: give each thread its own");
    }
    call_hold(c, (void *)link, unlock);
    hint(c, HW_LOCK_WON, (void *)link);

    *stream = (struct stream){
        .td = td,
        .link = link,
        .context = hw_map_rw(c->lp, td_hpa(c, td, seen & MIGSC_LINK_HPA), sizeof(struct migsc)),
        .index = (uint16_t)(number == BACKWARD_LINK ? 0 : number - 1),
    };
    return TDX_SUCCESS;
}

tdx_status stream_check_first(struct call *c, uint64_t flags)
{
    if (c->in.r10 & ~flags)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R10,
                      "{leaf} works on stream 0 alone, and bits {x} of R10 must be 0",
                      c->leaf->number, c->in.r10 & ~flags);
    return TDX_SUCCESS;
}

tdx_status stream_open(struct call *c, struct td *td, struct stream *stream)
{
    const uint64_t index = c->in.r10 & ~TDXSIM_MIG_RESUME;

    if (index >= stream_count(td))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R10,
                      "R10 names stream {x}, and TD {x} has {d} besides the backward one", index,
                      td->hpa, stream_count(td));
    return lock(c, td, (unsigned)index + 1, stream);
}

tdx_status stream_open_first(struct call *c, struct td *td, struct stream *stream)
{
    TRY(stream_check_first(c, TDXSIM_MIG_RESUME));
    return lock(c, td, BACKWARD_LINK + 1, stream);
}

tdx_status stream_open_backward(struct call *c, struct td *td, struct stream *stream)
{
    return lock(c, td, BACKWARD_LINK, stream);
}

static bool is_started(const struct stream *stream)
{
    return atomic_load(stream->link) & MIGSC_LINK_INITIALIZED;
}

tdx_status stream_check_started(struct call *c, const struct stream *stream)
{
    if (!is_started(stream))
        return REFUSE(c, TDX_MIGRATION_STREAM_STATE_INCORRECT,
                      "stream {d} has carried nothing in this session", stream->index);
    return TDX_SUCCESS;
}

/* ---- Bundles ---- */

/* Intel's module leaves the host's YMM registers zero, and TDH.EXPORT.ABORT alone saves them. */
void stream_use_cipher(struct call *c)
{
    if (c->leaf->number != TDH_EXPORT_ABORT)
        hw_gcm_clear_registers(c->lp);
}

void stream_begin(struct call *c, const struct stream *stream, const uint64_t key[4])
{
    struct migsc *context = stream->context;

    context->interrupted = false;
    if (is_started(stream))
        return;
    stream_use_cipher(c);
    memcpy(context->key, key, sizeof(context->key));
    context->iv_counter = 0;
    context->mb_counter = 0;
    atomic_fetch_or(stream->link, MIGSC_LINK_INITIALIZED);
}

void streams_reset(struct call *c, const struct td *td)
{
    for (unsigned number = 0; number <= stream_count(td); number++)
        atomic_fetch_and(map_link(c, td, number), ~MIGSC_LINK_INITIALIZED);
}

/* ---- Interruption ---- */

static bool counts_interruptions(const struct td *td)
{
    return td->tdcs->field_support_at_init & TD_SUPPORTS_MIG_INTERRUPTED_COUNT;
}

void stream_suspend(const struct stream *stream, const struct stream_call *call)
{
    stream->context->interrupted = true;
    stream->context->counted = false;
    stream->context->call = *call;
}

void stream_suspend_state(struct call *c, const struct stream *stream,
                          const struct stream_call *call)
{
    stream_suspend(stream, call);
    stream->context->counted = true;
    if (counts_interruptions(stream->td)) {
        c->global->mig_interrupted_count++;
        stream->td->tdcs->mig_interrupted_count++;
    }
}

tdx_status stream_take_up(struct call *c, const struct stream *stream)
{
    if (!stream->context->interrupted)
        return REFUSE(c, TDX_INVALID_RESUMPTION,
                      "R10 asks to resume, and no call is interrupted on stream {d}",
                      stream->index);
    stream->context->interrupted = false;
    return TDX_SUCCESS;
}

tdx_status stream_take_up_state(struct call *c, const struct stream *stream)
{
    TRY(stream_take_up(c, stream));
    if (stream->context->counted && counts_interruptions(stream->td)) {
        module_require(c, c->global->mig_interrupted_count-- > 0, FATAL_GLOBAL_COUNT,
                       "a call was resumed, and the module counts none as interrupted");
        module_require(c, stream->td->tdcs->mig_interrupted_count-- > 0, FATAL_TD_COUNT,
                       "a call was resumed, and its TD counts none as interrupted");
    }
    return TDX_SUCCESS;
}

tdx_status stream_check_same(struct call *c, const struct stream *stream,
                             const struct stream_call *call)
{
    const struct stream_call *before = &stream->context->call;

    if (before->rax != call->rax)
        return REFUSE(c, TDX_INVALID_RESUMPTION, "the call interrupted on stream {d} was {leaf}",
                      stream->index, before->rax);
    for (unsigned i = 0; i < STREAM_OPERANDS; i++) {
        if (before->operands[i] != call->operands[i])
            return REFUSE(c, TDX_INVALID_RESUMPTION,
                          "a resumption needs the same operands and epoch: {x} should be {x}",
                          call->operands[i], before->operands[i]);
    }
    stream_use_cipher(c);
    return TDX_SUCCESS;
}

void streams_forget_interruptions(struct call *c, const struct td *td, unsigned fatal_id)
{
    if (!counts_interruptions(td))
        return;

    const uint16_t own = atomic_exchange(&td->tdcs->mig_interrupted_count, 0);
    module_require(c, atomic_fetch_sub(&c->global->mig_interrupted_count, own) >= own, fatal_id,
                   "a TD counts more interrupted calls than the module");
}
