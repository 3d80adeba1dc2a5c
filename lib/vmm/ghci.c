/* A guest's side of the standard hypercalls, and a #VE handler built on them. */
#include <tdxsim/ghci.h>

#include <stdio.h>
#include <string.h>

#include <tdxsim/status.h>

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "mem/bits.h"
#include "vmm/fatal_message.h"

#define MAX_RETRIES 3U /* Of a MapGPA that gets no further, as Linux. */

/* The exit qualification of port I/O. */
#define IO_SIZE BITS(2, 0)
#define IO_IN   BIT(3)
#define IO_PORT BITS(31, 16)

uint64_t tdxsim_ghci_call(struct tdxsim_guest *guest, struct tdxsim_regs *regs)
{
    if (!regs)
        return TDXSIM_GHCI_INVALID_OPERAND;
    regs->rax = TDXSIM_TDG_VP_VMCALL;
    regs->rcx = TDXSIM_GHCI_MASK;
    regs->r10 = 0;
    return tdxsim_guest_tdcall(guest, regs) == TDXSIM_TDX_SUCCESS && guest
               ? regs->r10
               : TDXSIM_GHCI_INVALID_OPERAND;
}

uint64_t tdxsim_ghci_shared_bit(struct tdxsim_guest *guest)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDG_VP_INFO};

    return tdxsim_guest_tdcall(guest, &regs) == TDXSIM_TDX_SUCCESS ? BIT((regs.rcx - 1) % 64) : 0;
}

static uint64_t accept_page(struct tdxsim_guest *guest, uint64_t gpa, unsigned level)
{
    for (;;) {
        uint64_t status = tdxsim_guest_tdcall(
            guest, &(struct tdxsim_regs){.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = gpa | level});

        if (TDXSIM_STATUS_CODE(status) != TDXSIM_TDX_OPERAND_BUSY &&
            TDXSIM_STATUS_CODE(status) != TDXSIM_TDX_OPERAND_BUSY_HOST_PRIORITY)
            return status;
    }
}

uint64_t tdxsim_ghci_accept(struct tdxsim_guest *guest, uint64_t gpa, uint64_t size)
{
    for (uint64_t done = 0; done < size;) {
        unsigned level = is_aligned(gpa + done, 2 * MIB) && size - done >= 2 * MIB;
        uint64_t status = accept_page(guest, gpa + done, level);

        if (level && TDXSIM_STATUS_CODE(status) == TDXSIM_TDX_PAGE_SIZE_MISMATCH)
            status = accept_page(guest, gpa + done, --level);
        if (status != TDXSIM_TDX_SUCCESS)
            return status;
        done += level_bytes(level);
    }
    return TDXSIM_TDX_SUCCESS;
}

uint64_t tdxsim_ghci_map_gpa(struct tdxsim_guest *guest, uint64_t gpa, uint64_t size)
{
    uint64_t end = gpa + size;

    for (unsigned retries = 0; retries < MAX_RETRIES;) {
        struct tdxsim_regs regs = {.r11 = TDXSIM_GHCI_MAP_GPA, .r12 = gpa, .r13 = end - gpa};
        uint64_t status = tdxsim_ghci_call(guest, &regs);

        if (status != TDXSIM_GHCI_RETRY)
            return status;
        /* The host is not trusted to name an address inside the range. */
        if (regs.r11 < gpa || regs.r11 >= end)
            return TDXSIM_GHCI_INVALID_OPERAND;
        retries = regs.r11 == gpa ? retries + 1 : 0;
        gpa = regs.r11;
    }
    return TDXSIM_GHCI_RETRY;
}

void tdxsim_ghci_fatal_error(struct tdxsim_guest *guest, uint32_t code, const char *message)
{
    struct tdxsim_regs regs = {
        .rcx = TDXSIM_GHCI_MASK, .r11 = TDXSIM_GHCI_FATAL_ERROR, .r12 = code};
    char text[FATAL_MESSAGE_BYTES] = {0};

    if (message)
        memcpy(text, message, strnlen(message, sizeof(text)));
    for (unsigned i = 0; i < FATAL_MESSAGE_REGS; i++) {
        memcpy(&regs.gpr[fatal_message_reg(i)], text + i * sizeof(uint64_t), sizeof(uint64_t));
        regs.rcx |= BIT(fatal_message_reg(i));
    }
    tdxsim_guest_tdcall(guest, &regs);
}

static bool forward_cpuid(struct tdxsim_guest *guest, struct tdxsim_regs *regs)
{
    struct tdxsim_regs call = {
        .r11 = TDXSIM_GHCI_CPUID, .r12 = (uint32_t)regs->rax, .r13 = (uint32_t)regs->rcx};
    bool served = tdxsim_ghci_call(guest, &call) == TDXSIM_GHCI_SUCCESS;

    regs->rax = (uint32_t)call.r12;
    regs->rbx = (uint32_t)call.r13;
    regs->rcx = (uint32_t)call.r14;
    regs->rdx = (uint32_t)call.r15;
    return served;
}

