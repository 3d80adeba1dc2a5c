#include "diff/gen/host.h"

#include <string.h>

#include <tdxsim/abi/migration.h>
#include <tdxsim/fault.h>
#include <tdxsim/host.h>

#include "diff/gen/audit.h"
#include "diff/gen/operands.h"
#include "diff/gen/platform.h"
#include "diff/gen/vcpu.h"

#define MAX_ATTEMPTS 24U

const struct outcome *perform(struct world *w, const struct op *op)
{
    const struct outcome *outcome = bench_do(w->bench, op);

    learn(w, op, outcome);
    return audit_step(w, op, outcome);
}

unsigned host_lp(struct world *w)
{
    unsigned first = below(w->dice, LPS);

    for (unsigned i = 0; i < LPS; i++) {
        if (!w->now.lps[(first + i) % LPS].vcpu)
            return (first + i) % LPS;
    }
    leave_guest(w, first);
    return first;
}

struct tdxsim_regs seamcall_once(struct world *w, unsigned lp, struct tdxsim_regs in,
                                 uint32_t fault)
{
    if (w->now.lps[lp].vcpu)
        leave_guest(w, lp);
    if (chance(w->dice, 25))
        litter_registers(w, TDXSIM_SIDE_HOST, &in);

    const struct outcome *outcome =
        perform(w, &(struct op){OP_SEAMCALL, .lp = lp, .fault = fault, .regs = in});
    if (outcome->result == TDXSIM_ENTERED)
        return REGS(.rax = TDXSIM_TDX_SUCCESS);
    return outcome->result == TDXSIM_OK || outcome->result == TDXSIM_EXITED
               ? outcome->regs
               : REGS(.rax = NO_ANSWER);
}

static uint32_t any_fault(struct world *w)
{
    return ONE_OF(w->dice, TDXSIM_FAULT_PENDING_INTERRUPT, TDXSIM_FAULT_PENDING_INTERRUPT,
                  TDXSIM_FAULT_NO_ENTROPY, TDXSIM_FAULT_KEY_PROGRAMMING);
}

static struct tdxsim_regs call_spoiled(struct world *w, unsigned lp, struct tdxsim_regs in)
{
    if (chance(w->dice, 15))
        return seamcall_once(w, lp, in, any_fault(w));
    if (chance(w->dice, 5))
        return seamcall_once(w, host_lp(w), in, 0);
    spoil_operands(w, TDXSIM_SIDE_HOST, &in);
    return seamcall_once(w, lp, in, maybe(w->dice, 5, any_fault(w)));
}

void add_pamt_pair(struct world *w, uint64_t page)
{
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDH_PHYMEM_PAMT_ADD,
                                 .rcx = (page & ADDRESS_BITS & ~(LEVEL_SIZE(1) - 1)) | 1);

    in.rdx = fresh_page(w);
    in.r8 = fresh_page(w);
    if (chance(w->dice, w->now.noise))
        call_spoiled(w, host_lp(w), in);
    seamcall_once(w, host_lp(w), in, 0);
}

/* Does what a host would about the status, and says whether the call is worth making again. */
static bool mend(struct world *w, struct tdxsim_regs *in, const struct tdxsim_regs *out)
{
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(TDXSIM_SIDE_HOST, in->rax);
    uint32_t operand = (uint32_t)out->rax;
    uint64_t page;

    switch (TDXSIM_STATUS_CODE(out->rax)) {
    case TDXSIM_TDX_MISSING_PAMT_PAGE_PAIR:
        if (operand >= COUNT_OF(in->gpr))
            return false;
        add_pamt_pair(w, in->gpr[operand]);
        return true;
    case TDXSIM_TDX_INTERRUPTED_PAMT:
        host_read(w, AT_NEW_PAGE_LIST + sizeof(page) * (operand % 512), &page, sizeof(page));
        add_pamt_pair(w, page >> 63 ? w->now.next_small - PAGE : page);
        break;
    case TDXSIM_TDX_INTERRUPTED_RESUMABLE:
    case TDXSIM_TDX_INTERRUPTED_RESTARTABLE:
    case TDXSIM_TDX_INTERRUPTED_BUSY:
        break;
    default:
        return false;
    }

    for (const struct tdxsim_operand_info *const *at = leaf->inputs; *at; at++) {
        uint64_t *reg = &in->gpr[(*at)->reg];

        if ((*at)->kind == TDXSIM_KIND_STREAM)
            *reg |= TDXSIM_MIG_RESUME;
        else if ((*at)->kind == TDXSIM_KIND_GPA_LIST || strncmp((*at)->name, "l2_page", 7) == 0)
            *reg = out->gpr[(*at)->reg];
    }
    if (leaf->number == TDXSIM_TDH_MEM_SEPT_ADD)
        in->r8 = out->r8;
    if (leaf->number == TDXSIM_TDH_PHYMEM_CACHE_WB)
        in->rcx = 1;
    return true;
}

/* Whether a spoiled call is likely to end what the sound one is part of. */
static bool is_fragile(uint64_t rax)
{
    uint16_t leaf = rax;

    return (leaf >= TDXSIM_TDH_EXPORT_ABORT && leaf <= TDXSIM_TDH_IMPORT_STATE_VP) ||
           leaf == TDXSIM_TDH_SYS_CONFIG || leaf == TDXSIM_TDH_SYS_INIT;
}

/* Returns whether the spoiled call has done the work, with its answer in `out`. */
static bool spoil_first(struct world *w, unsigned lp, struct tdxsim_regs in,
                        struct tdxsim_regs *out)
{
    struct detour detour;

