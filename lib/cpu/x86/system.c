/* Privileged and model-specific instructions. The LP does the work; these move the operands. */
#include "cpu/insn.h"
#include "cpu/x86/operand.h"

#define XSAVE_ALIGNMENT   64
#define XSAVE_MAX_PAGES   5
#define PCONFIG_ALIGNMENT 256
#define SYSTEM_COST       20 /* Against the limit, for those that can be slow. */

static uint64_t get_edx_eax(const struct x86 *x)
{
    return x->gpr[X86_RDX] << 32 | (uint32_t)x->gpr[X86_RAX];
}

static void put_edx_eax(struct x86 *x, uint64_t value)
{
    x->gpr[X86_RAX] = (uint32_t)value;
    x->gpr[X86_RDX] = value >> 32;
}

static void identify(struct x86 *x, const struct x86_insn *insn)
{
    struct tdxsim_cpuid leaf = cpu_cpuid(x->lp, x->gpr[X86_RAX], x->gpr[X86_RCX]);

    (void)insn;
    x->gpr[X86_RAX] = leaf.eax;
    x->gpr[X86_RBX] = leaf.ebx;
    x->gpr[X86_RCX] = leaf.ecx;
    x->gpr[X86_RDX] = leaf.edx;
}

static void set_base(struct x86 *x, enum x86_register base, uint64_t value)
{
    if (!x86_is_canonical(value))
        x86_fault(x, VECTOR_GP, 0);
    x->gpr[base] = value;
}

static void read_base(struct x86 *x, const struct x86_insn *insn)
{
    x86_put(x, insn, 0, x->gpr[insn->variant]);
}

static void write_base(struct x86 *x, const struct x86_insn *insn)
{
    set_base(x, insn->variant, x86_get(x, insn, 0));
}

static void read_msr(struct x86 *x, const struct x86_insn *insn)
{
    uint32_t msr = x->gpr[X86_RCX];
    uint64_t value = 0;

    (void)insn;
    if (msr == MSR_FS_BASE || msr == MSR_GS_BASE)
        value = x->gpr[msr == MSR_FS_BASE ? X86_FS_BASE : X86_GS_BASE];
    else
        x86_check(x, cpu_rdmsr(x->lp, msr, &value));
    put_edx_eax(x, value);
}

static void write_msr(struct x86 *x, const struct x86_insn *insn)
{
    uint32_t msr = x->gpr[X86_RCX];

    (void)insn;
    if (msr == MSR_FS_BASE || msr == MSR_GS_BASE)
        set_base(x, msr == MSR_FS_BASE ? X86_FS_BASE : X86_GS_BASE, get_edx_eax(x));
    else
        x86_check(x, cpu_wrmsr(x->lp, msr, get_edx_eax(x)));
    if (msr == MSR_WBINVDP || msr == MSR_WBNOINVDP)
        x86_review_windows(x);
}

static void read_tsc(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    put_edx_eax(x, cpu_rdtsc(x->lp));
}

static void read_tsc_and_id(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t id = 0;

    x86_check(x, cpu_rdmsr(x->lp, MSR_TSC_AUX, &id));
    x->gpr[X86_RCX] = (uint32_t)id;
    read_tsc(x, insn);
}

static void read_random(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t value = 0;
    bool drawn = cpu_random(x->lp, &value);

    x86_put(x, insn, 0, drawn ? value : 0);
    x->flags = x86_flags_unpack(drawn ? RFLAGS_CF : 0);
}

/* Where a control or debug register is kept, if a plain store writes it; otherwise NULL. */
static uint64_t *plain_register(struct x86 *x, const struct x86_operand *operand)
{
    uint64_t *const controls[] = {&x->cr0, NULL, &x->lp->state.cr2, &x->cr3, &x->cr4};

    if (operand->kind == X86_CONTROL)
        return operand->reg < COUNT_OF(controls) ? controls[operand->reg] : NULL;
    if (operand->reg == 7)
        return &x->dr7;
    return operand->reg < COUNT_OF(x->lp->state.dr) ? &x->lp->state.dr[operand->reg] : NULL;
}

/* DEPARTURE: CR0, CR4 and DR7 keep what is written, and it has no effect. */
void x86_move_special(struct x86 *x, const struct x86_insn *insn)
{
    bool writes = insn->operands[0].kind != X86_GPR;
    const struct x86_operand *special = &insn->operands[!writes];
    uint64_t *plain = plain_register(x, special);
    bool is_cr8 = special->kind == X86_CONTROL && special->reg == 8;

    if (!plain && !is_cr8 && !(special->kind == X86_DEBUG && special->reg == 6))
        x86_fault(x, VECTOR_UD, 0);
    if (!writes) {
        x86_put(x, insn, 0, plain ? *plain : is_cr8 ? cpu_get_cr8(x->lp) : x->lp->state.dr6);
        return;
    }

    uint64_t value = x86_get(x, insn, 1);

    if (plain)
        *plain = value;
    else
        x86_check(x, is_cr8 ? cpu_set_cr8(x->lp, value) : cpu_set_dr6(x->lp, value));
    if (plain == &x->cr3) {
        x86_charge(x, SYSTEM_COST);
        x86_flush_tlb(x);
    }
}

