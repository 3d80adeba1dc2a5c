/* The rules of contention, and the hints that let a scheduler watch the locks. */
#include "module/lock.h"

struct attempt {
    enum lock_contender who;
    enum lock_mode mode;
    uint16_t own; /* The caller's share of the word, when it upgrades. */
    uint32_t operand;
};

APART static void hint(struct call *c, enum hw_lock_event event, void *word, enum lock_mode mode,
                       uint32_t operand)
{
    const struct hw_lock lock = {
        .word = word,
        .size = sizeof(uint16_t),
        .exclusive = mode == LOCK_EXCLUSIVE,
        .operand = operand,
        .held_bit = LOCK_WRITER,
        .busy_bits = LOCK_WRITER | LOCK_READERS,
    };

    hw_lock_hint(c->lp, event, &lock);
}

/* What an attempt on a lock in state `*word` comes to, and the state that it leaves. */
static tdx_status decide(struct attempt attempt, uint16_t *word)
{
    uint16_t others = (*word & ~LOCK_HOST_PRIORITY) - attempt.own;
    bool shared = attempt.mode == LOCK_SHARED;

    if (attempt.who == LOCK_BY_GUEST && (*word & LOCK_HOST_PRIORITY) && (shared || !others))
        return TDX_OPERAND_BUSY_HOST_PRIORITY;
    if (shared ? others & LOCK_WRITER : others) {
        if (attempt.who == LOCK_BY_HOST)
            *word |= LOCK_HOST_PRIORITY;
        return TDX_OPERAND_BUSY;
    }
    *word = shared ? others + LOCK_READER : LOCK_WRITER;
    return TDX_SUCCESS;
}

static tdx_status refuse_busy(struct call *c, tdx_status status, uint32_t operand, uint16_t seen)
{
    if (status == TDX_OPERAND_BUSY_HOST_PRIORITY)
        return REFUSE(c, status | operand,
                      "the host lost the lock on {operand} and has not retried", operand);
    if (seen & LOCK_WRITER)
        return REFUSE(c, status | operand, "{operand} is locked exclusively by another call",
                      operand);
    return REFUSE(c, status | operand, "{operand} is shared by {d} calls or running VCPUs", operand,
                  seen / LOCK_READER);
}

APART static tdx_status contend(struct call *c, struct lock *lock, struct attempt attempt)
{
    if (unlikely(c->hw->lock_hints))
        hint(c, HW_LOCK_TRY, lock, attempt.mode, attempt.operand);

    uint16_t seen = atomic_load_explicit(&lock->word, memory_order_relaxed);
    uint16_t next;
    tdx_status status;
    do {
        next = seen;
        status = decide(attempt, &next);
    } while (!atomic_compare_exchange_weak(&lock->word, &seen, next));

    if (likely(status == TDX_SUCCESS) && attempt.own)
        call_amend(c, lock, lock_release);
    else if (likely(status == TDX_SUCCESS))
        call_hold(c, lock, lock_release);
    if (unlikely(c->hw->lock_hints))
        hint(c, status ? HW_LOCK_LOST : HW_LOCK_WON, lock, attempt.mode, attempt.operand);
    return likely(status == TDX_SUCCESS) ? status : refuse_busy(c, status, attempt.operand, seen);
}

tdx_status lock_contend(struct call *c, struct lock *lock, enum lock_contender who,
                        enum lock_mode mode, uint32_t operand)
{
    return contend(c, lock, (struct attempt){who, mode, 0, operand});
}

tdx_status lock_upgrade(struct call *c, struct lock *lock, uint32_t operand)
{
    return contend(c, lock, (struct attempt){LOCK_BY_ANYONE, LOCK_EXCLUSIVE, LOCK_READER, operand});
}

tdx_status lock_upgrade_as_host(struct call *c, struct priority_lock *lock, uint32_t operand)
{
    return contend(c, &lock->lock,
                   (struct attempt){LOCK_BY_HOST, LOCK_EXCLUSIVE, LOCK_READER, operand});
}

APART void lock_release(struct call *c, void *word)
{
    struct lock *lock = word;
    /* A holder sees the writer bit only if it is the writer. */
    bool writer = atomic_load_explicit(&lock->word, memory_order_relaxed) & LOCK_WRITER;

    atomic_fetch_sub_explicit(&lock->word, writer ? LOCK_WRITER : LOCK_READER,
                              memory_order_release);
    if (unlikely(c->hw->lock_hints))
        hint(c, HW_LOCK_RELEASED, lock, writer ? LOCK_EXCLUSIVE : LOCK_SHARED, 0);
}

void lock_release_shared(struct call *c, void *word)
{
    (void)c;
    atomic_fetch_sub_explicit(&((struct lock *)word)->word, LOCK_READER, memory_order_release);
}

void lock_release_exclusive(struct call *c, void *word)
{
    (void)c;
    atomic_fetch_sub_explicit(&((struct lock *)word)->word, LOCK_WRITER, memory_order_release);
}

void lock_drop_shared(struct call *c, void *word)
{
    (void)c;
    *lock_plain_word(word) -= LOCK_READER;
}

void lock_drop_exclusive(struct call *c, void *word)
{
    (void)c;
    *lock_plain_word(word) -= LOCK_WRITER;
}
