/* Raising exceptions, and their delivery through the IDT, up to double and triple faults. */
#include "cpu/x86/exception.h"

#include "cpu/x86/paging.h"

#define CONTRIBUTORY                                                                               \
    (BIT(VECTOR_DE) | BIT(VECTOR_TS) | BIT(VECTOR_NP) | BIT(VECTOR_SS) | BIT(VECTOR_GP) |          \
     BIT(VECTOR_CP))
#define WITH_ERROR_CODE                                                                            \
    (BIT(VECTOR_DF) | BITS(VECTOR_PF, VECTOR_TS) | BIT(VECTOR_AC) | BIT(VECTOR_CP))

#define STACK_ALIGNMENT 16
#define ERROR_CODE_IDT  3U /* An external event, and an index into the IDT. */
#define DELIVERY_COST   50

_Noreturn void x86_fault(struct x86 *x, unsigned vector, uint32_t error_code)
{
    x->raised = (struct x86_exception){
        .valid = true,
        .vector = vector,
        .error_code = error_code,
        .rip = x86_current_rip(x),
        .rsp = x->gpr[X86_RSP],
        .rbp = x->gpr[X86_RBP],
    };
    x86_unwind(x);
}

void x86_check(struct x86 *x, enum tdxsim_result result)
{
    switch (result) {
    case TDXSIM_UD:
        x86_fault(x, VECTOR_UD, 0);
    case TDXSIM_GP:
        x86_fault(x, VECTOR_GP, 0);
    case TDXSIM_MC:
        x86_fault(x, VECTOR_MC, 0);
    case TDXSIM_E_MEMORY:
        x86_stop(x, X86_NO_MEMORY);
    default:
        return;
    }
}

/* Settles what to deliver, given that `x->raised` may have cut short the delivery of another. */
static struct x86_exception escalate(struct x86 *x)
{
    struct x86_exception second = x->raised;

    /* SEAM root operation runs with CR4.MCE clear, so no handler sees a machine check. */
    if (second.vector == VECTOR_MC) {
        x->cause = second;
        x86_stop(x, X86_TRIPLE_FAULT);
    }
    if (!x->delivering.valid) {
        /* A handler that gives up by faulting should not hide what it was called for. */
        if (!x->cause.valid)
            x->cause = second;
        return second;
    }

    unsigned first = x->delivering.vector;
    uint64_t doubling = first == VECTOR_PF          ? CONTRIBUTORY | BIT(VECTOR_PF)
                        : BIT(first) & CONTRIBUTORY ? CONTRIBUTORY
                                                    : 0;

    if (first == VECTOR_DF)
        x86_stop(x, X86_TRIPLE_FAULT);
    if (BIT(second.vector) & doubling) {
        second.vector = VECTOR_DF;
        second.error_code = 0;
    }
    return second;
}

/* DEPARTURE: segments are flat and are not checked; there is no IST and no shadow stack. */
void x86_deliver_exception(struct x86 *x)
{
    struct x86_exception event = escalate(x);
    struct x86_gate gate;

    x->delivering = event;
    x86_charge(x, DELIVERY_COST);
    x86_read(x, x->idt + event.vector * sizeof(gate), &gate, sizeof(gate));

    unsigned type = gate.attributes & X86_GATE_TYPE;

    if (type != X86_GATE_INTERRUPT && type != X86_GATE_TRAP)
        x86_fault(x, VECTOR_GP, event.vector * 8U | ERROR_CODE_IDT);
    if (!(gate.attributes & X86_GATE_PRESENT))
        x86_fault(x, VECTOR_NP, event.vector * 8U | ERROR_CODE_IDT);

    const uint64_t frame[] = {
        event.error_code, event.rip, X86_CODE_SELECTOR, x86_rflags(x), event.rsp, X86_DATA_SELECTOR,
    };
    const uint64_t *first = BIT(event.vector) & WITH_ERROR_CODE ? frame : frame + 1;
    size_t size = (frame + COUNT_OF(frame) - first) * sizeof(frame[0]);
    uint64_t rsp = align_down(event.rsp, STACK_ALIGNMENT) - size;

    x86_write(x, rsp, first, size);
    x->gpr[X86_RSP] = rsp;
    x->rip = gate.offset_low | (uint64_t)gate.offset_middle << 16 | gate.offset_high << 32;
    x->control_flags &= ~(RFLAGS_NT | (type == X86_GATE_INTERRUPT ? RFLAGS_IF : 0));
    x->delivering.valid = false;
}
