/*
 * A paravisor in L1 runs two L2 VMs on one VCPU. VM 1 may write a page that VM 2 may only read.
 * The paravisor emulates CPUID for both, and takes the CPU back from each by a TSC deadline.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <tdxsim/abi/l2.h>
#include <tdxsim/run.h>

#define L2_VMS 2U

/* The TD's memory: the page that the VMs have in common, then each one's registers and APIC. */
#define COUNTER_GPA   UINT64_C(0x100000)
#define STATE_GPA(vm) (COUNTER_GPA + (2 * (vm)-1) * TDXSIM_PAGE_SIZE)
#define APIC_GPA(vm)  (STATE_GPA(vm) + TDXSIM_PAGE_SIZE)

#define IDENTITY_LEAF 0x40000000U
#define GOAL          40U
#define TIME_SLICE    200000U /* TSC ticks */
#define RFLAGS_RESET  2U

/* What happened, for main() to check. */
struct vm {
    uint32_t identity;
    uint64_t last_seen;
    unsigned preemptions;
    unsigned refused_writes;
    bool halted;
};

/* ---- The L2 VMs, which know nothing of TDX ---- */

static void count_up(struct tdxsim_guest *guest, void *arg)
{
    struct vm *self = arg;

    self->identity = tdxsim_guest_cpuid(guest, IDENTITY_LEAF, 0).ebx;
    for (uint64_t count = 1; count <= GOAL; count++)
        tdxsim_guest_write(guest, COUNTER_GPA, &count, sizeof(count));
}

static void watch(struct tdxsim_guest *guest, void *arg)
{
    struct vm *self = arg;

    self->identity = tdxsim_guest_cpuid(guest, IDENTITY_LEAF, 0).ebx;
    while (self->last_seen < GOAL)
        tdxsim_guest_read(guest, COUNTER_GPA, &self->last_seen, sizeof(self->last_seen));
    tdxsim_guest_write(guest, COUNTER_GPA, &(uint64_t){0}, sizeof(uint64_t));
    tdxsim_guest_read(guest, COUNTER_GPA, &self->last_seen, sizeof(self->last_seen));
}

/* ---- The paravisor ---- */

static struct tdxsim_regs call(struct tdxsim_guest *l1, struct tdxsim_regs regs)
{
    if (tdxsim_guest_tdcall(l1, &regs) & TDXSIM_STATUS_ERROR)
        tdxsim_ghci_fatal_error(l1, 1, tdxsim_status_name(regs.rax));
    return regs;
}

static void write_field(struct tdxsim_guest *l1, uint64_t field, uint64_t value)
{
    call(l1, (struct tdxsim_regs){
                 .rax = TDXSIM_TDG_VP_WR, .rdx = field, .r8 = value, .r9 = UINT64_MAX});
}

static void set_up(struct tdxsim_guest *l1, unsigned vm, unsigned rights)
{
    const struct tdxsim_l2_state state = {.rflags = RFLAGS_RESET, .rip = 0x1000};

    tdxsim_guest_write(l1, STATE_GPA(vm), &state, sizeof(state));
    write_field(l1, TDXSIM_MD_VP_L2(vm, TDXSIM_MD_VP_VMCS_VIRTUAL_APIC_ADDR), APIC_GPA(vm));
    call(l1, (struct tdxsim_regs){.rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR,
                                  .rcx = COUNTER_GPA,
                                  .rdx = TDXSIM_ALIAS(vm, TDXSIM_ALIAS_VALID | rights),
                                  .r8 = TDXSIM_ALIAS(vm, TDXSIM_ALIAS_ALL)});
}

static void emulate_cpuid(struct tdxsim_guest *l1, unsigned vm, struct tdxsim_regs *regs)
{
    struct tdxsim_cpuid value = (uint32_t)regs->rax == IDENTITY_LEAF
                                    ? (struct tdxsim_cpuid){.eax = IDENTITY_LEAF, .ebx = vm}
                                    : tdxsim_guest_cpuid(l1, regs->rax, regs->rcx);

    regs->rax = value.eax;
    regs->rbx = value.ebx;
    regs->rcx = value.ecx;
    regs->rdx = value.edx;
}

