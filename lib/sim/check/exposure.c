/* The registers that a guest shows the host by TDG.VP.VMCALL. */
#include <inttypes.h>

#include <tdxsim/abi/vcpu.h>
#include <tdxsim/ghci.h>

#include "cpu/host.h"
#include "cpu/vmx_defs.h"
#include "sim/check/checker.h"

#define REGISTERS 16U
#define R(n)      TDXSIM_VMCALL_GPR(n)

static const struct hypercall {
    enum tdxsim_ghci_call number;
    const char *name;
    uint32_t operands;
    uint32_t write_operands; /* More, if R13 asks for a write. */
} hypercalls[] = {
    {TDXSIM_GHCI_CPUID, "CPUID", R(12) | R(13)},
    {TDXSIM_GHCI_HLT, "HLT", R(12)},
    {TDXSIM_GHCI_IO, "port I/O", R(12) | R(13) | R(14), R(15)},
    {TDXSIM_GHCI_RDMSR, "RDMSR", R(12)},
    {TDXSIM_GHCI_WRMSR, "WRMSR", R(12) | R(13)},
    {TDXSIM_GHCI_MMIO, "MMIO", R(12) | R(13) | R(14), R(15)},
    {TDXSIM_GHCI_GET_INFO, "GetTdVmCallInfo", R(12)},
    {TDXSIM_GHCI_MAP_GPA, "MapGPA", R(12) | R(13)},
    {TDXSIM_GHCI_GET_QUOTE, "GetQuote", R(12) | R(13)},
    {TDXSIM_GHCI_SETUP_EVENT_NOTIFY, "SetupEventNotifyInterrupt", R(12)},
};

/* NULL for a call whose operands only its vendor knows. */
static const struct hypercall *identify(const struct tdxsim_exposure *exposure)
{
    if ((exposure->mask & (R(10) | R(11))) != (R(10) | R(11)) || exposure->regs.r10)
        return NULL;
    for (size_t i = 0; i < COUNT_OF(hypercalls); i++) {
        if (hypercalls[i].number == exposure->regs.r11)
            return &hypercalls[i];
    }
    return NULL;
}

static void report(struct checker *checker, const struct event *event,
                   const struct vcpu_record *vcpu, const struct hypercall *call)
{
    const struct tdxsim_exposure *exposure = &vcpu->exposure;
    char name[PHRASE_BYTES];
    char list[2 * PHRASE_BYTES];
    struct prose registers = prose_start(list, sizeof(list));

    for (unsigned i = 0; i < REGISTERS; i++) {
        if (exposure->needless & R(i))
            prose_add(&registers, "%s%s = 0x%" PRIx64, registers.length ? ", " : "",
                      tdxsim_operand_name(i), exposure->regs.gpr[i]);
    }
    for (unsigned i = 0; i < REGISTERS; i++) {
        if (exposure->needless & TDXSIM_VMCALL_XMM(i))
            prose_add(&registers, "%sXMM%u", registers.length ? ", " : "", i);
    }
    vcpu_describe(checker, vcpu->tdvpr, name);
    report_add(checker,
               &(struct charge){TDXSIM_CHECK_EXPOSED_REGISTER,
                                vcpu->tdr,
                                vcpu->tdvpr,
                                {checker_call_site(checker, event)}},
               "%s showed the host %s, which this %s hypercall does not use. Zero such registers, "
               "or leave them out of the mask in RCX.",
               name, list, call->name);
}

void exposure_follow(struct checker *checker, const struct event *event, struct vcpu_record *vcpu)
{
    struct tdxsim_exposure *exposure = &vcpu->exposure;
    uint32_t filled = 0;

    if (event->action->insn->op != TDXSIM_OP_TDCALL || event_leaf(event) != TDXSIM_TDG_VP_VMCALL ||
        TDXSIM_EXIT_REASON(event->out->rax) != EXIT_TDCALL)
        return;

    uint32_t mask = event->in->rcx;
    *exposure = (struct tdxsim_exposure){exposure->size, exposure->ever | mask, mask,
                                         .calls = exposure->calls + 1};
    for (unsigned i = 0; i < REGISTERS; i++) {
        if (mask & R(i))
            exposure->regs.gpr[i] = event->out->gpr[i];
        if (mask & TDXSIM_VMCALL_XMM(i))
            cpu_get_xmm(&checker->sim->machine->lps[event->action->lp], i, exposure->xmm[i]);
        filled |= exposure->regs.gpr[i] ? R(i) : 0;
        filled |= exposure->xmm[i][0] | exposure->xmm[i][1] ? TDXSIM_VMCALL_XMM(i) : 0;
    }

    const struct hypercall *call = identify(exposure);
    if (call)
        exposure->needless =
            filled & ~(R(11) | call->operands | (exposure->regs.r13 ? call->write_operands : 0));
    if (exposure->needless)
        report(checker, event, vcpu, call);
}
