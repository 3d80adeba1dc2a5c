/*
 * An x86-64 interpreter for SEAM root operation: ring 0, four-level paging, interrupts off.
 * docs/image-core.md says how it works and how to add an instruction.
 */
#ifndef CPU_X86_X86_H
#define CPU_X86_X86_H

#include <setjmp.h>

#include "cpu/lp.h"
#include "cpu/x86/flags.h"
#include "mktme/mktme.h"

#define X86_TLB_ENTRIES    512
#define X86_MAX_CODE_PAGES 2048
#define X86_MAX_LENGTH     15
#define X86_CODE_SELECTOR  0x08
#define X86_DATA_SELECTOR  0x10

struct x86;
struct x86_code;
struct x86_code_proof;
struct x86_insn;

/* After the sixteen general-purpose registers come three that let any address be a plain sum. */
enum x86_register {
    X86_RAX,
    X86_RCX,
    X86_RDX,
    X86_RBX,
    X86_RSP,
    X86_RBP,
    X86_RSI,
    X86_RDI,
    X86_R8,
    X86_R9,
    X86_R10,
    X86_R11,
    X86_R12,
    X86_R13,
    X86_R14,
    X86_R15,
    X86_ZERO,
    X86_FS_BASE,
    X86_GS_BASE,
    X86_REGISTERS,
};

/* Why x86_run() returned. Unless the module left, `rip` is at the instruction in question. */
enum x86_stop {
    X86_RUNNING,
    X86_LEFT, /* SEAMRET or a VM entry. */
    X86_HALTED,
    X86_TRIPLE_FAULT, /* Or a machine check. */
    X86_UNIMPLEMENTED,
    X86_ENDLESS,
    X86_NO_MEMORY,
};

/* What belongs to the layer above. Each may fault or stop, as an instruction does. */
struct x86_hooks {
    void (*seamret)(struct x86 *x);
    void (*seamops)(struct x86 *x);
    /* A locked instruction is about to run. Called only if the machine has an observer. */
    void (*locked)(struct x86 *x);
};

/* What the LPs of one machine run. Change it only while none does, and then advance `epoch`. */
struct x86_program {
    struct x86_code *code;
    struct tdxsim_range memory; /* The physical pages that hold the code. */
    const struct x86_hooks *hooks;
    _Atomic uint64_t epoch; /* Each LP drops all that it has cached when it sees a new one. */
};

/* A page that loads, or stores, may reach through a host pointer until x86_run() returns. */
struct x86_window {
    _Alignas(32) uint64_t load_page;
    uint64_t store_page;
    uintptr_t to_host; /* Added to a linear address. */
    bool listed;       /* in `open_windows` */
};

/* A TLB entry. */
struct x86_translation {
    uint64_t tag; /* The last linear address of the page, or 0. */
    uint64_t hpa;
    bool writable;
    bool executable;
    bool leased;
    struct mktme_lease lease;
};

struct x86_exception {
    bool valid;
    uint8_t vector;
    uint32_t error_code;
    uint64_t rip;
    uint64_t rsp;
    uint64_t rbp;
};

/* The interpreter of one LP. Nothing in it outlives x86_run() but caches and the count. */
struct x86 {
    union {
        uint64_t gpr[X86_REGISTERS];
        uint8_t gpr_bytes[X86_REGISTERS * 8];
    };
    struct x86_flags flags;
    uint64_t control_flags; /* The rest of RFLAGS. */
    uint64_t rip;           /* Stale within a block, where `insn` has it. */
    const struct x86_insn *insn;
    uint64_t cr0, cr3, cr4, dr7;
    uint64_t idt;

    struct lp *lp;
    struct x86_program *program;
    uint64_t epoch;
    uint64_t executed; /* Instructions, ever. */
    uint64_t deadline; /* The value of `executed` at which a run counts as endless. */

    jmp_buf unwind;
    enum x86_stop stop;
    struct x86_exception raised;
    struct x86_exception delivering;
    struct x86_exception cause; /* The last that did not arise from delivering another. */

    struct x86_window windows[X86_TLB_ENTRIES];
    struct x86_translation tlb[X86_TLB_ENTRIES];
    uint16_t open_windows[X86_TLB_ENTRIES];
    unsigned open_count;
    uint64_t unwatched_hpa; /* A page on which no window is open. */

    bool code_usable[X86_MAX_CODE_PAGES]; /* Checked during this run. */
    struct x86_code_proof *code_proofs;
    size_t code_proof_count;

    struct mktme_port port; /* Not the LP's, whose mappings must last to the end of the call. */
};

/* NULL if memory is short. */
struct x86 *x86_create(struct lp *lp, struct x86_program *program);
void x86_destroy(struct x86 *x);

/* Takes the LP's registers and the host state of `vmcs`, as a VM exit does. */
void x86_enter(struct x86 *x, const struct vmcs *vmcs);

/* Runs from `rip` for about `limit` instructions at most. */
enum x86_stop x86_run(struct x86 *x, uint64_t limit);

uint64_t x86_rflags(const struct x86 *x);
void x86_set_rflags(struct x86 *x, uint64_t rflags);

/* Reads without a fault or a side effect, for diagnostics. Returns how many bytes it could. */
size_t x86_peek(struct x86 *x, uint64_t address, void *to, size_t size);

/* Writes the instruction at `rip` as its bytes and then, if it is valid, in Intel's syntax. */
void x86_describe(struct x86 *x, uint64_t rip, char *text, size_t size);

/* ---- For instructions and hooks ---- */

_Noreturn void x86_fault(struct x86 *x, unsigned vector, uint32_t error_code);
_Noreturn void x86_stop(struct x86 *x, enum x86_stop why);

/* Gives the LP its registers back, before SEAMRET or a VM entry. */
void x86_publish_registers(struct x86 *x);

/* Counts work as so many instructions towards the limit of the run, and stops there. */
void x86_charge(struct x86 *x, uint64_t cost);

static inline void x86_require_alignment(struct x86 *x, uint64_t address, uint64_t alignment)
{
    if (!is_aligned(address, alignment))
        x86_fault(x, VECTOR_GP, 0);
}

/* Raises the fault that a cpu_ function reported, if it reported one. */
void x86_check(struct x86 *x, enum tdxsim_result result);

/* The same, and then sets RFLAGS to VMsucceed, VMfailInvalid or VMfailValid. */
void x86_conclude_vmx(struct x86 *x, enum tdxsim_result result);

/* Sets RAX, and ZF unless it is zero, as PCONFIG and SEAMOPS do. */
void x86_conclude_with_status(struct x86 *x, uint64_t status);

#endif
