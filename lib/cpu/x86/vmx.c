/* VMX and SEAM instructions. The LP, or the layer above, does the work; these move the operands. */
#include "cpu/insn.h"
#include "cpu/x86/operand.h"

void x86_conclude_vmx(struct x86 *x, enum tdxsim_result result)
{
    x86_check(x, result);
    x->flags = x86_flags_unpack(result == TDXSIM_OK             ? 0
                                : result == TDXSIM_VMFAIL_VALID ? RFLAGS_ZF
                                                                : RFLAGS_CF);
}

static void read_field(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t value = 0;
    enum tdxsim_result result = cpu_vmread(x->lp, x86_get(x, insn, 1), &value);

    if (result == TDXSIM_OK)
        x86_put(x, insn, 0, value);
    x86_conclude_vmx(x, result);
}

static void write_field(struct x86 *x, const struct x86_insn *insn)
{
    x86_conclude_vmx(x, cpu_vmwrite(x->lp, x86_get(x, insn, 0), x86_get(x, insn, 1)));
}

/* The variant is true for VMCLEAR, and false for VMPTRLD. Either may write the region. */
static void select_vmcs(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t hpa = x86_get(x, insn, 0);
    enum tdxsim_result result = insn->variant ? cpu_vmclear(x->lp, hpa) : cpu_vmptrld(x->lp, hpa);

    x86_note_store(x, hpa);
    x86_conclude_vmx(x, result);
}

static void store_vmcs_pointer(struct x86 *x, const struct x86_insn *insn)
{
    x86_put(x, insn, 0, x->lp->state.vmcs_hpa);
    x86_conclude_vmx(x, TDXSIM_OK);
}

/* The variant is true for INVEPT, and false for INVVPID. */
static void invalidate(struct x86 *x, const struct x86_insn *insn)
{
    uint64_t type = x86_get(x, insn, 0), descriptor[2];

    x86_read(x, x86_address(x, insn), descriptor, sizeof(descriptor));
    x86_conclude_vmx(x, insn->variant ? cpu_invept(x->lp, type, descriptor[0])
                                      : cpu_invvpid(x->lp, type, descriptor[0], descriptor[1]));
}

/* The variant is true for VMLAUNCH, and false for VMRESUME. */
static void enter_guest(struct x86 *x, const struct x86_insn *insn)
{
    x86_publish_registers(x);

    enum tdxsim_result result = cpu_vmenter(x->lp, insn->variant);

    if (result == TDXSIM_OK)
        x86_stop(x, X86_LEFT);
    x86_conclude_vmx(x, result);
}

static void seam_return(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x->program->hooks->seamret(x);
}

static void seam_operation(struct x86 *x, const struct x86_insn *insn)
{
    (void)insn;
    x->program->hooks->seamops(x);
}

/* clang-format off */
const struct x86_form x86_vmx_forms[] = {
    X86_FORM(VMREAD, read_field)
    X86_FORM(VMWRITE, write_field)
    X86_FORM(VMPTRLD, select_vmcs, false)
    X86_FORM(VMCLEAR, select_vmcs, true)
    X86_FORM(VMPTRST, store_vmcs_pointer)
    X86_FORM(INVEPT, invalidate, true)
    X86_FORM(INVVPID, invalidate, false)
    X86_FORM(VMLAUNCH, enter_guest, true, X86_BRANCHES)
    X86_FORM(VMRESUME, enter_guest, false, X86_BRANCHES)
    X86_FORM(SEAMRET, seam_return, 0, X86_BRANCHES)
    X86_FORM(SEAMOPS, seam_operation)
    {0},
};
/* clang-format on */
