#include "diff/gen/servtd.h"

#include <string.h>

#include <tdxsim/abi/migration.h>

#include "diff/gen/fields.h"
#include "diff/gen/host.h"
#include "diff/gen/td.h"
#include "diff/gen/vcpu.h"

#define HASH_WORDS      6U
#define BINDING_HASH_AT 8U /* The element of SERVTD_BINDINGS_TABLE at which INFO_HASH starts. */

/* Binds on a detour, to learn the hash that a later binding has to match. */
static void prebind(struct world *w, struct td *target, struct tdxsim_regs bind)
{
    uint64_t hash[HASH_WORDS];
    struct detour detour;

    detour_begin(w, &detour);
    seamcall_once(w, host_lp(w), bind, 0);
    for (unsigned i = 0; i < HASH_WORDS; i++)
        hash[i] =
            seamcall_once(w, host_lp(w),
                          REGS(.rax = TDXSIM_TDH_MNG_RD, .rcx = target->tdr,
                               .rdx = TDXSIM_MD_TD_SERVTD_BINDINGS_TABLE + BINDING_HASH_AT + i),
                          0)
                .r8;
    detour_end(w, &detour);

    host_write(w, AT_INPUT, hash, sizeof(hash));
    bind.rax = TDXSIM_TDH_SERVTD_PREBIND;
    bind.rdx = AT_INPUT;
    if (hash[0] || chance(w->dice, 5))
        seamcall(w, bind);
}

/* Another TD takes the place of the one that is bound, which then tries to go on serving. */
static void bind_a_twin(struct world *w, struct td *target, struct tdxsim_regs bind)
{
    struct vcpu *vcpu = any_vcpu(w, target->servtd);
    struct detour detour;

    detour_begin(w, &detour);

    const struct td *twin = build_td(w, &(struct td_plan){.vcpus = 1});
    bind.rdx = twin ? twin->tdr : 0;
    seamcall(w, bind);
    for (unsigned left = 3; left > 0 && vcpu; left--)
        serve_some_td(w, vcpu);
    detour_end(w, &detour);
}

void bind_servtd(struct world *w, struct td *target, struct td *servtd)
{
    struct tdxsim_regs in =
        REGS(.rax = TDXSIM_TDH_SERVTD_BIND, .rcx = target->tdr, .rdx = servtd->tdr);

    in.r10 = ONE_OF(w->dice, 0, roll(w->dice), UINT64_MAX) & (UINT64_C(0x7ff) << 32 | 1);
    if (chance(w->dice, 25))
        prebind(w, target, in);
    seamcall(w, in);
    if (chance(w->dice, 20))
        seamcall(w, in);
    if (chance(w->dice, 10))
        bind_a_twin(w, target, in);
}

static struct tdxsim_regs serve(struct world *w, struct vcpu *vcpu, struct td *target,
                                struct tdxsim_regs in)
{
    in.rcx = target->binding;
    memcpy(&in.r10, target->uuid, sizeof(target->uuid));

    struct tdxsim_regs out = tdcall(w, vcpu, in);
    if (is_status(out, TDXSIM_TDX_TARGET_UUID_UPDATED))
        memcpy(target->uuid, &out.r10, sizeof(target->uuid));
    return out;
}

void serve_some_td(struct world *w, struct vcpu *vcpu)
{
    struct td *target = any_td(w);
    const struct td *bound = any_td(w);
    bool write = chance(w->dice, 30);
    struct tdxsim_regs in = REGS(.rax = write ? TDXSIM_TDG_SERVTD_WR : TDXSIM_TDG_SERVTD_RD);
    struct detour detour;

    for (unsigned attempt = 0; attempt < 2 && target->servtd != vcpu->td; attempt++)
        target = any_td(w);
    in.rdx = field_for(w, TDXSIM_SCOPE_TD, TDXSIM_ACTOR_MIGTD, write);
    if (write)
        choose_write(w, 0, &in);

    /* Reading the key replaces it. */
    detour_begin(w, &detour);
    if (!target->binding && bound->binding) /* A handle is its TDR's address under one mask. */
        target->binding = bound->binding ^ bound->tdr ^ target->tdr;
    for (unsigned i = 0; i < COUNT_OF(target->uuid) && !target->servtd; i++)
        target->uuid[i] = seamcall_once(w, host_lp(w),
                                        REGS(.rax = TDXSIM_TDH_MNG_RD, .rcx = target->tdr,
                                             .rdx = TDXSIM_MD_TD_TD_UUID + i),
                                        0)
                              .r8;
    serve(w, vcpu, target, in);
    in.rax = TDXSIM_TDG_SERVTD_RD;
    serve(w, vcpu, target, in);
    detour_end(w, &detour);
}

void hand_key_over(struct world *w, struct td *from, struct td *to, uint64_t key[4])
{
    struct vcpu *reader = any_vcpu(w, from->servtd);
    struct vcpu *writer = any_vcpu(w, to->servtd);
    unsigned noise = w->now.noise;

    if (!reader || !writer)
        return;
    w->now.noise = 0;
    for (unsigned i = 0; i < 4; i++)
        key[i] = serve(w, reader, from,
                       REGS(.rax = TDXSIM_TDG_SERVTD_RD, .rdx = TDXSIM_MD_TD_MIG_ENC_KEY + i))
                     .r8;
    for (unsigned i = 0; i < 4; i++)
        serve(w, writer, to,
              REGS(.rax = TDXSIM_TDG_SERVTD_WR, .rdx = TDXSIM_MD_TD_MIG_DEC_KEY + i, .r8 = key[i],
                   .r9 = UINT64_MAX));
    serve(w, writer, to,
          REGS(.rax = TDXSIM_TDG_SERVTD_WR, .rdx = TDXSIM_MD_TD_MIG_VERSION,
               .r8 = TDXSIM_MIG_VERSION, .r9 = UINT16_MAX));
    w->now.noise = noise;
}
