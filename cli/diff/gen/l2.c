/* Partitioned TDs: what the L1 VMM does, and its L2 VMs. */

#include <tdxsim/abi/td_params.h>
#include <tdxsim/abi/vcpu.h>

#include "diff/gen/fields.h"
#include "diff/gen/guest.h"
#include "diff/gen/host.h"
#include "diff/gen/memory.h"

#define APIC_TPR 0x80

#define ATTRIBUTE_VALID UINT64_C(0x8000)
#define ATTRIBUTE_RWX   UINT64_C(0x000f)

/* Encodings of VMCS fields, with the size that a field ID has for their width. */
static uint64_t vmcs_id(unsigned vm, uint32_t encoding)
{
    static const uint64_t sizes[] = {1, 3, 2, 3};

    return VMCS_OF(vm, UINT64_C(0x0024) << 48 | sizes[encoding >> 13 & 3] << 32 | encoding);
}

static unsigned any_vm(struct world *w, const struct vcpu *vcpu)
{
    return chance(w->dice, 60) ? 1 : 1 + below(w->dice, vcpu->td->l2_vms);
}

static void write_field(struct world *w, struct vcpu *vcpu, uint64_t id, uint64_t value,
                        uint64_t mask)
{
    tdcall(w, vcpu, REGS(.rax = TDXSIM_TDG_VP_WR, .rdx = id, .r8 = value, .r9 = mask));
}

void give_aliases(struct world *w, struct vcpu *vcpu, uint64_t gpa, unsigned level)
{
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR, .rcx = gpa | level);

    for (unsigned vm = 1; vm <= vcpu->td->l2_vms; vm++) {
        uint64_t rights = ONE_OF(w->dice, ATTRIBUTE_RWX, ATTRIBUTE_RWX, 0, 1, 3, 5,
                                 below(w->dice, 16), below(w->dice, 256));

        in.rdx |= maybe(w->dice, 80, ATTRIBUTE_VALID | rights) << 16 * vm;
        in.r8 |= ONE_OF(w->dice, 0xf, 0xf, 0xf, 0x7f, below(w->dice, 256)) << 16 * vm;
    }
    if (is_status(tdcall(w, vcpu, in), TDXSIM_TDX_L2_SEPT_WALK_FAILED) && chance(w->dice, 80)) {
        add_tables(w, vcpu->td, gpa, level, ALL_VMS);
        tdcall(w, vcpu, in);
    }
}

static void set_attributes(struct world *w, struct vcpu *vcpu)
{
    unsigned level = ONE_OF(w->dice, 0, 0, 0, 0, 0, 0, 0, 1, 1, 2);

    give_aliases(w, vcpu, chance(w->dice, 20) ? GPA_DATA : any_gpa(w, level), level);
}

/* Gives the VM a state that passes the checks of VM entry: 64-bit mode, or that after reset. */
static void set_up_vm(struct world *w, struct vcpu *vcpu, unsigned vm)
{
    static const struct {
        uint32_t encoding;
        uint64_t protected_mode, long_mode;
    } state[] = {
        {0x6804, 0x2040, 0x2060},
        {0x6800, 0x21, 0x80000021},
        {0x2806, 0, 0x500},
        {0x4816, 0xc09b, 0xa09b},
        {0x4814, 0x10000, 0x10000},
        {0x4818, 0xc093, 0xc093},
        {0x481a, 0x10000, 0x10000},
        {0x481c, 0x10000, 0x10000},
        {0x481e, 0x10000, 0x10000},
        {0x4820, 0x10000, 0x10000},
        {0x4822, 0x8b, 0x8b},
        {0x4802, UINT32_MAX, UINT32_MAX},
        {0x4804, UINT32_MAX, UINT32_MAX},
        {0x2012, GPA_L2_APIC, GPA_L2_APIC},
    };
    bool long_mode = chance(w->dice, 75);
    unsigned noise = w->now.noise;

    vcpu->l2_ready[vm] = true;
    w->now.noise = 0;
    for (size_t i = 0; i < COUNT_OF(state); i++)
        write_field(w, vcpu, vmcs_id(vm, state[i].encoding),
                    long_mode ? state[i].long_mode : state[i].protected_mode, UINT64_MAX);
    write_field(w, vcpu, vmcs_id(vm, 0x4012), long_mode ? BIT(9) : 0, BIT(9));
    write_field(w, vcpu, TDXSIM_MD_VP_L2_CTLS + vm, below(w->dice, 4), 3);
    w->now.noise = noise;
}