    if (!is_fragile(in.rax) && chance(w->dice, 90)) {
        *out = call_spoiled(w, lp, in);
        return out->rax == TDXSIM_TDX_SUCCESS;
    }
    detour_begin(w, &detour);
    call_spoiled(w, lp, in);
    audit_call(w, &in);
    seamcall_once(w, lp, in, 0);
    audit_call(w, &in);
    detour_end(w, &detour);
    return false;
}

/* A call that is half done may meet a new module, or other calls. */
static void before_resuming(struct world *w, unsigned lp, const struct tdxsim_regs *in)
{
    struct td *td = td_at(w, in->rcx) ? td_at(w, in->rcx) : td_at(w, in->rdx);
    struct detour detour;

    detour_begin(w, &detour);
    w->now.noise = 0;
    if (!td || !td->tdr)
        td = any_td(w);
    if (chance(w->dice, 15))
        update_module(w);
    else if (chance(w->dice, 50))
        wild_seamcall(w, td, tdxsim_leaf_find(TDXSIM_SIDE_HOST, in->rax));
    else
        any_wild_seamcall(w, td);
    seamcall_once(w, lp, *in, 0);
    audit_call(w, in);
    detour_end(w, &detour);
}

struct tdxsim_regs seamcall_on(struct world *w, unsigned lp, struct tdxsim_regs in)
{
    struct tdxsim_regs out = REGS(.rax = NO_ANSWER);
    unsigned interruptions = chance(w->dice, w->now.noise) ? 1 + below(w->dice, 8) : 0;

    for (unsigned attempt = 0; attempt < MAX_ATTEMPTS && is_live(w); attempt++) {
        bool interrupt = attempt < interruptions && in.rax != TDXSIM_TDH_VP_ENTER;

        while (chance(w->dice, w->now.noise) && is_live(w)) {
            if (spoil_first(w, lp, in, &out))
                return out;
        }
        out = seamcall_once(w, lp, in, interrupt ? TDXSIM_FAULT_PENDING_INTERRUPT : 0);
        if (!mend(w, &in, &out))
            break;
        if (interrupt && chance(w->dice, 15))
            before_resuming(w, lp, &in);
    }
    return out;
}

struct tdxsim_regs seamcall(struct world *w, struct tdxsim_regs in)
{
    return seamcall_on(w, host_lp(w), in);
}

struct tdxsim_regs vcpu_call(struct world *w, struct vcpu *vcpu, struct tdxsim_regs in)
{
    in.rcx |= vcpu->tdvpr;

    struct tdxsim_regs out = seamcall_on(w, vcpu->lp, in);
    if (!is_status(out, TDXSIM_TDX_VCPU_ASSOCIATED))
        return out;
    for (unsigned lp = 0; lp < LPS; lp++)
        seamcall_once(w, lp, REGS(.rax = TDXSIM_TDH_VP_FLUSH, .rcx = vcpu->tdvpr), 0);
    return seamcall_once(w, vcpu->lp, in, 0);
}

void wild_seamcall(struct world *w, struct td *td, const struct tdxsim_leaf_info *leaf)
{
    struct tdxsim_regs in = plausible_operands(w, td, leaf);
    const struct vcpu *vcpu = vcpu_at(w, in.rcx);
    unsigned lp = vcpu && !w->now.lps[vcpu->lp].vcpu ? vcpu->lp : host_lp(w);

    if (chance(w->dice, 40))
        call_spoiled(w, lp, in);
    else
        seamcall_once(w, lp, in, 0);
    if (chance(w->dice, 30))
        audit_call(w, &in);
}

void any_wild_seamcall(struct world *w, struct td *td)
{
    const struct tdxsim_leaf_info *leaf = any_leaf(w, TDXSIM_SIDE_HOST);

    if (chance(w->dice, 2))
        seamcall_once(w, host_lp(w), REGS(.rax = unknown_leaf(w, TDXSIM_SIDE_HOST)), 0);
    else
        wild_seamcall(w, td, leaf);
}

void host_write(struct world *w, uint64_t hpa, const void *data, size_t size)
{
    for (size_t done = 0; done < size; done += OP_MAX_DATA)
        bench_do(w->bench,
                 &(struct op){OP_WRITE, .lp = host_lp(w), .address = hpa + done,
                              .data = (const uint8_t *)data + done,
                              .size = size - done < OP_MAX_DATA ? size - done : OP_MAX_DATA});
}

void host_read(struct world *w, uint64_t hpa, void *data, size_t size)
{
    if (data)
        memset(data, 0, size);
    for (size_t done = 0; done < size; done += OP_MAX_DATA) {
        const struct op op = {OP_READ, .lp = host_lp(w), .address = hpa + done,
                              .size = size - done < OP_MAX_DATA ? size - done : OP_MAX_DATA};
        const struct outcome *outcome = bench_peek(w->bench, &op);

        if (data)
            memcpy((uint8_t *)data + done, outcome->data, outcome->size);
    }
}

void disturb_host_state(struct world *w, unsigned lp)
{
    struct op op = {OP_WRMSR, .lp = lp, .address = any_switched_msr(w->dice)};

    if (w->now.lps[lp].vcpu)
        return;
    op.value = op.address == 0x38f ? below(w->dice, 8) << 32 : edgy_value(w->dice);
    if (chance(w->dice, 30)) {
        op.kind = OP_SET_REGISTER;
        op.address = TDXSIM_REG_XCR0 + below(w->dice, TDXSIM_REG_DR7 - TDXSIM_REG_XCR0 + 1);
        if (op.address == TDXSIM_REG_XCR0)
            op.value = ONE_OF(w->dice, 1, 3, 7, 0xe7, 0x602e7);
    } else if (chance(w->dice, 30)) {
        op.kind = OP_SET_XMM;
        op.address = below(w->dice, 16);
    }
    bench_do(w->bench, &op);
}
