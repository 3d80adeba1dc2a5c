/* The usual instructions of a guest function, with C operands in place of registers. */
#include <tdxsim/guest.h>

#include "mem/bits.h"

static struct tdxsim_regs run(struct tdxsim_guest *guest, enum tdxsim_op op, unsigned count,
                              struct tdxsim_regs regs)
{
    tdxsim_guest_exec(guest, &TDXSIM_INSN(.op = op, .count = count), &regs);
    return regs;
}

static uint64_t edx_eax(struct tdxsim_regs regs)
{
    return regs.rdx << 32 | (uint32_t)regs.rax;
}

uint64_t tdxsim_guest_tdcall(struct tdxsim_guest *guest, struct tdxsim_regs *regs)
{
    tdxsim_guest_exec(guest, &TDXSIM_INSN(.op = TDXSIM_OP_TDCALL), regs);
    return guest && regs ? regs->rax : UINT64_MAX;
}

struct tdxsim_cpuid tdxsim_guest_cpuid(struct tdxsim_guest *guest, uint32_t leaf, uint32_t subleaf)
{
    struct tdxsim_regs regs =
        run(guest, TDXSIM_OP_CPUID, 0, (struct tdxsim_regs){.rax = leaf, .rcx = subleaf});

    return (struct tdxsim_cpuid){regs.rax, regs.rbx, regs.rcx, regs.rdx};
}

uint64_t tdxsim_guest_rdmsr(struct tdxsim_guest *guest, uint32_t msr)
{
    return edx_eax(run(guest, TDXSIM_OP_RDMSR, 0, (struct tdxsim_regs){.rcx = msr}));
}

void tdxsim_guest_wrmsr(struct tdxsim_guest *guest, uint32_t msr, uint64_t value)
{
    run(guest, TDXSIM_OP_WRMSR, 0,
        (struct tdxsim_regs){.rax = (uint32_t)value, .rcx = msr, .rdx = value >> 32});
}

uint64_t tdxsim_guest_rdtsc(struct tdxsim_guest *guest)
{
    return edx_eax(run(guest, TDXSIM_OP_RDTSC, 0, (struct tdxsim_regs){0}));
}

uint32_t tdxsim_guest_in(struct tdxsim_guest *guest, uint16_t port, unsigned size)
{
    return run(guest, TDXSIM_OP_IN, size, (struct tdxsim_regs){.rdx = port}).rax;
}

void tdxsim_guest_out(struct tdxsim_guest *guest, uint16_t port, unsigned size, uint32_t value)
{
    run(guest, TDXSIM_OP_OUT, size, (struct tdxsim_regs){.rax = value, .rdx = port});
}

void tdxsim_guest_hlt(struct tdxsim_guest *guest)
{
    run(guest, TDXSIM_OP_HLT, 0, (struct tdxsim_regs){0});
}

void tdxsim_guest_sti(struct tdxsim_guest *guest)
{
    run(guest, TDXSIM_OP_STI, 0, (struct tdxsim_regs){0});
}

void tdxsim_guest_cli(struct tdxsim_guest *guest)
{
    run(guest, TDXSIM_OP_CLI, 0, (struct tdxsim_regs){0});
}

void tdxsim_guest_pause(struct tdxsim_guest *guest)
{
    run(guest, TDXSIM_OP_PAUSE, 0, (struct tdxsim_regs){0});
}

static void access_pages(struct tdxsim_guest *guest, struct tdxsim_insn insn, size_t size)
{
    struct tdxsim_regs regs = {0};

    for (; size; size -= insn.count) {
        insn.count = min_u64(size, PAGE_BYTES - insn.address % PAGE_BYTES);
        tdxsim_guest_exec(guest, &insn, &regs);
        insn.address += insn.count;
        insn.into = insn.into ? (uint8_t *)insn.into + insn.count : NULL;
        insn.from = insn.from ? (const uint8_t *)insn.from + insn.count : NULL;
    }
}

void tdxsim_guest_read(struct tdxsim_guest *guest, uint64_t gpa, void *data, size_t size)
{
    access_pages(guest, TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = gpa, .into = data), size);
}

void tdxsim_guest_write(struct tdxsim_guest *guest, uint64_t gpa, const void *data, size_t size)
{
    access_pages(guest, TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .address = gpa, .from = data), size);
}
