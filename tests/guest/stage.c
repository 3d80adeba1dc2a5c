#include "guest/stage.h"

#include <stdlib.h>

#include "vmm/td.h"

struct world *stage(void **state, const struct tdxsim_config *config,
                    const struct tdxsim_td_config *td)
{
    struct world *w;

    stage_clear(state);
    *state = w = calloc(1, sizeof(*w));
    assert_non_null(w);
    *w = world_create(config, td);
    return w;
}

struct world *stage_guest(void **state, const struct tdxsim_td_config *td)
{
    struct world *w = stage(state, NULL, td);

    world_enter(w, 0, 0);
    return w;
}

int stage_clear(void **state)
{
    if (*state)
        world_destroy(*state);
    free(*state);
    *state = NULL;
    return 0;
}

/* ---- The guest ---- */

struct tdxsim_regs checked_step(struct world *w, enum tdxsim_result expected,
                                struct tdxsim_regs *regs, const struct tdxsim_insn *insn,
                                const char *file, int line)
{
    check_result(w->sim, tdxsim_step(w->sim, 0, insn, regs), expected, file, line);
    return *regs;
}

struct tdxsim_guest_state where(struct world *w)
{
    struct tdxsim_guest_state state = {.size = sizeof(state)};

    assert_ok(w->sim, tdxsim_guest_state(w->sim, 0, &state));
    return state;
}

uint64_t edx_eax(struct tdxsim_regs regs)
{
    return regs.rdx << 32 | (uint32_t)regs.rax;
}

uint64_t guest_load(struct world *w, uint64_t gpa)
{
    uint64_t value = 0;

    STEP(w, OK, READ, .address = gpa, .count = sizeof(value), .into = &value);
    return value;
}

uint64_t guest_msr(struct world *w, uint32_t msr)
{
    return edx_eax(RDMSR(w, OK, msr));
}

uint64_t guest_field(struct world *w, uint32_t field)
{
    uint64_t value = 0;

    assert_ok(w->sim, tdxsim_get_guest_field(w->sim, 0, field, &value));
    return value;
}

void set_guest_field(struct world *w, uint32_t field, uint64_t value)
{
    assert_ok(w->sim, tdxsim_set_guest_field(w->sim, 0, field, value));
}

struct tdxsim_regs take_ve(struct world *w)
{
    assert_event(w, EXCEPTION(VECTOR_VE));
    return guest_call(w, REGS(.rax = TDXSIM_TDG_VP_VEINFO_GET));
}

struct tdxsim_regs guest_call(struct world *w, struct tdxsim_regs *regs)
{
    assert_status(w->sim, STEP_WITH(w, OK, regs, TDCALL).rax, TDXSIM_TDX_SUCCESS);
    return *regs;
}

uint64_t guest_vp_rd(struct world *w, uint64_t id)
{
    return guest_call(w, REGS(.rax = TDXSIM_TDG_VP_RD, .rdx = id)).r8;
}

void guest_vp_wr(struct world *w, uint64_t id, uint64_t value, uint64_t mask)
{
    guest_call(w, REGS(.rax = TDXSIM_TDG_VP_WR, .rdx = id, .r8 = value, .r9 = mask));
}

void guest_vm_wr(struct world *w, uint64_t id, uint64_t bits)
{
    guest_call(w, REGS(.rax = TDXSIM_TDG_VM_WR, .rdx = id, .r8 = bits, .r9 = bits));
}

/* ---- The host ---- */

struct tdxsim_regs checked_entry(struct world *w, enum tdxsim_result expected,
                                 struct tdxsim_regs *regs, const char *file, int line)
{
    regs->rax = TDXSIM_TDH_VP_ENTER;
    regs->rcx |= w->tdvpr;
    check_result(w->sim, tdxsim_seamcall(w->sim, 0, regs), expected, file, line);
    return *regs;
}

