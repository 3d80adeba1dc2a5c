/*
 * One entry into the module: a SEAMCALL, a TDCALL or another VM exit.
 *
 * The call records every lock that is taken and the dispatcher releases them, newest first, so a
 * leaf fails by returning.
 */
#ifndef MODULE_CALL_H
#define MODULE_CALL_H

#include "abi/status.h"
#include "mem/bits.h"
#include "seam/hw.h"

typedef uint64_t tdx_status;

#define CALL_MAX_HELD 48

struct call;
struct abi_leaf;
struct module_global;
struct module_local;
struct td;
struct vcpu;

typedef void call_release_fn(struct call *c, void *word);

struct call_record {
    void *word;
    call_release_fn *release;
};

struct call {
    struct lp *lp;
    const struct hw_context *hw;
    struct module_global *global;
    struct module_local *local;

    struct tdxsim_regs in;   /* The caller's registers as they came. */
    struct tdxsim_regs *out; /* As they will go back. They start equal; the dispatcher sets RAX. */
    const struct abi_leaf *leaf; /* NULL for a VM exit other than TDCALL. */
    unsigned version;

    /* The TD and VCPU that were running, or NULL in a SEAMCALL. */
    struct td *td;
    struct vcpu *vcpu;

    /* If set, runs once the locks are released, in place of the return to the caller. */
    void (*then)(struct call *c);

    struct call_record *unused; /* The first of `held` that is. */
    /* Locks use plain accesses while `unused` is below this: never, unless the LP is alone. */
    const struct call_record *plain_end;
    struct call_record held[CALL_MAX_HELD];
};

/* Not a status of the ABI: the call has left the module, or has set `then` to do so. */
#define CALL_DIVERTED UINT64_MAX

/* Returns from the calling function with the status of `step`, unless that is TDX_SUCCESS. */
#define TRY(step)                                                                                  \
    do {                                                                                           \
        tdx_status try_status = (step);                                                            \
        if (unlikely(try_status != TDX_SUCCESS))                                                   \
            return try_status;                                                                     \
    } while (0)

/*
 * Yields `status`, and leaves the reason for tdxsim_why():
 *
 *     return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX, "GPA {x} is shared", gpa);
 *
 * Up to HW_NOTE_ARGS numbers fill the placeholders {d}, {x}, {operand}, {leaf} (of the host),
 * {op_state}, {sept_state} and {page_type}. Nothing is formatted until somebody asks.
 */
#define REFUSE(c, status, ...) REFUSE_WITH(c, status, __VA_ARGS__, 0)
#define REFUSE_WITH(c, status, reason, ...)                                                        \
    call_refuse(c, status, "" reason, (const uint64_t[HW_NOTE_ARGS + 1]){__VA_ARGS__})

static inline tdx_status call_refuse(struct call *c, tdx_status status, const char *reason,
                                     const uint64_t *args)
{
    hw_note(c->lp, reason, args);
    return status;
}

/* Fills in a call as the module is entered. */
void call_begin(struct call *c, struct lp *lp);

/* Has `release` run on `word` when the call ends. */
static inline void call_hold(struct call *c, void *word, call_release_fn *release)
{
    if (unlikely(c->unused == c->held + CALL_MAX_HELD))
        hw_shutdown(c->lp);
    *c->unused++ = (struct call_record){word, release};
}

/* Releases the newest hold on `word` before the call ends. */
void call_release(struct call *c, const void *word);

/* Releases the hold that was taken last. */
static inline void call_release_newest(struct call *c)
{
    const struct call_record *record = --c->unused;

    record->release(c, record->word);
}

/* Changes how the newest hold on `word` is released. */
void call_amend(struct call *c, const void *word, call_release_fn *release);

/* Drops the record of the newest hold on `word`: it outlives the call, or a store released it. */
void call_forget(struct call *c, const void *word);

/* For loops: call_unwind() releases whatever was taken since call_mark(). */
static inline unsigned call_mark(const struct call *c)
{
    return c->unused - c->held;
}

static inline void call_unwind(struct call *c, unsigned mark)
{
    struct call_record *record = c->unused;
    struct call_record *first = c->held + mark;

    if (record <= first)
        return;
    c->unused = first;
    do {
        record--;
        record->release(c, record->word);
    } while (record != first);
}

/* Drops every record: the holds outlive the call. */
static inline void call_forget_all(struct call *c)
{
    c->unused = c->held;
}

#endif
