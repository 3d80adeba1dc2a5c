/*
 * Finding, locking and changing Secure EPT entries.
 *
 * The tree lock keeps tables in place for the host; for a guest, TLB tracking does. An L1 entry has
 * a lock of its own, which also covers the entries at the same place in the L2 trees.
 *
 * A host leaf whose RCX is a mapping needs only sept_acquire(). One that works through a list takes
 * the tree lock, and then for each GPA, between call_mark() and call_unwind():
 *
 *     sept_walk(), sept_try_lock(), sept_allows(), ..., sept_store()
 */
#ifndef MODULE_MEM_SEPT_H
#define MODULE_MEM_SEPT_H

#include "module/mem/alias_entry.h"
#include "module/mem/gpa.h"
#include "module/mem/sept_entry.h"
#include "module/td.h"

/* Where a walk ended. */
struct sept_entry {
    _Atomic uint64_t *slot;
    uint64_t value; /* As last read or stored through this struct. */
    uint64_t gpa;   /* As it was asked for, not aligned. */
    unsigned level;
    unsigned vm; /* 0 for the L1 tree. */
};

/* The level of the entries in the root: 3 or 4. */
unsigned sept_top_level(const struct td *td);

/* The EPTP of a VM, without KeyID, as its VMCS and INVEPT take it. */
uint64_t sept_eptp(const struct call *c, const struct td *td, unsigned vm);

/* Fills a new table or root of `vm` with free entries. `hpa` has the TD's KeyID. */
void sept_init_table(struct call *c, uint64_t hpa, unsigned vm);

/*
 * Walks the tree of `vm` down to `level`, and returns whether it got there. It stops short at a
 * leaf, and at an entry that is not present: free, removed or blocked. `entry` is set either way.
 */
bool sept_walk(struct call *c, const struct td *td, unsigned vm, uint64_t gpa, unsigned level,
               struct sept_entry *entry);

/* The same in an L2 tree for a guest, which passes blocked tables: tracking keeps them for it. */
bool sept_walk_for_guest(struct call *c, const struct td *td, unsigned vm, uint64_t gpa,
                         unsigned level, struct sept_entry *entry);

/* Finds the entry of `vm` that `l1` says is there. If it is not, the module dies of `fatal_id`. */
void sept_find_alias(struct call *c, const struct td *td, const struct sept_entry *l1, unsigned vm,
                     unsigned fatal_id, struct sept_entry *alias);

/* Runs a statement for each L2 VM that has an alias of the L1 entry whose value is `l1_value`. */
#define FOR_EACH_ALIAS(vm, l1_value)                                                               \
    for (unsigned(vm) = 1; (vm) < TD_MAX_VMS; (vm)++)                                              \
        if ((l1_value)&SEPTE_ALIAS(vm))

/* Passes every alias of `l1` through `change`, such as alias_unblock(). */
void sept_change_aliases(struct call *c, const struct td *td, const struct sept_entry *l1,
                         uint64_t (*change)(uint64_t alias), unsigned fatal_id);

/* Blocks every alias of `l1`, whose value was `before` until it was made not present. */
void sept_block_aliases(struct call *c, const struct td *td, const struct sept_entry *l1,
                        uint64_t before, unsigned fatal_id);

/* The GPA_ATTR of all the aliases of `l1`. */
uint64_t sept_alias_attrs(struct call *c, const struct td *td, const struct sept_entry *l1,
                          unsigned fatal_id);

/* Fails with TDX_OPERAND_BUSY for the tree. */
tdx_status sept_lock_tree(struct call *c, const struct td *td, enum lock_mode mode);

/*
 * Each locks an L1 entry until the call ends, and reads it again. A host that loses leaves the
 * host-priority flag. The statuses name RCX.
 */
bool sept_try_lock(struct call *c, struct sept_entry *entry);
tdx_status sept_lock_as_host(struct call *c, struct sept_entry *entry);
tdx_status sept_lock_as_guest(struct call *c, struct sept_entry *entry);

/* Replaces an entry in one store. An L1 entry's lock bits stay as they are. */
void sept_store(struct sept_entry *entry, uint64_t value);

/* Whether the leaf that is being called may act on an entry in this state. */
bool sept_allows(const struct call *c, uint64_t value);

/* Puts the entry's architectural content in RCX, and its level, state and VM in RDX. */
void sept_report(struct call *c, const struct td *td, const struct sept_entry *entry);

/* The low half of a status about an entry of an L2 tree. */
static inline uint64_t sept_l2_details(const struct sept_entry *entry)
{
    return (uint64_t)entry->vm << 16 | entry->level;
}

/* TDX_L2_SEPT_WALK_FAILED, for a walk that stopped short at `entry`. */
tdx_status sept_refuse_l2_walk(struct call *c, const struct sept_entry *entry);

/* Shuts the module down, with the entry in the diagnostics. */
_Noreturn void sept_fatal(struct call *c, const struct td *td, const struct sept_entry *entry,
                          unsigned fatal_id);

/* ---- Steps of host leaves. Those that fail on an entry report it in RCX and RDX. ---- */

/* Walks the L1 tree to a GPA that is known to be private, or fails with TDX_EPT_WALK_FAILED. */
tdx_status sept_find(struct call *c, const struct td *td, uint64_t gpa, unsigned level,
                     struct sept_entry *entry);

/* Checks that the GPA from RCX is private, and walks to the present leaf, of any size, for it. */
tdx_status sept_find_page(struct call *c, const struct td *td, uint64_t gpa,
                          tdx_status if_not_present, struct sept_entry *entry);

/* sept_lock_as_host(), for the leaves that report a busy entry. */
tdx_status sept_lock_found(struct call *c, const struct td *td, struct sept_entry *entry);

/* Fails with TDX_EPT_ENTRY_STATE_INCORRECT unless sept_allows(). */
tdx_status sept_check_state(struct call *c, const struct td *td, const struct sept_entry *entry);

/* Checks the mapping in RCX, locks the tree, and finds and locks the entry. */
tdx_status sept_lock_mapping(struct call *c, const struct td *td, unsigned min_level,
                             unsigned max_level, enum lock_mode tree_mode,
                             struct sept_entry *entry);

/* sept_lock_mapping(), then sept_check_state(). */
tdx_status sept_acquire(struct call *c, const struct td *td, unsigned min_level, unsigned max_level,
                        enum lock_mode tree_mode, struct sept_entry *entry);

/*
 * A point at which a long leaf gives way. Fails with `if_interrupted` if the host has an interrupt
 * pending, or with TDX_INTERRUPTED_BUSY if another host call lost the tree lock.
 */
tdx_status sept_yield(struct call *c, const struct td *td, tdx_status if_interrupted);

#endif