/* Undoes what is likely to have kept the VM from running. */
static void repair_vm(struct world *w, struct vcpu *vcpu, unsigned vm, struct tdxsim_regs out)
{
    const uint64_t windows = BIT(2) | BIT(22); /* Exit when an interrupt, or an NMI, can come. */

    if (is_status(out, TDXSIM_TDX_PENDING_INTERRUPT) ||
        is_status(out, TDXSIM_TDX_L2_EXIT_PENDING_INTERRUPT)) {
        guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_STI), NULL);
        guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_NOP), NULL);
        guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_NOP), NULL);
        guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_WRMSR, .regs.rcx = MSR_EOI), NULL);
        return;
    }
    write_field(w, vcpu, TDXSIM_MD_VP_TSC_DEADLINE + vm, UINT64_MAX, UINT64_MAX);
    write_field(w, vcpu, vmcs_id(vm, 0x4002), 0, windows);
    write_field(w, vcpu, vmcs_id(vm, 0x4016), 0, UINT64_MAX);
    write_field(w, vcpu, vmcs_id(vm, ONE_OF(w->dice, 0x0814, 0x4824, 0x6822)), 0, UINT64_MAX);
    vcpu->l2_ready[vm] &= chance(w->dice, 70);
}

static void enter_l2(struct world *w, struct vcpu *vcpu)
{
    unsigned vm = any_vm(w, vcpu);
    uint64_t gpa = chance(w->dice, 93) ? GPA_L2_STATE + 256 * vm : any_gpa(w, 0);
    struct tdxsim_l2_state state = {.rflags = ONE_OF(w->dice, 2, 2, 0x202, 0x202, 0x102),
                                    .rip = 0x1000};

    struct tdxsim_regs out = {0};

    if (!vcpu->l2_ready[vm] && chance(w->dice, 90))
        set_up_vm(w, vcpu, vm);
    guest_read(w, vcpu, gpa, TDXSIM_L2_STATE_ALIGNMENT);
    if (chance(w->dice, 25))
        guest_read(w, vcpu, GPA_L2_APIC, PAGE / 4);
    if (chance(w->dice, 5))
        guest_write(w, vcpu, GPA_L2_APIC + APIC_TPR, &(uint8_t){roll(w->dice)}, 1);
    if (chance(w->dice, 85)) {
        roll_bytes(w->dice, &state.regs, sizeof(state.regs));
        state.rflags ^= maybe(w->dice, 3, any_bit(w->dice, 24));
        state.ssp = maybe(w->dice, 4, edgy_value(w->dice));
        state.interrupt_status = maybe(w->dice, 10, roll(w->dice));
        guest_write(w, vcpu, gpa, &state, offsetof(struct tdxsim_l2_state, interrupt_status) + 2);
    }
    for (uint64_t left = 1 + below(w->dice, 8); left > 0; left--) {
        if (w->now.lps[vcpu->lp].vm != vm)
            out = tdcall(w, vcpu,
                         REGS(.rax = TDXSIM_TDG_VP_ENTER,
                              .rcx = TDXSIM_L2_VM(vm) | below(w->dice, 4), .rdx = gpa));

        if (w->now.lps[vcpu->lp].vm != vm) {
            repair_vm(w, vcpu, vm, out);
            return;
        }
        l2_instruction(w, vcpu);
    }
}

