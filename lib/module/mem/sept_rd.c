/* TDH.MEM.SEPT.RD: shows the host an entry of the L1 tree. */
#include "module/mem/host_steps.h"

#define FATAL_ALIAS_MISSING 14

tdx_status tdh_mem_sept_rd(struct call *c)
{
    bool with_l2_attrs = c->in.rdx & TDR_FLAG;
    struct td td;
    struct sept_entry entry;

    TRY(mem_open(c, &td, c->in.rdx & ~TDR_FLAG));
    if (with_l2_attrs && !td_is_debug(&td))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "bit 0 of RDX asks for L2 attributes, which only a debuggable TD shows");
    TRY(sept_lock_mapping(c, &td, SEPT_LEVEL_4K, sept_top_level(&td), LOCK_SHARED, &entry));

    if (with_l2_attrs)
        c->out->r8 = sept_alias_attrs(c, &td, &entry, FATAL_ALIAS_MISSING);
    sept_report(c, &td, &entry);
    return TDX_SUCCESS;
}
