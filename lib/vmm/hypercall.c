/* The host's side of the standard hypercalls. Every operand comes from the guest, and is checked.
 */
#include <string.h>

#include "vmm/fatal_message.h"
#include "vmm/get_quote.h"
#include "vmm/run.h"

#define CONVERT_BYTES (2 * MIB)

#define INFO_GET_QUOTE    BIT(0)
#define INFO_EVENT_NOTIFY BIT(1)
#define INTERRUPT_PENDING BIT(0) /* In VCPU_STATE_DETAILS. */

static void conclude(struct run *run, struct tdxsim_regs *regs, enum tdxsim_action action)
{
    regs->r10 = action == TDXSIM_REFUSE ? TDXSIM_GHCI_INVALID_OPERAND : TDXSIM_GHCI_SUCCESS;
    if (action == TDXSIM_STOP)
        run_stop(run, TDXSIM_STOP_REQUESTED);
}

static enum tdxsim_action absent_port(void *arg, struct tdxsim_access *access)
{
    (void)arg;
    access->value = UINT64_MAX;
    return TDXSIM_CONTINUE;
}

/* Port I/O and MMIO have the same operands: size, direction, address and data. */
static enum tdxsim_action serve_access(struct run *run, struct tdxsim_regs *regs)
{
    bool port = regs->r11 == TDXSIM_GHCI_IO;
    uint64_t shared_bit = run->td->shared_bit;
    uint64_t size = regs->r12;
    enum tdxsim_action (*serve)(void *, struct tdxsim_access *) = !port           ? run->ops.mmio
                                                                  : run->ops.port ? run->ops.port
                                                                                  : absent_port;

    if (!serve || size == 0 || size > (port ? 4 : 8) || (size & (size - 1)) || regs->r13 > 1)
        return TDXSIM_REFUSE;
    if (port ? regs->r14 > UINT16_MAX
             : !(regs->r14 & shared_bit) || !vmm_td_range_fits(run->td, regs->r14, size))
        return TDXSIM_REFUSE;

    uint64_t mask = BITS(8 * size - 1, 0);
    struct tdxsim_access access = {run->index, size, regs->r14 & ~shared_bit,
                                   regs->r13 ? regs->r15 & mask : 0, regs->r13};
    enum tdxsim_action action = serve(run->ops.arg, &access);
    regs->r11 = regs->r13 ? 0 : access.value & mask;
    return action;
}

static enum tdxsim_action serve_msr(struct run *run, struct tdxsim_regs *regs)
{
    bool write = regs->r11 == TDXSIM_GHCI_WRMSR;
    struct tdxsim_access access = {run->index, sizeof(uint64_t), regs->r12, write ? regs->r13 : 0,
                                   write};

    if (!run->ops.msr || regs->r12 > UINT32_MAX)
        return TDXSIM_REFUSE;

    enum tdxsim_action action = run->ops.msr(run->ops.arg, &access);
    regs->r11 = write ? 0 : access.value;
    return action;
}

static enum tdxsim_action serve_cpuid(struct run *run, struct tdxsim_regs *regs)
{
    struct tdxsim_cpuid value = {0};
    enum tdxsim_action action = run->ops.cpuid
                                    ? run->ops.cpuid(run->ops.arg, regs->r12, regs->r13, &value)
                                    : TDXSIM_CONTINUE;

    regs->r12 = value.eax;
    regs->r13 = value.ebx;
    regs->r14 = value.ecx;
    regs->r15 = value.edx;
    return action;
}

/* An interrupt may still be in the descriptor, or have reached the virtual APIC and wait there. */
static enum tdxsim_result has_interrupt(struct run *run, bool *pending)
{
    struct tdxsim_regs regs = {
        .rax = TDXSIM_TDH_VP_RD, .rcx = run->vcpu->tdvpr, .rdx = TDXSIM_MD_VP_VCPU_STATE_DETAILS};

    PASS(vmm_vcpu_outstanding(run->td, run->vcpu, pending));
    PASS(tdxsim_vmm_call(run->td->vmm, run->lp, &regs));
    *pending |= regs.r8 & INTERRUPT_PENDING;
    return TDXSIM_OK;
}

static enum tdxsim_result serve_halt(struct run *run, struct tdxsim_regs *regs)
{
    bool blocked = regs->r12 & 1;
    bool pending = false;

    conclude(run, regs, TDXSIM_CONTINUE);
    if (tdxsim_guest_finished(td_platform(run->td), run->vcpu->tdvpr, 0)) {
        run_stop(run, TDXSIM_STOP_FINISHED);
        return TDXSIM_OK;
    }
    if (run->ops.halt) {
        conclude(run, regs, run->ops.halt(run->ops.arg, run->index, blocked));
        return TDXSIM_OK;
    }
    if (!blocked)
        PASS(has_interrupt(run, &pending));
    if (!pending)
        run_stop(run, TDXSIM_STOP_HALTED);
    return TDXSIM_OK;
}

/* Private memory is mapped when the guest comes to accept it. */
static enum tdxsim_result convert(struct tdxsim_td *td, uint64_t gpa, uint64_t size)
{
    uint64_t other = gpa ^ td->shared_bit;

