/* TDG.VM.RD, TDG.VM.WR, TDG.VP.RD and TDG.VP.WR. */
#include "abi/leaves.h"
#include "module/md/md.h"

static tdx_status begin(struct call *c, enum tdxsim_scope scope, bool enumerate,
                        struct md_view *view)
{
    *view = (struct md_view){scope, TDXSIM_ACTOR_GUEST, c->td, c->vcpu};
    if (enumerate)
        c->out->rdx = MD_NO_FIELD;
    c->out->r8 = 0;
    if (c->version > c->leaf->max_version)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "the leaf has no version {d}",
                      c->version);
    if (c->in.rcx != 0)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "RCX is reserved and must be 0; the field's ID goes in RDX");
    return TDX_SUCCESS;
}

static tdx_status read_field(struct call *c, enum tdxsim_scope scope, bool enumerate)
{
    struct md_view view;

    TRY(begin(c, scope, enumerate, &view));
    return md_serve_read(c, &view, enumerate);
}

static tdx_status write_field(struct call *c, enum tdxsim_scope scope)
{
    struct md_view view;

    TRY(begin(c, scope, false, &view));
    return md_serve_write(c, &view);
}

tdx_status tdg_vm_rd(struct call *c)
{
    return read_field(c, TDXSIM_SCOPE_TD, c->version > 0);
}

tdx_status tdg_vm_wr(struct call *c)
{
    return write_field(c, TDXSIM_SCOPE_TD);
}

tdx_status tdg_vp_rd(struct call *c)
{
    return read_field(c, TDXSIM_SCOPE_VCPU, true);
}

tdx_status tdg_vp_wr(struct call *c)
{
    return write_field(c, TDXSIM_SCOPE_VCPU);
}