/* A control that changes which exits happen. */
static void change_control(struct world *w, struct vcpu *vcpu)
{
    static const uint32_t controls[] = {0x4002, 0x4002, 0x401e, 0x401e, 0x2034, 0x4004, 0x4004,
                                        0x6000, 0x6002, 0x6004, 0x6006, 0x4006, 0x4008, 0x4020};
    unsigned vm = any_vm(w, vcpu);
    uint32_t msr = any_msr(w);
    uint64_t bitmaps = TDXSIM_MD_VP_L2_MSR_BITMAPS_1 + ((uint64_t)(vm - 1) << 59);
    struct tdxsim_regs time;

    switch (below(w->dice, 7)) {
    case 0:
        write_field(w, vcpu,
                    bitmaps + msr % 0x2000 / 64 + (msr >> 31) * 128 + maybe(w->dice, 50, 256),
                    maybe(w->dice, 20, roll(w->dice)), UINT64_MAX);
        break;
    case 1:
        guest_do(w, vcpu, INSN(.insn.op = TDXSIM_OP_RDTSC), &time);
        write_field(w, vcpu, TDXSIM_MD_VP_TSC_DEADLINE + vm,
                    ONE_OF(w->dice, 0, UINT64_MAX,
                           (time.rdx << 32 | time.rax) + any_bit(w->dice, 24), edgy_value(w->dice)),
                    UINT64_MAX);
        break;
    case 3: /* Which exceptions exit. */
        write_field(w, vcpu, vmcs_id(vm, 0x4004), ONE_OF(w->dice, 0, BIT(13), UINT32_MAX),
                    UINT64_MAX);
        break;
    case 2: /* An event to inject. */
        write_field(w, vcpu, vmcs_id(vm, 0x4016),
                    BIT(31) | ONE_OF(w->dice, 0x202, 0x306, 0xb0d, 0xb0e, 0x030, 0x314, 0x700),
                    UINT64_MAX);
        break;
    default:
        write_field(w, vcpu, vmcs_id(vm, PICK(w->dice, controls)), roll(w->dice),
                    ONE_OF(w->dice, any_bit(w->dice, 32), any_bit(w->dice, 32), roll(w->dice)));
    }
}

/* Any value in any field, which the next entry may not survive. */
static void upset_vm(struct world *w, struct vcpu *vcpu)
{
    uint64_t id = field_for(w, TDXSIM_SCOPE_VCPU, TDXSIM_ACTOR_GUEST, true);
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDG_VP_WR, .rdx = id);
    struct detour detour;

    detour_begin(w, &detour);
    choose_write(w, tdcall(w, vcpu, REGS(.rax = TDXSIM_TDG_VP_RD, .rdx = id)).r8, &in);
    if (tdcall(w, vcpu, in).rax == TDXSIM_TDX_SUCCESS)
        enter_l2(w, vcpu);
    detour_end(w, &detour);
}

static void invalidate(struct world *w, struct vcpu *vcpu)
{
    struct tdxsim_regs in = REGS(.rax = TDXSIM_TDG_VP_INVGLA, .rcx = TDXSIM_L2_VM(any_vm(w, vcpu)));
    uint64_t list[4];

    for (size_t i = 0; i < COUNT_OF(list); i++)
        list[i] = ONE_OF(w->dice, PAGE, PAGE, BIT(47) - PAGE, BIT(56) - PAGE, -PAGE, BIT(60)) +
                  below(w->dice, 3);
    if (chance(w->dice, 30)) {
        in = REGS(.rax = TDXSIM_TDG_VP_INVEPT, .rcx = below(w->dice, 8) << 1);
    } else if (chance(w->dice, 50)) {
        in.rdx = list[0];
    } else {
        guest_write(w, vcpu, GPA_DATA, list, sizeof(list));
        in.rcx |= TDXSIM_INVGLA_LIST;
        in.rdx = (chance(w->dice, 80) ? GPA_DATA : any_gpa(w, 0)) | below(w->dice, 4) << 52 |
                 ONE_OF(w->dice, 0, 0, 1, 510);
    }
    tdcall(w, vcpu, in);
}

/* A debugger can have every transition between the VMs come to the host. */
static void debug_transitions(struct world *w, struct vcpu *vcpu)
{
    if (vcpu->td->attributes & TDXSIM_ATTR_DEBUG)
        vcpu_call(w, vcpu,
                  REGS(.rax = TDXSIM_TDH_VP_WR, .r8 = maybe(w->dice, 50, below(w->dice, 8)),
                       .rdx = TDXSIM_MD_VP_L2_DEBUG_CTLS + any_vm(w, vcpu), .r9 = 7));
}

void l1_vmm_action(struct world *w, struct vcpu *vcpu)
{
    static const struct {
        unsigned weight;
        void (*run)(struct world *w, struct vcpu *vcpu);
    } actions[] = {
        {20, enter_l2}, {10, set_attributes}, {8, change_control},
        {5, upset_vm},  {3, invalidate},      {1, debug_transitions},
    };

    CHOOSE(w->dice, actions)->run(w, vcpu);
}

void l2_instruction(struct world *w, struct vcpu *vcpu)
{
    if (!enter(w, vcpu))
        return;
    if (chance(w->dice, 10))
        guest_vmcall(w, vcpu);
    else if (chance(w->dice, 20))
        guest_event(w, vcpu);
    else
        guest_instruction(w, vcpu);
}