struct tdxsim_regs host_call(struct world *w, struct tdxsim_regs *regs)
{
    assert_ok(w->sim, tdxsim_vmm_call(w->vmm, HOST_LP, regs));
    return *regs;
}

uint64_t host_vp_rd(struct world *w, uint64_t id)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_RD, .rcx = w->tdvpr, .rdx = id};

    assert_ok(w->sim, tdxsim_vmm_call(w->vmm, 0, &regs));
    return regs.r8;
}

void host_vp_wr(struct world *w, uint64_t id, uint64_t value, uint64_t mask)
{
    struct tdxsim_regs regs = {
        .rax = TDXSIM_TDH_VP_WR, .rcx = w->tdvpr, .rdx = id, .r8 = value, .r9 = mask};

    assert_ok(w->sim, tdxsim_vmm_call(w->vmm, 0, &regs));
}

uint64_t host_msr(struct world *w, unsigned lp, uint32_t msr)
{
    uint64_t value = 0;

    assert_ok(w->sim, tdxsim_rdmsr(w->sim, lp, msr, &value));
    return value;
}

int host_interrupt(struct world *w, unsigned lp)
{
    int vector = 0;

    assert_ok(w->sim, tdxsim_take_interrupt(w->sim, lp, &vector));
    return vector;
}

uint64_t hpa_of(struct world *w, uint64_t gpa)
{
    uint64_t hpa = 0;

    assert_ok(w->sim, tdxsim_td_translate(w->td, gpa, &hpa));
    return hpa;
}

void block(struct world *w, uint64_t gpa)
{
    host_call(w, REGS(.rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = gpa, .rdx = w->tdr));
}

void unblock(struct world *w, uint64_t gpa)
{
    host_call(w, REGS(.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr));
    host_call(w, REGS(.rax = TDXSIM_TDH_MEM_RANGE_UNBLOCK, .rcx = gpa, .rdx = w->tdr));
}

void post(struct world *w, uint8_t vector)
{
    assert_ok(w->sim, tdxsim_td_interrupt(w->td, 0, vector));
    assert_ok(w->sim, tdxsim_send_ipi(w->sim, 0, TDXSIM_IPI_FIXED, POSTED_VECTOR));
}

/* ---- L1 ---- */

struct world *stage_l1(void **state, uint64_t attributes)
{
    struct world *w = stage_guest(state, &TDXSIM_TD_CONFIG(.l2_vms = 2, .attributes = attributes));

    for (unsigned vm = 1; vm <= 2; vm++) {
        guest_vp_wr(w, TDXSIM_MD_VP_L2(vm, TDXSIM_MD_VP_VMCS_VIRTUAL_APIC_ADDR), L2_APIC_GPA(vm),
                    UINT64_MAX);
        l2_set_registers(w, vm, &(struct tdxsim_l2_state){.rflags = RFLAGS_FIXED, .rip = L2_RIP});
    }
    return w;
}

void run_l2(struct world *w, unsigned vm)
{
    ENTER_L2(w, ENTERED, vm);
    assert_int_equal(where(w).vm, vm);
    STEP(w, OK, LONG_MODE);
}

void l2_alias(struct world *w, unsigned vm, uint64_t gpa, unsigned rights)
{
    guest_call(w, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR, .rcx = gpa,
                       .rdx = TDXSIM_ALIAS(vm, TDXSIM_ALIAS_VALID | rights),
                       .r8 = TDXSIM_ALIAS(vm, TDXSIM_ALIAS_ALL)));
}

struct tdxsim_l2_state l2_registers(struct world *w, unsigned vm)
{
    struct tdxsim_l2_state registers = {0};

    STEP(w, OK, READ, .address = L2_STATE_GPA(vm), .count = sizeof(registers), .into = &registers);
    return registers;
}

void l2_set_registers(struct world *w, unsigned vm, const struct tdxsim_l2_state *registers)
{
    STEP(w, OK, WRITE, .address = L2_STATE_GPA(vm), .count = sizeof(*registers), .from = registers);
}