    if (!(gpa & td->shared_bit))
        return vmm_td_unmap_shared(td, other, other + size);
    PASS(vmm_td_unmap_private(td, other, other + size));
    return vmm_td_map_shared(td, gpa, gpa + size);
}

static enum tdxsim_result serve_map_gpa(struct run *run, struct tdxsim_regs *regs)
{
    struct tdxsim_td *td = run->td;
    uint64_t gpa = regs->r12;
    uint64_t size = min_u64(regs->r13, CONVERT_BYTES - gpa % CONVERT_BYTES);
    enum tdxsim_action action = TDXSIM_CONTINUE;

    regs->r11 = gpa;
    if (!is_aligned(gpa | regs->r13, PAGE_BYTES)) {
        regs->r10 = TDXSIM_GHCI_ALIGN_ERROR;
        return TDXSIM_OK;
    }
    if (!size || !vmm_td_range_fits(td, gpa, regs->r13))
        action = TDXSIM_REFUSE;
    else if (run->ops.convert)
        action = run->ops.convert(run->ops.arg, gpa & ~td->shared_bit, size, gpa & td->shared_bit);
    conclude(run, regs, action);
    if (action == TDXSIM_REFUSE)
        return TDXSIM_OK;

    /* Should the host run out of memory, the guest is told to retry from the same place. */
    regs->r10 = TDXSIM_GHCI_RETRY;
    PASS(turn_take(td_platform(td), &td->turn, "this TD"));
    enum tdxsim_result result = convert(td, gpa, size);
    turn_end(&td->turn);
    PASS(result);
    regs->r10 = size < regs->r13 ? TDXSIM_GHCI_RETRY : TDXSIM_GHCI_SUCCESS;
    regs->r11 = gpa + size;
    return TDXSIM_OK;
}

static enum tdxsim_result serve_get_quote(struct run *run, struct tdxsim_regs *regs)
{
    enum tdxsim_action action;

    if (!is_aligned(regs->r12 | regs->r13, PAGE_BYTES)) {
        regs->r10 = TDXSIM_GHCI_ALIGN_ERROR;
        return TDXSIM_OK;
    }

    enum tdxsim_result result = run_get_quote(run, regs->r12, regs->r13, &action);
    conclude(run, regs, action);
    return result;
}

static void serve_fatal_error(struct run *run, const struct tdxsim_regs *regs)
{
    char message[FATAL_MESSAGE_BYTES + 1] = {0};

    for (unsigned i = 0; i < FATAL_MESSAGE_REGS; i++)
        memcpy(message + i * sizeof(uint64_t), &regs->gpr[fatal_message_reg(i)], sizeof(uint64_t));
    if (run->ops.fatal_error)
        run->ops.fatal_error(run->ops.arg, regs->r12, message);
    run_stop(run, TDXSIM_STOP_GUEST_ERROR);
}

static enum tdxsim_action serve_info(struct tdxsim_regs *regs)
{
    uint64_t leaf = regs->r12;

    regs->r11 = leaf == 1 ? INFO_GET_QUOTE | INFO_EVENT_NOTIFY : 0;
    regs->r12 = regs->r13 = regs->r14 = 0;
    return leaf <= 1 ? TDXSIM_CONTINUE : TDXSIM_REFUSE;
}

static enum tdxsim_action serve_event_notify(struct run *run, const struct tdxsim_regs *regs)
{
    if (regs->r12 < 32 || regs->r12 > UINT8_MAX)
        return TDXSIM_REFUSE;
    run->vcpu->event_vector = regs->r12;
    return TDXSIM_CONTINUE;
}

static void serve_other(struct run *run, struct tdxsim_regs *regs)
{
    enum tdxsim_action action =
        run->ops.hypercall ? run->ops.hypercall(run->ops.arg, run->index, regs) : TDXSIM_REFUSE;
    uint64_t answer = regs->r10;

    conclude(run, regs, action);
    if (action != TDXSIM_REFUSE)
        regs->r10 = answer;
}

enum tdxsim_result run_hypercall(struct run *run)
{
    struct tdxsim_regs *regs = &run->vcpu->answer;

    *regs = run->stop.regs;
    switch (regs->r10 ? 0 : regs->r11) {
    case TDXSIM_GHCI_HLT:
        return serve_halt(run, regs);
    case TDXSIM_GHCI_MAP_GPA:
        return serve_map_gpa(run, regs);
    case TDXSIM_GHCI_GET_QUOTE:
        return serve_get_quote(run, regs);
    case TDXSIM_GHCI_IO:
    case TDXSIM_GHCI_MMIO:
        conclude(run, regs, serve_access(run, regs));
        break;
    case TDXSIM_GHCI_RDMSR:
    case TDXSIM_GHCI_WRMSR:
        conclude(run, regs, serve_msr(run, regs));
        break;
    case TDXSIM_GHCI_CPUID:
        conclude(run, regs, serve_cpuid(run, regs));
        break;
    case TDXSIM_GHCI_GET_INFO:
        conclude(run, regs, serve_info(regs));
        break;
    case TDXSIM_GHCI_SETUP_EVENT_NOTIFY:
        conclude(run, regs, serve_event_notify(run, regs));
        break;
    case TDXSIM_GHCI_FATAL_ERROR:
        serve_fatal_error(run, regs);
        break;
    default:
        serve_other(run, regs);
        break;
    }
    return TDXSIM_OK;
}
