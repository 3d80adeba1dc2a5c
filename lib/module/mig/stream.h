/*
 * Migration streams. Each has a context page (MIGSC) with its key, its counters and the call that
 * was interrupted on it, and a link in the TDCS, which holds its lock.
 *
 * A leaf takes its locks in this order: TDR, op state, session (TDCS.MIG_LOCK), stream, Secure EPT.
 */
#ifndef MODULE_MIG_STREAM_H
#define MODULE_MIG_STREAM_H

#include <tdxsim/abi/migration.h>

#include "module/md/md.h"
#include "module/td.h"
#include "seam/hw_gcm.h"

#define STREAM_OPERANDS 7

/* What a resumption must repeat. Unused operands are zero. */
struct stream_call {
    uint64_t rax;
    uint64_t operands[STREAM_OPERANDS];
};

struct migsc {
    uint64_t key[4];
    uint64_t iv_counter;
    uint32_t mb_counter; /* Of the next bundle, whichever way it goes. */

    /* The bundle in hand */
    uint8_t interrupted;
    uint8_t counted; /* The interruption is in MIG_INTERRUPTED_COUNT: it holds a running MAC. */
    struct stream_call call;
    uint32_t pages_done;

    /* The same, if it carries state */
    struct tdxsim_mbmd mbmd;
    struct hw_gcm_message message;
    uint32_t message_lp; /* The LP and the module that started the message. */
    uint64_t message_module;
    uint64_t next_field;
    tdx_status first_error; /* An import withholds it until the MAC has been checked. */
    uint64_t culprit;
};

_Static_assert(sizeof(struct migsc) <= PAGE_BYTES, "a stream context fits its page");

/* One call's view of a stream that it has locked. */
struct stream {
    struct td *td;
    _Atomic uint64_t *link;
    struct migsc *context;
    uint16_t index;
};

/* Whether R10 asks to go on with an interrupted call. */
static inline bool stream_resuming(const struct call *c)
{
    return c->in.r10 & TDXSIM_MIG_RESUME;
}

/* The streams from source to destination. The first context page serves the way back. */
static inline unsigned stream_count(const struct td *td)
{
    return (unsigned)min_u64(max_u64(td->tdcs->num_migs, 1), TD_MAX_MIGS) - 1;
}

/* ---- Opening ---- */

/* Checks that R10, but for `flags`, is 0. */
tdx_status stream_check_first(struct call *c, uint64_t flags);

/* Locks the forward stream that R10 names, which may have TDXSIM_MIG_RESUME set. */
tdx_status stream_open(struct call *c, struct td *td, struct stream *stream);

/* The same, for a leaf that works on stream 0 alone. */
tdx_status stream_open_first(struct call *c, struct td *td, struct stream *stream);

tdx_status stream_open_backward(struct call *c, struct td *td, struct stream *stream);

/* Fails unless the stream has been used in this session. */
tdx_status stream_check_started(struct call *c, const struct stream *stream);

/* ---- Bundles ---- */

/* Drops any bundle in hand. At its first use in a session, the stream takes `key` and starts. */
void stream_begin(struct call *c, const struct stream *stream, const uint64_t key[4]);

/* Makes the next use of every stream its first. */
void streams_reset(struct call *c, const struct td *td);

/* For a call that is about to use the cipher. */
void stream_use_cipher(struct call *c);

/* ---- Interruption ---- */

void stream_suspend(const struct stream *stream, const struct stream_call *call);

/* The same with a MAC under way, which a module update must know about. */
void stream_suspend_state(struct call *c, const struct stream *stream,
                          const struct stream_call *call);

/* The first step of a resumption: there is an interrupted call, and it is taken up only once. */
tdx_status stream_take_up(struct call *c, const struct stream *stream);
tdx_status stream_take_up_state(struct call *c, const struct stream *stream);

/* The second: it was this call. */
tdx_status stream_check_same(struct call *c, const struct stream *stream,
                             const struct stream_call *call);

/* Stops counting the TD's interrupted calls. A count that is off is fatal error `fatal_id`. */
void streams_forget_interruptions(struct call *c, const struct td *td, unsigned fatal_id);

#endif
