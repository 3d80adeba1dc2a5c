/* The hostile guest: it turns each of its records into something that a host must survive. */
#include <tdxsim/ghci.h>
#include <tdxsim/tdxsim.h>

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "mem/bits.h"
#include "sim/error.h"
#include "vmm/fuzz/input.h"

#define PASSABLE_REGISTERS UINT64_C(0xffffffcc) /* All but RAX, RCX, RSP and RBP. */

struct deed {
    struct tdxsim_guest *guest;
    const struct tdxsim_fuzz *fuzz;
    const struct record *record;
    uint64_t shared_bit;
};

/* ---- Operands ---- */

/* A place in one of the host's ranges, in steps of `unit`, or at one of its edges. */
static uint64_t place(const struct deed *deed, uint8_t pick, uint64_t unit)
{
    const struct tdxsim_fuzz *fuzz = deed->fuzz;
    const uint64_t value = deed->record->value;
    const struct tdxsim_range *range = &fuzz->ranges[(value >> 48) % fuzz->range_count];

    switch (pick % 16) {
    case 15:
        return value;
    case 14:
        return range->base + range->size;
    case 13:
        return range->base + range->size - unit;
    case 12:
        return range->base - unit;
    case 8 ... 11:
        return range->base + align_down(value % max_u64(range->size, 1), unit);
    default:
        return range->base + pick % 4 * unit;
    }
}

static uint64_t address(const struct deed *deed, uint8_t pick, uint64_t unit)
{
    return place(deed, pick, unit) ^ (pick & 0x10 ? deed->shared_bit : 0);
}

static uint64_t length(const struct deed *deed, uint8_t pick)
{
    static const uint64_t lengths[] = {0, 1, 2 * MIB, GIB, BIT(47), BIT(63), -PAGE_BYTES};

    if (pick < 0xc0)
        return (1 + pick % 4) * PAGE_BYTES;
    return pick % 8 < COUNT_OF(lengths) ? lengths[pick % 8] : deed->record->value;
}

static uint64_t number(const struct deed *deed, uint8_t pick)
{
    if (pick < 0x40)
        return pick % 9;
    if (pick < 0x80)
        return address(deed, pick, 1);
    return pick < 0xc0 ? BITS(pick % 64, 0) + pick / 2 % 2 : deed->record->value;
}

/* ---- Deeds ---- */

static void hypercall(const struct deed *deed)
{
    static const enum tdxsim_ghci_call calls[] = {
        TDXSIM_GHCI_MAP_GPA,   TDXSIM_GHCI_MAP_GPA,     TDXSIM_GHCI_MAP_GPA,
        TDXSIM_GHCI_MMIO,      TDXSIM_GHCI_MMIO,        TDXSIM_GHCI_IO,
        TDXSIM_GHCI_IO,        TDXSIM_GHCI_RDMSR,       TDXSIM_GHCI_WRMSR,
        TDXSIM_GHCI_CPUID,     TDXSIM_GHCI_HLT,         TDXSIM_GHCI_GET_INFO,
        TDXSIM_GHCI_GET_QUOTE, TDXSIM_GHCI_FATAL_ERROR, TDXSIM_GHCI_SETUP_EVENT_NOTIFY,
    };
    const uint8_t *pick = deed->record->pick;
    struct tdxsim_regs regs = {
        .r11 = calls[deed->record->detail % COUNT_OF(calls)],
        .r12 = number(deed, pick[0]),
        .r13 = number(deed, pick[1]),
        .r14 = number(deed, pick[2]),
        .r15 = number(deed, pick[3]),
    };

    /* Now and then a call keeps those numbers, which it has no use for. */
    switch (pick[4] < 0xe0 ? regs.r11 : 0) {
    case TDXSIM_GHCI_MAP_GPA:
    case TDXSIM_GHCI_GET_QUOTE:
        regs.r12 = address(deed, pick[0], PAGE_BYTES);
        regs.r13 = length(deed, pick[1]);
        break;
    case TDXSIM_GHCI_MMIO:
    case TDXSIM_GHCI_IO:
        regs.r12 = BIT(pick[0] % 4);
        regs.r13 = pick[1] % 2;
        regs.r14 = regs.r11 == TDXSIM_GHCI_IO ? (uint16_t)place(deed, pick[2], 1)
                                              : place(deed, pick[2], 1) | deed->shared_bit;
        break;
    case TDXSIM_GHCI_RDMSR:
    case TDXSIM_GHCI_WRMSR:
        regs.r12 = place(deed, pick[0], 1);
        break;
    default:
        break;
    }
    tdxsim_ghci_call(deed->guest, &regs);
}

/* Any function of any vendor, and any registers. */
static void odd_hypercall(const struct deed *deed)
{
    const struct record *record = deed->record;
    struct tdxsim_regs regs;

    for (unsigned i = 0; i < COUNT_OF(regs.gpr); i++)
        regs.gpr[i] = number(deed, record->pick[i % COUNT_OF(record->pick)]);
    regs.rax = TDXSIM_TDG_VP_VMCALL;
    regs.rcx = record->detail % 2 ? record->value & PASSABLE_REGISTERS : TDXSIM_GHCI_MASK;
    regs.rsp = 0;
    tdxsim_guest_tdcall(deed->guest, &regs);
}