/* Runs a VM to its next exit, and serves that. Returns whether the VM's turn goes on. */
static bool enter(struct tdxsim_guest *l1, unsigned vm, struct vm *record)
{
    struct tdxsim_regs exit =
        call(l1, (struct tdxsim_regs){
                     .rax = TDXSIM_TDG_VP_ENTER, .rcx = TDXSIM_L2_VM(vm), .rdx = STATE_GPA(vm)});
    struct tdxsim_l2_state state;

    tdxsim_guest_read(l1, STATE_GPA(vm), &state, sizeof(state));
    switch (TDXSIM_EXIT_REASON(exit.rax)) {
    case TDXSIM_REASON_CPUID:
        emulate_cpuid(l1, vm, &state.regs);
        state.rip += TDXSIM_L2_INSN_LENGTH(exit.r11);
        break;
    case TDXSIM_REASON_EPT_VIOLATION:
        /* Drop the store. A real paravisor decodes it to find its length. */
        record->refused_writes++;
        state.rip += 3;
        break;
    case TDXSIM_REASON_PREEMPTION_TIMER:
        record->preemptions++;
        return false;
    case TDXSIM_REASON_HLT:
        record->halted = true;
        return false;
    default:
        tdxsim_ghci_fatal_error(l1, 2, tdxsim_exit_reason_name(exit.rax));
        return false;
    }
    tdxsim_guest_write(l1, STATE_GPA(vm), &state, sizeof(state));
    return true;
}

static void paravisor(struct tdxsim_guest *l1, void *arg)
{
    struct vm *vms = arg;

    set_up(l1, 1, TDXSIM_ALIAS_R | TDXSIM_ALIAS_W);
    set_up(l1, 2, TDXSIM_ALIAS_R);
    for (unsigned vm = 1; !vms[1].halted || !vms[2].halted; vm = vm % L2_VMS + 1) {
        write_field(l1, TDXSIM_MD_OF_VM(vm, TDXSIM_MD_VP_TSC_DEADLINE),
                    tdxsim_guest_rdtsc(l1) + TIME_SLICE);
        while (!vms[vm].halted && enter(l1, vm, &vms[vm]))
            continue;
    }
}

/* ---- The host ---- */

static void check(struct tdxsim *sim, enum tdxsim_result result)
{
    if (result == TDXSIM_OK)
        return;
    fprintf(stderr, "%s: %s\n", tdxsim_result_name(result), tdxsim_last_error(sim));
    exit(EXIT_FAILURE);
}

static void on_fatal_error(void *arg, uint32_t code, const char *message)
{
    (void)arg;
    fprintf(stderr, "the paravisor gave up with error %u: %s\n", code, message);
}

static bool report(const struct vm vms[])
{
    bool as_expected = vms[2].last_seen == GOAL;

    for (unsigned vm = 1; vm <= L2_VMS; vm++) {
        printf("VM %u: CPUID calls it %u; preemptions: %u; writes refused: %u\n", vm,
               vms[vm].identity, vms[vm].preemptions, vms[vm].refused_writes);
        as_expected &= vms[vm].identity == vm && vms[vm].preemptions > 0 &&
                       vms[vm].refused_writes == (vm == 2);
    }
    printf("VM 2 saw VM 1 count to %" PRIu64 "\n", vms[2].last_seen);
    return as_expected;
}

int main(void)
{
    tdxsim_guest_main *const mains[] = {paravisor, count_up, watch};
    struct vm vms[1 + L2_VMS] = {0};
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;
    struct tdxsim_error error;
    struct tdxsim *sim;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *td;

    if (tdxsim_create(NULL, &sim, &error) != TDXSIM_OK) {
        fprintf(stderr, "%s\n", error.message);
        return EXIT_FAILURE;
    }
    check(sim, tdxsim_vmm_create(sim, &vmm));
    check(sim, tdxsim_td_create(vmm, &TDXSIM_TD_CONFIG(.l2_vms = L2_VMS), &td));
    check(sim, tdxsim_td_add(td, COUNTER_GPA, NULL, (1 + 2 * L2_VMS) * TDXSIM_PAGE_SIZE, true));
    check(sim, tdxsim_td_finalize(td));
    for (unsigned vm = 0; vm <= L2_VMS; vm++)
        check(sim,
              tdxsim_guest_attach(sim, tdxsim_td_tdvpr(td, 0),
                                  &TDXSIM_PROGRAM(.vm = vm, .main = mains[vm], .arg = &vms[vm])));

    check(sim, tdxsim_td_run(td, 0, 0, &TDXSIM_RUN_OPS(.fatal_error = on_fatal_error), &stop));
    check(sim, tdxsim_td_destroy(td));
    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(sim);
    return report(vms) && stop.reason == TDXSIM_STOP_FINISHED ? EXIT_SUCCESS : EXIT_FAILURE;
}