static void get_xcr(struct x86 *x, const struct x86_insn *insn)
{
    uint32_t index = x->gpr[X86_RCX];

    (void)insn;
    if (index > 1)
        x86_fault(x, VECTOR_GP, 0);
    put_edx_eax(x, x->lp->state.xcr0 & (index ? x->lp->state.xinuse : UINT64_MAX));
}

static void set_xcr(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x86_check(x, (uint32_t)x->gpr[X86_RCX] ? TDXSIM_GP : cpu_xsetbv(x->lp, get_edx_eax(x)));
}

/* The variant is the access. DEPARTURE: an area that runs into an unmapped page gives #GP. */
static void transfer_xstate(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t address = x86_address(x, insn), page = align_down(address, PAGE_BYTES);
    uint64_t hpas[XSAVE_MAX_PAGES];
    struct cpu_xsave_area area = {hpas, 1, address - page};

    x86_charge(x, SYSTEM_COST);
    x86_require_alignment(x, address, XSAVE_ALIGNMENT);
    hpas[0] = x86_translate(x, address, insn->variant) - area.offset;
    while (area.page_count < XSAVE_MAX_PAGES &&
           x86_try_translate(x, page + area.page_count * PAGE_BYTES, insn->variant,
                             &hpas[area.page_count]))
        area.page_count++;
    if (insn->variant == X86_LOAD) {
        x86_check(x, cpu_xrstors(x->lp, &area, get_edx_eax(x)));
        return;
    }

    /* An image's own data is no less its own for going through the LP's port. */
    x->lp->port.past_fence = true;
    enum tdxsim_result result = cpu_xsaves(x->lp, &area, get_edx_eax(x));
    x->lp->port.past_fence = false;

    x86_review_windows(x);
    x86_check(x, result);
}

void x86_conclude_with_status(struct x86 *x, uint64_t status)
{
    x->gpr[X86_RAX] = status;
    x->flags = x86_flags_unpack(status ? RFLAGS_ZF : 0);
}

static void program_key(struct x86 *x, const struct x86_insn *insn)
{
    struct cpu_key_program program;
    uint64_t status = 0;

    (void)insn;
    if ((uint32_t)x->gpr[X86_RAX] != 0)
        x86_fault(x, VECTOR_GP, 0);
    x86_charge(x, SYSTEM_COST);
    x86_require_alignment(x, x->gpr[X86_RBX], PCONFIG_ALIGNMENT);
    x86_read(x, x->gpr[X86_RBX], &program, sizeof(program));
    x86_check(x, cpu_pconfig(x->lp, &program, &status));
    x86_review_windows(x);
    x86_conclude_with_status(x, status);
}

static void invalidate_page(struct x86 *x, const struct x86_insn *insn)
{
    x86_invalidate_page(x, x86_address(x, insn));
}

static void flush_line(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t hpa = x86_translate(x, x86_address(x, insn), X86_LOAD);

    cpu_clflush(x->lp, align_down(hpa, LINE_BYTES), LINE_BYTES);
    x86_note_store(x, hpa);
}

static void flush_caches(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x86_charge(x, SYSTEM_COST);
    cpu_wbinvd(x->lp);
    x86_review_windows(x);
}

/* No device is on any port, so a debug build's serial output goes nowhere. */
static void port_in(struct x86 *x, const struct x86_insn *insn)
{
    x86_put(x, insn, 0, UINT64_MAX);
}

static void port_out(struct x86 *x, const struct x86_insn *insn)
{
    (void)x;
    (void)insn;
}

static void halt(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x86_stop(x, X86_HALTED);
}

/* clang-format off */
const struct x86_form x86_system_forms[] = {
    X86_FORM(CPUID, identify)
    X86_FORM(RDFSBASE, read_base, X86_FS_BASE)
    X86_FORM(RDGSBASE, read_base, X86_GS_BASE)
    X86_FORM(WRFSBASE, write_base, X86_FS_BASE)
    X86_FORM(WRGSBASE, write_base, X86_GS_BASE)
    X86_FORM(RDMSR, read_msr)
    X86_FORM(WRMSR, write_msr)
    X86_FORM(RDTSC, read_tsc)
    X86_FORM(RDTSCP, read_tsc_and_id)
    X86_FORM(RDRAND, read_random)
    X86_FORM(RDSEED, read_random)
    X86_FORM(XGETBV, get_xcr)
    X86_FORM(XSETBV, set_xcr)
    X86_FORM(XSAVES, transfer_xstate, X86_STORE)
    X86_FORM(XSAVES64, transfer_xstate, X86_STORE)
    X86_FORM(XRSTORS, transfer_xstate, X86_LOAD)
    X86_FORM(XRSTORS64, transfer_xstate, X86_LOAD)
    X86_FORM(PCONFIG, program_key)
    X86_FORM(INVLPG, invalidate_page, 0, X86_BRANCHES)
    X86_FORM(CLFLUSH, flush_line)
    X86_FORM(CLFLUSHOPT, flush_line)
    X86_FORM(CLWB, flush_line)
    X86_FORM(WBINVD, flush_caches)
    X86_FORM(IN, port_in)
    X86_FORM(OUT, port_out)
    X86_FORM(HLT, halt, 0, X86_BRANCHES)
    {0},
};
/* clang-format on */