static bool forward_msr(struct tdxsim_guest *guest, struct tdxsim_regs *regs, bool write)
{
    struct tdxsim_regs call = {
        .r11 = write ? TDXSIM_GHCI_WRMSR : TDXSIM_GHCI_RDMSR,
        .r12 = (uint32_t)regs->rcx,
        .r13 = write ? regs->rdx << 32 | (uint32_t)regs->rax : 0,
    };

    if (tdxsim_ghci_call(guest, &call) != TDXSIM_GHCI_SUCCESS)
        return false;
    if (!write) {
        regs->rax = (uint32_t)call.r11;
        regs->rdx = call.r11 >> 32;
    }
    return true;
}

static bool forward_io(struct tdxsim_guest *guest, struct tdxsim_regs *regs, uint64_t qualification)
{
    unsigned size = field_get(qualification, IO_SIZE) + 1;
    uint64_t mask = BITS(8 * size - 1, 0);
    bool in = qualification & IO_IN;
    struct tdxsim_regs call = {.r11 = TDXSIM_GHCI_IO,
                               .r12 = size,
                               .r13 = !in,
                               .r14 = field_get(qualification, IO_PORT),
                               .r15 = in ? 0 : regs->rax & mask};

    if (tdxsim_ghci_call(guest, &call) != TDXSIM_GHCI_SUCCESS)
        return false;
    if (in)
        regs->rax = (size == sizeof(uint32_t) ? 0 : regs->rax & ~mask) | (call.r11 & mask);
    return true;
}

/* An access of any length becomes the largest pieces that a hypercall can carry. */
static bool forward_mmio(struct tdxsim_guest *guest, const struct tdxsim_insn *insn)
{
    bool write = insn->op == TDXSIM_OP_WRITE;

    if (!write && insn->op != TDXSIM_OP_READ)
        return false;
    for (unsigned at = 0, size = sizeof(uint64_t); at < insn->count; at += size) {
        while (size > insn->count - at)
            size /= 2;

        struct tdxsim_regs call = {
            .r11 = TDXSIM_GHCI_MMIO, .r12 = size, .r13 = write, .r14 = insn->address + at};
        if (write)
            memcpy(&call.r15, (const uint8_t *)insn->from + at, size);
        if (tdxsim_ghci_call(guest, &call) != TDXSIM_GHCI_SUCCESS)
            return false;
        if (!write)
            memcpy((uint8_t *)insn->into + at, &call.r11, size);
    }
    return true;
}

/* Handlers run with interrupts off, so the host learns whether the halted code had them on. */
static bool forward_halt(struct tdxsim_guest *guest, const struct tdxsim_frame *frame)
{
    struct tdxsim_regs call = {.r11 = TDXSIM_GHCI_HLT, .r12 = !(frame->rflags & RFLAGS_IF)};

    return tdxsim_ghci_call(guest, &call) == TDXSIM_GHCI_SUCCESS;
}

/* `info` is what TDG.VP.VEINFO.GET gave. */
static bool emulate(struct tdxsim_guest *guest, struct tdxsim_frame *frame,
                    const struct tdxsim_regs *info)
{
    switch ((uint32_t)info->rcx) {
    case EXIT_CPUID:
        return forward_cpuid(guest, frame->regs);
    case EXIT_HLT:
        return forward_halt(guest, frame);
    case EXIT_IO:
        return forward_io(guest, frame->regs, info->rdx);
    case EXIT_RDMSR:
    case EXIT_WRMSR:
        return forward_msr(guest, frame->regs, (uint32_t)info->rcx == EXIT_WRMSR);
    case EXIT_EPT_VIOLATION:
        return forward_mmio(guest, frame->insn);
    default:
        return false;
    }
}

void tdxsim_ghci_on_ve(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    struct tdxsim_regs info = {.rax = TDXSIM_TDG_VP_VEINFO_GET};
    char message[FATAL_MESSAGE_BYTES];
    bool handled = frame && tdxsim_guest_tdcall(guest, &info) == TDXSIM_TDX_SUCCESS;

    (void)arg;
    if (handled && (uint32_t)info.rcx == EXIT_EPT_VIOLATION &&
        !(info.r9 & tdxsim_ghci_shared_bit(guest))) {
        handled = !(accept_page(guest, align_down(info.r9, PAGE_BYTES), 0) & TDXSIM_STATUS_ERROR);
    } else if (handled) {
        handled = emulate(guest, frame, &info);
        frame->rip += frame->insn->length;
    }
    if (handled)
        return;

    const char *reason = tdxsim_exit_reason_name(info.rcx);
    snprintf(message, sizeof(message), "unhandled #VE: %s", reason ? reason : "unknown reason");
    tdxsim_ghci_fatal_error(guest, 0, message);
}
