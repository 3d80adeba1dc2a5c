/* L2 VMs that are guest functions, under an L1 that is one too or that is stepped. */
#include "guest/stage.h"

/* A small paravisor's records, and what its VMs leave. */
struct log {
    void (*prepare)(struct tdxsim_guest *l1);
    unsigned exits[16];
    unsigned count;
    uint32_t event;
    uint64_t value;
};

static void write_field(struct tdxsim_guest *l1, uint64_t id, uint64_t value)
{
    assert_int_equal(
        tdxsim_guest_tdcall(l1, REGS(.rax = TDXSIM_TDG_VP_WR, .rdx = id, .r8 = value, .r9 = value)),
        TDXSIM_TDX_SUCCESS);
}

/* Doubles RAX for CPUID, answers an MSR with #GP, and gives any page that the VM touches. */
static bool serve(struct tdxsim_guest *l1, const struct tdxsim_regs *exit,
                  struct tdxsim_l2_state *vm)
{
    switch (TDXSIM_EXIT_REASON(exit->rax)) {
    case TDXSIM_REASON_CPUID:
        vm->regs.rax *= 2;
        vm->rip += TDXSIM_L2_INSN_LENGTH(exit->r11);
        return true;
    case TDXSIM_REASON_RDMSR:
        write_field(l1, L2_FIELD(ENTRY_INTR_INFO), EVENT_GP);
        return true;
    case TDXSIM_REASON_EPT_VIOLATION:
        tdxsim_guest_tdcall(l1, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR,
                                     .rcx = align_down(exit->r8, PAGE_BYTES),
                                     .rdx = TDXSIM_ALIAS(1, TDXSIM_ALIAS_VALID | TDXSIM_ALIAS_R),
                                     .r8 = TDXSIM_ALIAS(1, TDXSIM_ALIAS_ALL)));
        return true;
    default:
        return false;
    }
}

static void paravisor(struct tdxsim_guest *l1, void *arg)
{
    struct log *log = arg;
    struct tdxsim_l2_state vm = {.regs.rsi = 0x51, .rflags = RFLAGS_FIXED, .rip = L2_RIP};
    struct tdxsim_regs exit;

    write_field(l1, TDXSIM_MD_OF_VM(1, TDXSIM_MD_VP_L2_CTLS), TDXSIM_L2_ENABLE_TDVMCALL);
    tdxsim_guest_tdcall(l1, REGS(.rax = TDXSIM_TDG_VP_WR, .rdx = L2_FIELD(VIRTUAL_APIC_ADDR),
                                 .r8 = L2_APIC_GPA(1), .r9 = UINT64_MAX));
    if (log->prepare)
        log->prepare(l1);
    do {
        exit = (struct tdxsim_regs){
            .rax = TDXSIM_TDG_VP_ENTER, .rcx = TDXSIM_L2_VM(1), .rdx = L2_STATE_GPA(1)};
        tdxsim_guest_write(l1, L2_STATE_GPA(1), &vm, sizeof(vm));
        tdxsim_guest_tdcall(l1, &exit);
        tdxsim_guest_read(l1, L2_STATE_GPA(1), &vm, sizeof(vm));
        assert_true(log->count < COUNT_OF(log->exits));
        log->exits[log->count++] = TDXSIM_EXIT_REASON(exit.rax);
    } while (serve(l1, &exit, &vm));
}

static void note_event(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    (void)guest;
    ((struct log *)arg)->event = frame->vector;
    frame->rip += frame->insn->length;
}

static struct world *stage_both(void **state, struct log *log, struct tdxsim_program l2)
{
    struct world *w = stage(state, NULL, &TDXSIM_TD_CONFIG(.l2_vms = 1));

    l2.vm = 1;
    l2.arg = log;
    assert_ok(w->sim, tdxsim_guest_attach(w->sim, w->tdvpr,
                                          &TDXSIM_PROGRAM(.main = paravisor,
                                                          .on_interrupt = note_event, .arg = log)));
    if (l2.main)
        assert_ok(w->sim, tdxsim_guest_attach(w->sim, w->tdvpr, &l2));
    return w;
}

static void finish(struct world *w)
{
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    assert_ok(w->sim, tdxsim_td_run(w->td, 0, 0, NULL, &stop));
    assert_int_equal(stop.reason, TDXSIM_STOP_FINISHED);
}

static void use_the_cpu(struct tdxsim_guest *guest, void *arg)
{
    struct log *log = arg;

    log->value = tdxsim_guest_cpuid(guest, tdxsim_guest_entry_regs(guest)->rsi, 0).eax;
    tdxsim_guest_rdmsr(guest, MSR_PAT);
    tdxsim_guest_read(guest, PAGE(0), &(char){0}, 1);
}

