/* TDH.MNG.RD, TDH.MNG.WR, TDH.VP.RD and TDH.VP.WR. */
#include "abi/leaves.h"
#include "module/md/md.h"
#include "module/td.h"
#include "module/vp/vcpu.h"

/* Version 1 of a read also returns the ID of the next field. */
static tdx_status begin(struct call *c)
{
    if (c->version > 0)
        c->out->rdx = MD_NO_FIELD;
    c->out->r8 = 0;
    if (c->version > c->leaf->max_version)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RAX, "{leaf} has no version {d}",
                      c->leaf->number, c->version);
    return TDX_SUCCESS;
}

static tdx_status serve(struct call *c, struct td *td, struct vcpu *vcpu, bool write)
{
    const struct md_view view = {
        .scope = vcpu ? TDXSIM_SCOPE_VCPU : TDXSIM_SCOPE_TD,
        .actor = td_is_debug(td) ? TDXSIM_ACTOR_DEBUG_HOST : TDXSIM_ACTOR_HOST,
        .td = td,
        .vcpu = vcpu,
    };

    return write ? md_serve_write(c, &view) : md_serve_read(c, &view, c->version > 0);
}

static tdx_status access_td(struct call *c, bool write)
{
    struct td td;

    TRY(begin(c));
    TRY(td_open(c, &td, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_SHARED));
    return serve(c, &td, NULL, write);
}

static tdx_status access_vcpu(struct call *c, bool write)
{
    struct td td;
    struct vcpu vcpu;

    TRY(begin(c));
    TRY(vcpu_lock(c, c->in.rcx, OPERAND_RCX, LOCK_SHARED, LOCK_SHARED, &td, &vcpu));
    TRY(td_check_state(c, &td, LOCK_SHARED));
    TRY(vcpu_open(c, &td, &vcpu));
    TRY(vcpu_check_and_associate(c, &td, &vcpu, !write));
    return serve(c, &td, &vcpu, write);
}

tdx_status tdh_mng_rd(struct call *c)
{
    return access_td(c, false);
}

tdx_status tdh_mng_wr(struct call *c)
{
    return access_td(c, true);
}

tdx_status tdh_vp_rd(struct call *c)
{
    return access_vcpu(c, false);
}

tdx_status tdh_vp_wr(struct call *c)
{
    return access_vcpu(c, true);
}
