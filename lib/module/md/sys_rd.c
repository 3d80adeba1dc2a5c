/* TDH.SYS.RD, TDH.SYS.RDALL and the guest's forms of both. */
#include "abi/leaves.h"
#include "module/hpa.h"
#include "module/md/field_id.h"
#include "module/md/md.h"
#include "module/mem/guest_access.h"

static const struct md_view as_host = {TDXSIM_SCOPE_GLOBAL, TDXSIM_ACTOR_HOST};
static const struct md_view as_guest = {TDXSIM_SCOPE_GLOBAL, TDXSIM_ACTOR_GUEST};

static tdx_status check_lp(struct call *c)
{
    if (!c->local->initialized)
        return REFUSE(c, TDX_SYS_LP_INIT_NOT_DONE, "TDH.SYS.LP.INIT has not run on this LP");
    return TDX_SUCCESS;
}

/* A trial run finds how much of the page is written, since poison in the rest does no harm. */
static tdx_status dump(struct call *c, const struct md_view *view, uint64_t hpa)
{
    uint64_t trial[MD_LIST_WORDS] = {0};

    c->out->r8 = c->in.r8;
    tdx_status status = md_dump_list(c, view, &c->out->r8, trial);
    if (trial[0] == 0)
        return status;

    /* The header of a sequence that stayed empty may follow the list. */
    size_t size = min_u64(field_get(trial[0], LIST_BYTES) + sizeof(*trial), PAGE_BYTES);
    c->out->r8 = c->in.r8;
    return md_dump_list(c, view, &c->out->r8, hw_map_rw(c->lp, hpa, size));
}

tdx_status tdh_sys_rd(struct call *c)
{
    c->out->rdx = MD_NO_FIELD;
    c->out->r8 = 0;
    TRY(check_lp(c));
    return md_serve_read(c, &as_host, true);
}

tdx_status tdg_sys_rd(struct call *c)
{
    c->out->rdx = MD_NO_FIELD;
    c->out->r8 = 0;
    return md_serve_read(c, &as_guest, true);
}

tdx_status tdh_sys_rdall(struct call *c)
{
    c->out->r8 = MD_NO_FIELD;
    TRY(check_lp(c));
    TRY(hpa_check_shared(c, c->in.rdx, PAGE_BYTES, OPERAND_RDX));
    return dump(c, &as_host, c->in.rdx);
}

tdx_status tdg_sys_rdall(struct call *c)
{
    uint64_t hpa = 0;

    c->out->r8 = MD_NO_FIELD;
    if (!is_aligned(c->in.rdx, PAGE_BYTES))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "the list's GPA {x} is not aligned to 4 KiB", c->in.rdx);
    TRY(guest_translate(c, c->in.rdx, true, GPA_PRIVATE_ONLY, OPERAND_RDX, &hpa));
    return dump(c, &as_guest, hpa);
}
