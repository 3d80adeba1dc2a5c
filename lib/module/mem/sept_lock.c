/* The locks of the Secure EPT: one on the tree, and one in each entry of the L1 tree. */
#include "module/mem/sept.h"
#include "module/seamcall.h"

APART static void send_hint(struct call *c, enum hw_lock_event event, void *slot)
{
    struct hw_lock lock = {
        .word = slot,
        .size = sizeof(uint64_t),
        .exclusive = true,
        .operand = OPERAND_RCX,
        .held_bit = SEPTE_LOCKED,
        .busy_bits = SEPTE_LOCKED,
    };

    hw_lock_hint(c->lp, event, &lock);
}

static void hint(struct call *c, enum hw_lock_event event, void *slot)
{
    if (unlikely(c->hw->lock_hints))
        send_hint(c, event, slot);
}

static void unlock_entry(struct call *c, void *slot)
{
    atomic_fetch_and((_Atomic uint64_t *)slot, ~SEPTE_LOCKED);
    hint(c, HW_LOCK_RELEASED, slot);
}

/* Takes the lock unless any of `obstacles` is set, and returns those that are. */
static uint64_t lock_entry(struct call *c, struct sept_entry *entry, uint64_t obstacles)
{
    uint64_t seen;
    uint64_t locked;

    hint(c, HW_LOCK_TRY, (void *)entry->slot);
    seen = atomic_load(entry->slot);
    do {
        if (unlikely(seen & obstacles)) {
            hint(c, HW_LOCK_LOST, (void *)entry->slot);
            return seen & obstacles;
        }
        locked = (seen & ~SEPTE_HOST_PRIORITY) | SEPTE_LOCKED;
    } while (!atomic_compare_exchange_weak(entry->slot, &seen, locked));

    entry->value = locked;
    call_hold(c, (void *)entry->slot, unlock_entry);
    hint(c, HW_LOCK_WON, (void *)entry->slot);
    return 0;
}

bool sept_try_lock(struct call *c, struct sept_entry *entry)
{
    if (likely(!lock_entry(c, entry, SEPTE_LOCKED)))
        return true;
    atomic_fetch_or(entry->slot, SEPTE_HOST_PRIORITY);
    return false;
}

static tdx_status refuse_locked(struct call *c, const struct sept_entry *entry)
{
    return REFUSE(c, TDX_OPERAND_BUSY | OPERAND_RCX,
                  "another LP has locked the level {d} Secure EPT entry of GPA {x}: try again",
                  entry->level, entry->gpa);
}

tdx_status sept_lock_as_host(struct call *c, struct sept_entry *entry)
{
    return sept_try_lock(c, entry) ? TDX_SUCCESS : refuse_locked(c, entry);
}

tdx_status sept_lock_as_guest(struct call *c, struct sept_entry *entry)
{
    uint64_t obstacles = lock_entry(c, entry, SEPTE_LOCK_BITS);

    if (obstacles & SEPTE_LOCKED)
        return refuse_locked(c, entry);
    if (obstacles)
        return REFUSE(c, TDX_OPERAND_BUSY_HOST_PRIORITY | OPERAND_RCX,
                      "the host found the Secure EPT entry of GPA {x} busy, and guests are kept "
                      "out until it repeats its call",
                      entry->gpa);
    return TDX_SUCCESS;
}

void sept_store(struct sept_entry *entry, uint64_t value)
{
    /* A host that loses the lock may set its flag at any moment. */
    uint64_t kept = entry->vm == 0 ? SEPTE_LOCK_BITS : 0;
    uint64_t seen = entry->value;

    do
        entry->value = (value & ~kept) | (seen & kept);
    while (!atomic_compare_exchange_weak(entry->slot, &seen, entry->value));
}

tdx_status sept_lock_tree(struct call *c, const struct td *td, enum lock_mode mode)
{
    return lock_as_host(c, &td->tdcs->secure_ept_lock, mode, OPERAND_SEPT_TREE);
}

tdx_status sept_yield(struct call *c, const struct td *td, tdx_status if_interrupted)
{
    if (host_interrupt_pending(c))
        return REFUSE(c, if_interrupted, "an interrupt is pending: take it, and repeat the call");
    if (atomic_load(&td->tdcs->secure_ept_lock.lock.word) & LOCK_HOST_PRIORITY)
        return REFUSE(c, TDX_INTERRUPTED_BUSY,
                      "the call gave way to another that found the Secure EPT busy: repeat it");
    return TDX_SUCCESS;
}
