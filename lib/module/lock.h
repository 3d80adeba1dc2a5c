/*
 * The module's try-locks. Nothing ever waits: a lock that is taken fails the call with
 * TDX_OPERAND_BUSY, so there is no deadlock, and the order of locks matters only because it decides
 * which operand the status names. Leaves take them in this order, as Intel's module does:
 *
 *     TDVPR page, TDR page, op state, Secure EPT tree, Secure EPT entry, target page
 *
 * Zeroed memory is a free lock.
 */
#ifndef MODULE_LOCK_H
#define MODULE_LOCK_H

#include <stdatomic.h>

#include "module/call.h"

enum lock_mode {
    LOCK_NONE,
    LOCK_SHARED,
    LOCK_EXCLUSIVE,
};

/* Many readers or one writer. Taken only exclusively, it is a mutex. */
struct lock {
    _Atomic uint16_t word;
};

/*
 * The same, for what host and guest compete for. A host that loses leaves a flag, which turns
 * guests away with TDX_OPERAND_BUSY_HOST_PRIORITY until a host wins.
 */
struct priority_lock {
    struct lock lock;
};

#define LOCK_WRITER        0x0001U
#define LOCK_HOST_PRIORITY 0x0002U
#define LOCK_READER        0x0004U
#define LOCK_READERS       0xfffcU

/* Ends one hold, in either mode. */
void lock_release(struct call *c, void *word);

/* The same where the mode is known and nobody listens to hints. */
void lock_release_shared(struct call *c, void *word);
void lock_release_exclusive(struct call *c, void *word);

/* The same again, for an LP that is alone. */
void lock_drop_shared(struct call *c, void *word);
void lock_drop_exclusive(struct call *c, void *word);

/* Ends a shared hold that an earlier call kept. */
static inline void lock_release_kept(struct call *c, struct priority_lock *lock)
{
    if (unlikely(c->hw->lock_hints))
        lock_release(c, lock);
    else
        lock_release_shared(c, lock);
}

enum lock_contender {
    LOCK_BY_ANYONE,
    LOCK_BY_HOST,
    LOCK_BY_GUEST,
};

/* The slow path of lock_acquire(), which knows every rule. */
APART tdx_status lock_contend(struct call *c, struct lock *lock, enum lock_contender who,
                              enum lock_mode mode, uint32_t operand);

/* For an LP that is alone. */
static inline uint16_t *lock_plain_word(struct lock *lock)
{
    return (uint16_t *)&lock->word;
}

static inline tdx_status lock_acquire(struct call *c, struct lock *lock, enum lock_contender who,
                                      enum lock_mode mode, uint32_t operand)
{
    if (mode == LOCK_NONE)
        return TDX_SUCCESS;

    const bool shared = mode == LOCK_SHARED;
    const uint16_t share = shared ? LOCK_READER : LOCK_WRITER;
    const uint16_t obstacles = shared ? LOCK_WRITER | LOCK_HOST_PRIORITY : UINT16_MAX;
    struct call_record *record = c->unused;

    if (likely(record < c->plain_end && !(*lock_plain_word(lock) & obstacles))) {
        *lock_plain_word(lock) += share;
        *record = (struct call_record){lock, shared ? lock_drop_shared : lock_drop_exclusive};
    } else {
        uint16_t calm = atomic_load_explicit(&lock->word, memory_order_relaxed) & ~obstacles;

        if (unlikely(c->hw->lock_hints || record == c->held + CALL_MAX_HELD ||
                     !atomic_compare_exchange_strong(&lock->word, &calm, calm + share)))
            return lock_contend(c, lock, who, mode, operand);
        *record = (struct call_record){lock, shared ? lock_release_shared : lock_release_exclusive};
    }
    c->unused = record + 1;
    return TDX_SUCCESS;
}

/* Each holds the lock until the call ends, or returns a busy status that names `operand`. */
static inline tdx_status lock_take(struct call *c, struct lock *lock, enum lock_mode mode,
                                   uint32_t operand)
{
    return lock_acquire(c, lock, LOCK_BY_ANYONE, mode, operand);
}

static inline tdx_status lock_as_host(struct call *c, struct priority_lock *lock,
                                      enum lock_mode mode, uint32_t operand)
{
    return lock_acquire(c, &lock->lock, LOCK_BY_HOST, mode, operand);
}

static inline tdx_status lock_as_guest(struct call *c, struct priority_lock *lock,
                                       enum lock_mode mode, uint32_t operand)
{
    return lock_acquire(c, &lock->lock, LOCK_BY_GUEST, mode, operand);
}

/* Turns this call's shared hold into an exclusive one, if it is the only reader. */
tdx_status lock_upgrade(struct call *c, struct lock *lock, uint32_t operand);
tdx_status lock_upgrade_as_host(struct call *c, struct priority_lock *lock, uint32_t operand);

#endif