static void test_l1_emulates_injects_and_maps_for_a_function(void **state)
{
    static const unsigned exits[] = {TDXSIM_REASON_CPUID, TDXSIM_REASON_RDMSR,
                                     TDXSIM_REASON_EPT_VIOLATION, TDXSIM_REASON_HLT, 0};
    struct log log = {0};
    struct world *w =
        stage_both(state, &log, TDXSIM_PROGRAM(.main = use_the_cpu, .on_exception = note_event));

    finish(w);
    assert_memory_equal(log.exits, exits, sizeof(exits));
    assert_int_equal(log.value, 2 * 0x51);
    assert_int_equal(log.event, VECTOR_GP);
    assert_true(tdxsim_guest_finished(w->sim, w->tdvpr, 1));
}

static void test_a_vms_triple_fault_is_l1s_business(void **state)
{
    struct log log = {0};
    struct world *w = stage_both(state, &log, TDXSIM_PROGRAM(.main = use_the_cpu));

    finish(w);
    assert_int_equal(log.exits[2], TDXSIM_REASON_TRIPLE_FAULT);
    assert_false(tdxsim_guest_finished(w->sim, w->tdvpr, 1));
}

static void call_the_host(struct tdxsim_guest *guest, void *arg)
{
    struct tdxsim_regs regs = {.r11 = TDXSIM_GHCI_IO, .r12 = 2};

    tdxsim_ghci_call(guest, &regs);
    ((struct log *)arg)->value = regs.r11;
}

static void test_the_run_loop_serves_a_vms_hypercall(void **state)
{
    struct log log = {0};

    finish(stage_both(state, &log, TDXSIM_PROGRAM(.main = call_the_host)));
    assert_int_equal(log.value, 0xffff);
    assert_int_equal(log.count, 1);
}

static void spin(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    for (;;)
        tdxsim_guest_pause(guest);
}

static void test_a_posted_interrupt_reaches_l1_past_a_spinning_vm(void **state)
{
    struct log log = {.prepare = tdxsim_guest_sti};
    struct world *w = stage_both(state, &log, TDXSIM_PROGRAM(.main = spin, .time_slice = 100));

    assert_int_equal(TDXSIM_EXIT_VM(ENTER(w, OK, 0).rcx), 1);
    assert_ok(w->sim, tdxsim_td_interrupt(w->td, 0, 0x66));
    finish(w);
    assert_int_equal(log.event, 0x66);
    assert_int_equal(log.exits[0], TDXSIM_REASON_EXTERNAL_INTERRUPT);

    /* Both functions are suspended. */
    assert_ok(w->sim, tdxsim_td_destroy(w->td));
}

static void accept_large_page(struct tdxsim_guest *l1)
{
    assert_int_equal(tdxsim_ghci_accept(l1, ABSENT_GPA, 2 * MIB), TDXSIM_TDX_SUCCESS);
}

static void read_large_page(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_read(guest, ABSENT_GPA + MIB, &((struct log *)arg)->value, sizeof(uint64_t));
}

static void test_the_run_loop_splits_a_large_page_for_a_small_alias(void **state)
{
    struct log log = {.prepare = accept_large_page, .value = 1};

    finish(stage_both(state, &log, TDXSIM_PROGRAM(.main = read_large_page)));
    assert_int_equal(log.value, 0);
}

static void test_a_vm_without_a_function_is_stepped(void **state)
{
    struct log log = {0};
    struct world *w = stage_both(state, &log, TDXSIM_PROGRAM());

    RESUME(w);
    assert_int_equal(where(w).vm, 1);
    assert_int_equal(STEP_WITH(w, ENTERED, REGS(.rax = 21), CPUID).rax, 42);
    assert_int_equal(STEP(w, EXITED, HLT).r11, TDXSIM_GHCI_HLT);
}

static void test_a_stepped_l1_runs_a_function(void **state)
{
    struct world *w = stage_l1(state, 0);
    struct log log = {0};

    assert_ok(w->sim,
              tdxsim_guest_attach(w->sim, w->tdvpr,
                                  &TDXSIM_PROGRAM(.vm = 2, .main = use_the_cpu, .arg = &log)));
    assert_int_equal(ENTER_L2(w, ENTERED, 2).rax, TDXSIM_REASON_CPUID);
    assert_int_equal(where(w).vm, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_l1_emulates_injects_and_maps_for_a_function),
        TEST(test_a_vms_triple_fault_is_l1s_business),
        TEST(test_the_run_loop_serves_a_vms_hypercall),
        TEST(test_a_posted_interrupt_reaches_l1_past_a_spinning_vm),
        TEST(test_the_run_loop_splits_a_large_page_for_a_small_alias),
        TEST(test_a_vm_without_a_function_is_stepped),
        TEST(test_a_stepped_l1_runs_a_function),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
