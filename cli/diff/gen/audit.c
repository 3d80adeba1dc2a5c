#include "diff/gen/audit.h"

#include <tdxsim/host.h>

#include "diff/gen/host.h"

#define ENCODING_STEP 2

/* Every VMCS field but the host's state, which says where a core keeps its code and stack. */
static const struct {
    uint16_t first, last;
} vmcs_fields[] = {
    {0x0000, 0x0008}, {0x0800, 0x0814}, {0x2000, 0x204c}, {0x2400, 0x2400},
    {0x2800, 0x2818}, {0x4000, 0x4024}, {0x4402, 0x440e}, {0x4800, 0x482e},
    {0x6000, 0x600e}, {0x6400, 0x640a}, {0x6800, 0x682c},
};

static const uint32_t switched_msrs[] = {
    0x3b,       0x48,       0xe1,       0x122,      0x174,      0x175,      0x176,  0x186,
    0x187,      0x18d,      0x1a0,      0x1a6,      0x1a7,      0x1c4,      0x1c5,  0x1d9,
    0x276,      0x277,      0x309,      0x30a,      0x30c,      0x329,      0x38d,  0x38f,
    0x391,      0x3f1,      0x3f2,      0x3f6,      0x3f7,      0x4c1,      0x4c8,  0x570,
    0x600,      0x6a2,      0x6a8,      0x6e1,      0xda0,      0x14ce,     0x14cf, 0x1b01,
    0xc0000081, 0xc0000082, 0xc0000083, 0xc0000084, 0xc0000102, 0xc0000103,
};

uint32_t any_switched_msr(struct dice *dice)
{
    return PICK(dice, switched_msrs);
}

static void audit_vmcs(struct world *w, unsigned lp)
{
    struct op op = {OP_GET_FIELD, .lp = lp};

    for (size_t i = 0; i < COUNT_OF(vmcs_fields); i++) {
        for (op.address = vmcs_fields[i].first; op.address <= vmcs_fields[i].last;
             op.address += ENCODING_STEP)
            bench_peek(w->bench, &op);
    }
}

static void audit_lp(struct world *w, unsigned lp, bool in_guest)
{
    struct op op = {OP_GET_XMM, .lp = lp};

    for (op.address = 0; op.address < 16; op.address++)
        bench_peek(w->bench, &op);
    if (in_guest)
        return;

    op.kind = OP_GET_REGISTER;
    for (op.address = TDXSIM_REG_CPL; op.address <= TDXSIM_REG_DR7; op.address++)
        bench_peek(w->bench, &op);
    op.kind = OP_RDMSR;
    for (size_t i = 0; i < COUNT_OF(switched_msrs); i++) {
        op.address = switched_msrs[i];
        bench_peek(w->bench, &op);
    }
    op.address = 0x38e; /* IA32_PERF_GLOBAL_STATUS */
    bench_peek(w->bench, &op);
}

const struct outcome *audit_step(struct world *w, const struct op *op,
                                 const struct outcome *outcome)
{
    struct outcome *kept = &w->last;
    bool switched = outcome->result == TDXSIM_ENTERED || outcome->result == TDXSIM_EXITED;

    kept->result = outcome->result;
    kept->in_guest = outcome->in_guest;
    kept->guest = outcome->guest;
    kept->regs = outcome->regs;

    if (kept->result == TDXSIM_SHUTDOWN) {
        bench_peek(w->bench, &(struct op){OP_READ, .lp = TDXSIM_ANY_LP, .address = AT_FATAL_INFO,
                                          .size = sizeof(struct tdxsim_fatal_info)});
        w->bench->stuck = true;
    }
    if (kept->in_guest && chance(w->dice, switched ? 30 : 10))
        audit_vmcs(w, op->lp);
    if (kept->result >= TDXSIM_OK && chance(w->dice, switched ? 30 : 3))
        audit_lp(w, op->lp, kept->in_guest);
    if (!is_live(w))
        kept->result = TDXSIM_E_STATE;
    return kept;
}

static void audit_td(struct world *w, uint64_t tdr)
{
    static const uint64_t counters[] = {
        TDXSIM_MD_TD_FATAL,           TDXSIM_MD_TD_CHLDCNT,         TDXSIM_MD_TD_NUM_VCPUS,
        TDXSIM_MD_TD_NUM_ASSOC_VCPUS, TDXSIM_MD_TD_TD_EPOCH,        TDXSIM_MD_TD_REFCOUNT,
        TDXSIM_MD_TD_MIG_EPOCH,       TDXSIM_MD_TD_BW_EPOCH,        TDXSIM_MD_TD_TOTAL_MB_COUNT,
        TDXSIM_MD_TD_DIRTY_COUNT,     TDXSIM_MD_TD_MIG_COUNT,       TDXSIM_MD_TD_NUM_MIGRATED_VCPUS,
        TDXSIM_MD_TD_EXPORT_COUNT,    TDXSIM_MD_TD_MIG_DEC_KEY_SET, TDXSIM_MD_TD_MIGSC_LINKS,
        TDXSIM_MD_TD_MIGSC_LINKS + 1, TDXSIM_MD_TD_OP_STATE,        TDXSIM_MD_TD_OP_STATE,
        TDXSIM_MD_TD_OP_STATE,        TDXSIM_MD_TD_CHLDCNT,
    };

    seamcall_once(w, host_lp(w),
                  REGS(.rax = TDXSIM_TDH_MNG_RD, .rcx = tdr, .rdx = PICK(w->dice, counters)), 0);
}

static void audit_operand(struct world *w, const struct tdxsim_regs *in, enum tdxsim_kind kind,
                          uint64_t value)
{
    switch (kind) {
    case TDXSIM_KIND_TDR:
        audit_td(w, value & ADDRESS_BITS);
        break;
    case TDXSIM_KIND_TDVPR:
        if (vcpu_at(w, value))
            audit_td(w, vcpu_at(w, value)->td->tdr);
        break;
    case TDXSIM_KIND_FREE_PAGE:
    case TDXSIM_KIND_HPA:
        if (value >= SMALL_PAGES && value != NO_PAGE)
            seamcall_once(w, host_lp(w), REGS(.rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = value), 0);
        break;
    case TDXSIM_KIND_GPA_LEVEL:
        seamcall_once(
            w, host_lp(w),
            REGS(.rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = value, .rdx = in->rdx | below(w->dice, 2)),
            0);
        break;
    case TDXSIM_KIND_PAGE_LIST:
        host_read(w, AT_BUNDLE_PAGES, NULL, MAX_BUNDLE_PAGES * PAGE);
        break;
    case TDXSIM_KIND_SHARED_BUFFER:
    case TDXSIM_KIND_MBMD:
    case TDXSIM_KIND_GPA_LIST:
        if ((value & ADDRESS_BITS) < RESERVED_END)
            host_read(w, value & ADDRESS_BITS, NULL, PAGE);
        break;
    default:
        break;
    }
}

void audit_call(struct world *w, const struct tdxsim_regs *in)
{
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(TDXSIM_SIDE_HOST, in->rax);

    if (!leaf)
        return;
    for (const struct tdxsim_operand_info *const *at = leaf->inputs; *at; at++)
        audit_operand(w, in, (*at)->kind, in->gpr[(*at)->reg]);
    host_read(w, AT_SPARE, NULL, PAGE);
}
