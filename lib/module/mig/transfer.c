/* Opening, interrupting and resuming the transfer of a memory bundle. */
#include "module/mig/transfer.h"

#include "module/mig/session.h"

static tdx_status check_list(struct call *c, uint64_t hpa, uint32_t operand)
{
    return hpa_check_shared(c, hpa, PAGE_BYTES, operand);
}

static tdx_status check_lists(struct call *c, struct transfer *t)
{
    const bool importing = t->direction == HW_GCM_DECRYPT;
    const bool with_attrs = c->in.rcx & TDXSIM_GPA_LIST_WITH_ATTRS;

    t->attr_list = with_attrs ? c->in.r14 : NULL_PA;
    t->new_page_list = importing ? c->in.r13 : NULL_PA;
    if (with_attrs)
        TRY(check_list(c, c->in.r14, OPERAND_R14));
    else if (!importing && td_l2_vms(&t->td) > 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "the TD has L2 VMs, so the GPA list must be of format 1, with an attribute "
                      "list in R14");
    TRY(check_list(c, c->in.r9, OPERAND_R9));
    if (t->list.index < TDXSIM_MIG_MAC_LIST_ENTRIES)
        TRY(check_list(c, c->in.r11, OPERAND_R11));
    if (t->list.last >= TDXSIM_MIG_MAC_LIST_ENTRIES)
        TRY(check_list(c, c->in.r12, OPERAND_R12));
    if (t->new_page_list != NULL_PA)
        TRY(check_list(c, t->new_page_list, OPERAND_R13));
    return TDX_SUCCESS;
}

static struct stream_call describe(const struct call *c, const struct transfer *t)
{
    return (struct stream_call){
        c->in.rax,
        {c->out->rcx, c->in.r9, c->in.r11, c->in.r12, t->new_page_list, t->attr_list,
         t->td.tdcs->mig_epoch},
    };
}

static tdx_status resume(struct call *c, const struct transfer *t)
{
    const struct stream_call call = describe(c, t);

    TRY(stream_check_started(c, &t->stream));
    TRY(stream_take_up(c, &t->stream));
    return stream_check_same(c, &t->stream, &call);
}

tdx_status transfer_open(struct call *c, struct transfer *t, enum hw_gcm_direction direction)
{
    t->direction = direction;
    TRY(td_open(c, &t->td, c->in.rdx, OPERAND_RDX, LOCK_SHARED, LOCK_SHARED));
    TRY(session_lock(c, &t->td, LOCK_SHARED));
    TRY(stream_open(c, &t->td, &t->stream));
    TRY(gpa_list_open(c, &t->td, true, &t->list));
    TRY(check_lists(c, t));
    TRY(mbmd_check_buffer(c));
    if (stream_resuming(c))
        return resume(c, t);
    if (t->list.index != 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "a new bundle starts at entry 0, not {d}: to go on after an interruption, "
                      "set bit 63 of R10",
                      t->list.index);
    return TDX_SUCCESS;
}

void transfer_suspend(struct call *c, const struct transfer *t)
{
    const struct stream_call call = describe(c, t);

    stream_suspend(&t->stream, &call);
}

bool transfer_advance(struct call *c, struct transfer *t, tdx_status *status)
{
    if (gpa_list_advance(c, &t->list, status))
        return true;
    if (gpa_list_is_done(&t->list))
        t->td.tdcs->total_mb_count++;
    else
        transfer_suspend(c, t);
    return false;
}

gpa_status transfer_check_buffer(struct call *c, const struct transfer *t, uint64_t buffer,
                                 gpa_status if_not_shared)
{
    if (buffer & TDXSIM_PAGE_ENTRY_INVALID)
        return REFUSE(c, GPA_STATUS(MIG_BUFFER_NOT_AVAILABLE),
                      "entry {d} needs a buffer, and the buffer list marks it as invalid",
                      t->list.index);
    if (!hpa_is_shared(c, buffer & HPA_PAGE_MASK, PAGE_BYTES))
        return REFUSE(c, if_not_shared, "buffer {x}, of entry {d}, is not shared memory",
                      buffer & HPA_PAGE_MASK, t->list.index);
    return GPA_STATUS(SUCCESS);
}
