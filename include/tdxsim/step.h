/*
 * Stepping: after TDH.VP.ENTER returns TDXSIM_ENTERED, the caller plays the guest on that LP, one
 * instruction at a time, until one returns TDXSIM_EXITED.
 *
 * `regs` holds the guest's registers on the way in. On the way out it holds those of whoever runs
 * next: the guest, another VM of the TD, or the host returning from TDH.VP.ENTER.
 *
 * The instruction completed if the step returns TDXSIM_OK. After TDXSIM_EVENT, TDXSIM_RETRY or
 * TDXSIM_HALTED it did not. An event can also follow an instruction that completed, or a VM entry,
 * so look at `event` in tdxsim_guest_state. Delivery changes neither RIP nor RFLAGS: running the
 * handler is up to the caller.
 */
#ifndef TDXSIM_STEP_H
#define TDXSIM_STEP_H

#include <tdxsim/base.h>

/* Later releases may add values. Operands are in the registers that the instruction uses. */
enum tdxsim_op {
    TDXSIM_OP_NOP = 0, /* Any instruction that only computes. */
    TDXSIM_OP_TDCALL = 1,
    TDXSIM_OP_CPUID = 2,
    TDXSIM_OP_RDMSR = 3,
    TDXSIM_OP_WRMSR = 4,
    TDXSIM_OP_READ = 5,  /* Loads `count` bytes at GPA `address` into `into`. */
    TDXSIM_OP_WRITE = 6, /* Stores `count` bytes from `from` at GPA `address`. */
    TDXSIM_OP_FETCH = 7, /* Fetches code at GPA `address`. */
    TDXSIM_OP_IN = 8,    /* `count` (1, 2 or 4) bytes from the port in DX. */
    TDXSIM_OP_OUT = 9,
    TDXSIM_OP_HLT = 10,
    TDXSIM_OP_MOV_TO_CR = 11,   /* RAX to the control register numbered `address`. */
    TDXSIM_OP_MOV_FROM_CR = 12, /* The other way. */
    TDXSIM_OP_XSETBV = 13,
    TDXSIM_OP_RDTSC = 14,
    TDXSIM_OP_STI = 15,
    TDXSIM_OP_CLI = 16,
    TDXSIM_OP_IRET = 17,      /* Ends blocking by NMI. */
    TDXSIM_OP_VMEXIT = 18,    /* The VM exit in `exit`, whatever the VMCS controls say. */
    TDXSIM_OP_LONG_MODE = 19, /* At once, all that firmware does to reach 64-bit mode. */
    TDXSIM_OP_SET_CPL = 20,   /* Goes to the privilege level `address`. */
    TDXSIM_OP_EXCEPTION = 21, /* Raises the exception `address`, with the error code `count`. */
    TDXSIM_OP_VMCALL = 22,
    TDXSIM_OP_WBINVD = 23,
    TDXSIM_OP_INVD = 24,
    TDXSIM_OP_MONITOR = 25,
    TDXSIM_OP_MWAIT = 26,
    TDXSIM_OP_PAUSE = 27,
    TDXSIM_OP_RDPMC = 28,
    TDXSIM_OP_XGETBV = 29,
    TDXSIM_OP_MOV_TO_DR = 30,   /* RAX to the debug register numbered `address`. */
    TDXSIM_OP_MOV_FROM_DR = 31, /* The other way. */
    TDXSIM_OP_SEAMCALL = 32,
    TDXSIM_OP_BUS_LOCK = 33, /* A locked access that spans two cache lines. */
    TDXSIM_OP_BOUNDARY = 34, /* No instruction: only takes an event that is due before the next. */
};

struct tdxsim_insn {
    uint32_t size;   /* sizeof(struct tdxsim_insn) */
    uint32_t op;     /* enum tdxsim_op */
    uint32_t length; /* Bytes of machine code; 0 for the instruction's usual length. */
    uint32_t count;
    uint64_t address;
    void *into;
    const void *from;
    struct {
        uint32_t reason;
        uint32_t intr_info;
        uint64_t qualification;
        uint64_t retired; /* Instructions that the guest retired before the exit. */
    } exit;
    /*
     * If not 0, the step is part of delivering this event (as interruption information), such as a
     * push on the handler's stack. A VM exit then reports it as IDT-vectoring information.
     */
    uint32_t vectoring;
    uint32_t vectoring_error_code;
};

#define TDXSIM_INSN(...) ((struct tdxsim_insn){.size = sizeof(struct tdxsim_insn), __VA_ARGS__})

/* Where the guest on an LP stands after the last step or TD entry. */
struct tdxsim_guest_state {
    uint32_t size;       /* sizeof(struct tdxsim_guest_state), set by the caller */
    uint32_t vm;         /* 0 is L1, and 1 to 3 are the L2 VMs. */
    uint64_t tdvpr;      /* The VCPU. */
    uint64_t rip;        /* The next instruction. */
    uint32_t event;      /* What was delivered, as VM-entry interruption information; or 0. */
    uint32_t error_code; /* The error code of that event, if it has one. */
    uint32_t vm_exits;   /* How many times the module ran during the step. */
    uint32_t reserved;
};

#endif
