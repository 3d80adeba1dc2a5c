/* Steps that the TDH.MEM leaves share. Their RCX names a mapping, and their RDX a TD. */
#ifndef MODULE_MEM_HOST_STEPS_H
#define MODULE_MEM_HOST_STEPS_H

#include "abi/leaves.h"
#include "module/mem/sept.h"

/* Bit 0 of RDX, in the leaves that take a flag beside the TDR. */
#define TDR_FLAG BIT(0)

/* In a register that offers a page for a table: the module did not need it. Ignored on input. */
#define TABLE_UNUSED BIT(63)

/* RCX and RDX report an entry when a leaf fails on one, and are zero otherwise. */
static inline void mem_clear_report(struct call *c)
{
    c->out->rcx = 0;
    c->out->rdx = 0;
}

/* Clears the report, and opens the TD with its TDR and op state shared. */
static inline tdx_status mem_open(struct call *c, struct td *td, uint64_t tdr)
{
    mem_clear_report(c);
    return td_open(c, td, tdr, OPERAND_RDX, LOCK_SHARED, LOCK_SHARED);
}

/* The same for an RDX that may carry TDR_FLAG, and nothing else beside the address. */
tdx_status mem_open_flagged(struct call *c, struct td *td);

/* For the leaves that have versions 0 and 1. */
tdx_status mem_check_version(struct call *c);

/* The register, R8 to R11, that carries a table of `vm`. */
static inline uint32_t table_operand(unsigned vm)
{
    return (uint32_t)OPERAND_R8 + vm;
}

/* The page or table that an entry points to, without and with its PAMT entry locked. */
void mem_find_target(struct call *c, const struct sept_entry *entry, struct page *page);
tdx_status mem_lock_target(struct call *c, const struct sept_entry *entry, struct page *page);

/* If VCPUs could be using the entry, it must be blocked, and its target's block must be tracked. */
tdx_status mem_check_unreachable(struct call *c, const struct td *td,
                                 const struct sept_entry *entry, const struct page *target);

/* Finds the entry of an L2 VM at the place of `l1`, or fails with TDX_L2_SEPT_WALK_FAILED. */
tdx_status mem_find_l2(struct call *c, const struct td *td, const struct sept_entry *l1,
                       unsigned vm, struct sept_entry *entry);

/* sept_yield(), with RCX and RDX put back so that the host can repeat the call as it stands. */
tdx_status mem_yield(struct call *c, const struct td *td, tdx_status if_interrupted);

/* An entry of the L1 tree and its aliases, by VM, each with a table that it gains or loses. */
struct table_set {
    struct sept_entry entry[TD_MAX_VMS];
    struct page table[TD_MAX_VMS];
};

/* Points the entry of `vm` at its table, which must be filled already, and accounts for it. */
void tables_link(struct call *c, struct td *td, struct table_set *set, unsigned vm);

/* Puts `replacement` in the entry of `vm`, frees its table, and tells the host which it was. */
void tables_unlink(struct call *c, struct td *td, struct table_set *set, unsigned vm,
                   uint64_t replacement);

/* For leaves that unlink tables: version 1 reports "none" for each L2 VM until one goes. */
void tables_report_none(struct call *c);

/* The 512 entries of the table of `vm`. A guest may be changing them. */
const _Atomic uint64_t *tables_read(struct call *c, const struct td *td,
                                    const struct table_set *set, unsigned vm);

#endif