static void accept(const struct deed *deed)
{
    unsigned level = deed->record->detail >= 0xc0;
    uint64_t gpa = align_down(place(deed, deed->record->pick[0], PAGE_BYTES), level_bytes(level));

    tdxsim_guest_tdcall(
        deed->guest, &(struct tdxsim_regs){.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = gpa | level});
}

/* What the module does for a guest can touch memory and take locks, and so reach the host. */
static void tdcall(const struct deed *deed)
{
    const struct record *record = deed->record;
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(TDXSIM_SIDE_GUEST, record->detail % 32);
    struct tdxsim_regs regs = {.rax = record->detail % 32};

    for (unsigned i = 0; leaf && leaf->inputs[i]; i++) {
        enum tdxsim_kind kind = leaf->inputs[i]->kind;
        uint8_t pick = record->pick[i % COUNT_OF(record->pick)];

        regs.gpr[leaf->inputs[i]->reg] = kind == TDXSIM_KIND_GPA || kind == TDXSIM_KIND_GPA_LEVEL
                                             ? address(deed, pick, PAGE_BYTES)
                                             : number(deed, pick);
    }
    tdxsim_guest_tdcall(deed->guest, &regs);
}

static void touch_memory(const struct deed *deed)
{
    static const enum tdxsim_op ops[] = {TDXSIM_OP_WRITE, TDXSIM_OP_WRITE, TDXSIM_OP_READ,
                                         TDXSIM_OP_FETCH};
    const struct record *record = deed->record;
    uint64_t word = number(deed, record->pick[1]);
    uint64_t gpa = address(deed, record->pick[0], PAGE_BYTES) + record->pick[2] % 32 * sizeof(word);

    tdxsim_guest_exec(
        deed->guest,
        &TDXSIM_INSN(.op = ops[record->detail % COUNT_OF(ops)],
                     .address = align_down(gpa, sizeof(word)) % (2 * deed->shared_bit),
                     .count = sizeof(word), .into = &word, .from = &word),
        &(struct tdxsim_regs){0});
}

/* Exits that are not hypercalls. */
static void misbehave(const struct deed *deed)
{
    static const enum tdxsim_op ops[] = {TDXSIM_OP_STI, TDXSIM_OP_CLI, TDXSIM_OP_PAUSE,
                                         TDXSIM_OP_BUS_LOCK};
    const uint8_t detail = deed->record->detail;
    struct tdxsim_insn insn = TDXSIM_INSN(.op = ops[detail % COUNT_OF(ops)]);

    if (detail >= 0xe0) {
        insn.op = TDXSIM_OP_VMEXIT;
        insn.exit.reason = detail % 2 ? EXIT_TRIPLE_FAULT : EXIT_NOTIFY;
    }
    tdxsim_guest_exec(deed->guest, &insn, &(struct tdxsim_regs){0});
}

/* ---- The function and its handlers ---- */

static void hostile_main(struct tdxsim_guest *guest, void *arg)
{
    static void (*const deeds[])(const struct deed *) = {
        hypercall, hypercall, hypercall,     hypercall, touch_memory, touch_memory,
        accept,    accept,    odd_hypercall, tdcall,    misbehave,
    };
    const struct hostile_guest *self = arg;
    const struct tdxsim_fuzz *fuzz = self->fuzz;
    struct deed deed = {guest, fuzz, NULL, tdxsim_ghci_shared_bit(guest)};

    for (size_t i = 0; deed.shared_bit && i < fuzz->record_count; i++) {
        deed.record = &fuzz->records[i];
        if (record_party(deed.record) == PARTY_GUEST &&
            self == &fuzz->guests[record_guest(deed.record, fuzz->guest_count)])
            deeds[deed.record->action % COUNT_OF(deeds)](&deed);
    }
}

static void skip_instruction(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    (void)arg;
    if (frame->vector == VECTOR_VE)
        tdxsim_guest_tdcall(guest, &(struct tdxsim_regs){.rax = TDXSIM_TDG_VP_VEINFO_GET});
    frame->rip += frame->insn->length;
}

static void acknowledge(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    (void)arg;
    if (frame->vector != VECTOR_NMI)
        tdxsim_guest_wrmsr(guest, TDXSIM_MSR_EOI, 0);
}

enum tdxsim_result tdxsim_fuzz_guest(struct tdxsim_fuzz *fuzz, uint64_t tdvpr)
{
    NEED(NULL, fuzz);
    if (fuzz->guest_count == TDXSIM_FUZZ_MAX_GUESTS)
        return sim_fail(fuzz->sim, TDXSIM_E_LIMIT, "an input drives at most %u guests",
                        TDXSIM_FUZZ_MAX_GUESTS);

    struct hostile_guest *guest = &fuzz->guests[fuzz->guest_count];
    *guest = (struct hostile_guest){fuzz, tdvpr};
    PASS(tdxsim_guest_attach(fuzz->sim, tdvpr,
                             &TDXSIM_PROGRAM(.main = hostile_main, .on_ve = skip_instruction,
                                             .on_exception = skip_instruction,
                                             .on_interrupt = acknowledge, .arg = guest)));
    fuzz->guest_count++;
    return TDXSIM_OK;
}
