#include "diff/gen/fields.h"

#include <tdxsim/abi/td_params.h>

#include "diff/gen/host.h"
#include "diff/gen/vcpu.h"

#define MAX_FIELDS 1024U /* In one scope. */

static const struct tdxsim_field_info *any_field(struct world *w, enum tdxsim_scope scope)
{
    const struct tdxsim_field_info *field;

    do
        field = tdxsim_field_at(scope, below(w->dice, MAX_FIELDS));
    while (!field);
    return field;
}

static uint64_t element_of(struct world *w, const struct tdxsim_field_info *field)
{
    uint64_t index = below(w->dice, field->count);

    if (chance(w->dice, 30))
        index = ONE_OF(w->dice, 0, field->count - 1U, field->count, index % 8, index % 64);
    return field->id + index * field->stride + below(w->dice, field->elements);
}

uint64_t any_field_id(struct world *w, enum tdxsim_scope scope)
{
    uint64_t id = element_of(w, any_field(w, chance(w->dice, 3) ? below(w->dice, 3) : scope));

    if (chance(w->dice, 90))
        return id;
    return ONE_OF(w->dice, FIRST_FIELD, id + 1, id - 1, id ^ any_bit(w->dice, 17),
                  id ^ BIT(32 + below(w->dice, 32)), id & ~(UINT64_C(0xffffff) << 32),
                  (id & ~UINT64_C(0xffffff)) | below(w->dice, 0x400));
}

uint64_t field_for(struct world *w, enum tdxsim_scope scope, enum tdxsim_actor actor, bool write)
{
    if (chance(w->dice, 20))
        return any_field_id(w, scope);
    for (unsigned attempt = 0;; attempt++) {
        const struct tdxsim_field_info *field = any_field(w, scope);
        bool allowed = (write ? field->write_mask : field->read_mask)[actor];

        /* Most TDs that have L2 VMs have the first one. */
        if ((allowed && (field->vm < 2 || chance(w->dice, 20))) || attempt == 200)
            return element_of(w, field);
    }
}

void choose_write(struct world *w, uint64_t old, struct tdxsim_regs *regs)
{
    uint64_t bit = any_bit(w->dice, ONE_OF(w->dice, 4, 16, 32, 32, 64));

    regs->r8 = ONE_OF(w->dice, old ^ bit, old ^ bit, old ^ bit, edgy_value(w->dice),
                      edgy_value(w->dice), old, any_gpa(w, 0), AT_SPARE);
    regs->r9 = ONE_OF(w->dice, UINT64_MAX, UINT64_MAX, UINT64_MAX, bit, regs->r8 ^ old,
                      edgy_value(w->dice));
}

static struct tdxsim_regs call_on(struct world *w, struct td *td, struct vcpu *vcpu,
                                  struct tdxsim_regs in)
{
    if (vcpu)
        return vcpu_call(w, vcpu, in);
    in.rcx = td->tdr;
    return seamcall(w, in);
}

static void walk(struct world *w, struct td *td, struct vcpu *vcpu, uint64_t id)
{
    uint64_t leaf = (vcpu ? TDXSIM_TDH_VP_RD : TDXSIM_TDH_MNG_RD) | VERSION(1);

    for (uint64_t left = 1 + below(w->dice, 24); left > 0 && is_live(w); left--) {
        id = call_on(w, td, vcpu, REGS(.rax = leaf, .rdx = id)).rdx;
        if (id == FIRST_FIELD)
            break;
    }
}

static void read_and_write(struct world *w, struct td *td, struct vcpu *vcpu, uint64_t id)
{
    const struct tdxsim_regs read =
        REGS(.rax = vcpu ? TDXSIM_TDH_VP_RD : TDXSIM_TDH_MNG_RD, .rdx = id);
    struct tdxsim_regs write = REGS(.rax = vcpu ? TDXSIM_TDH_VP_WR : TDXSIM_TDH_MNG_WR, .rdx = id);

    choose_write(w, call_on(w, td, vcpu, read).r8, &write);
    if (call_on(w, td, vcpu, write).rax == TDXSIM_TDX_SUCCESS)
        call_on(w, td, vcpu, read);
}

void read_global_fields(struct world *w)
{
    uint64_t id = chance(w->dice, 10) ? FIRST_FIELD : any_field_id(w, TDXSIM_SCOPE_GLOBAL);

    if (chance(w->dice, 10)) {
        seamcall(w, REGS(.rax = TDXSIM_TDH_SYS_RDALL, .rdx = AT_OUTPUT, .r8 = id));
        host_read(w, AT_OUTPUT, NULL, PAGE);
        return;
    }
    for (uint64_t left = 1 + below(w->dice, 4); left > 0; left--)
        id = seamcall(w, REGS(.rax = TDXSIM_TDH_SYS_RD, .rdx = id)).rdx;
}

void host_metadata(struct world *w, struct td *td)
{
    struct vcpu *vcpu = chance(w->dice, 70) ? any_vcpu(w, td) : NULL;
    enum tdxsim_scope scope = vcpu ? TDXSIM_SCOPE_VCPU : TDXSIM_SCOPE_TD;
    enum tdxsim_actor actor =
        td->attributes & TDXSIM_ATTR_DEBUG ? TDXSIM_ACTOR_DEBUG_HOST : TDXSIM_ACTOR_HOST;
    struct detour detour;

    if (chance(w->dice, 5)) {
        read_global_fields(w);
    } else if (chance(w->dice, 25)) {
        walk(w, td, vcpu, field_for(w, scope, actor, false));
    } else if (chance(w->dice, 40)) {
        read_and_write(w, td, vcpu, field_for(w, scope, actor, true));
    } else {
        /* What the VCPU makes of the new values, which it may not survive. */
        detour_begin(w, &detour);
        for (uint64_t left = 1 + below(w->dice, 4); left > 0; left--)
            read_and_write(w, td, vcpu, field_for(w, scope, actor, true));
        run_guest(w, vcpu, 1 + below(w->dice, 4));
        detour_end(w, &detour);
    }
}
