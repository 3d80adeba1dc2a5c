/* The run loop: each hypercall, memory on demand, and why it stops. */
#include <pthread.h>
#include <sched.h>
#include <string.h>

#include "guest/stage.h"

#define INVALID TDXSIM_GHCI_INVALID_OPERAND

/* What the callbacks saw, and what they answer. */
struct host {
    enum tdxsim_action action;
    unsigned calls;
    struct tdxsim_access accesses[8];
    char message[65];
};

static enum tdxsim_action on_access(void *arg, struct tdxsim_access *access)
{
    struct host *host = arg;

    host->accesses[host->calls++ % COUNT_OF(host->accesses)] = *access;
    access->value = UINT64_C(0x1122334455667788);
    return host->action;
}

static void assert_access(const struct tdxsim_access *access, bool write, uint64_t address,
                          unsigned size, uint64_t value)
{
    assert_int_equal(access->write, write);
    assert_int_equal(access->address, address);
    assert_int_equal(access->size, size);
    assert_int_equal(access->value, value);
}

static void assert_finishes(struct world *w, tdxsim_guest_main *main, void *arg,
                            const struct tdxsim_run_ops *ops)
{
    assert_int_equal(world_run(w, main, arg, ops).reason, TDXSIM_STOP_FINISHED);
}

static void make_hypercall(struct tdxsim_guest *guest, void *arg)
{
    struct tdxsim_regs *regs = arg;

    regs->rcx = TDXSIM_GHCI_MASK;
    tdxsim_guest_tdcall(guest, regs);
}

/* Gives the guest's registers after the call. */
static struct tdxsim_regs hypercall(struct world *w, const struct tdxsim_run_ops *ops,
                                    struct tdxsim_regs *regs)
{
    assert_finishes(w, make_hypercall, regs, ops);
    return *regs;
}

static void use_ports(struct tdxsim_guest *guest, void *arg)
{
    uint32_t *read = arg;

    tdxsim_guest_out(guest, 0xcf8, 2, 0xabcd1234);
    for (unsigned i = 0; i < 3; i++)
        read[i] = tdxsim_guest_in(guest, 0xcfc, 1U << i);
}

static void test_ports(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct host host = {0};
    uint32_t read[3];

    assert_finishes(w, use_ports, read, &TDXSIM_RUN_OPS(.arg = &host, .port = on_access));
    assert_access(&host.accesses[0], true, 0xcf8, 2, 0x1234);
    assert_access(&host.accesses[3], false, 0xcfc, 4, 0);
    assert_memory_equal(read, ((uint32_t[]){0x88, 0x7788, 0x55667788}), sizeof(read));

    assert_finishes(w, use_ports, read, NULL);
    assert_memory_equal(read, ((uint32_t[]){0xff, 0xffff, 0xffffffff}), sizeof(read));
}

static void use_shared_address(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_write(guest, SHARED_GPA + 8, &(uint32_t){0xfeed}, sizeof(uint32_t));
    tdxsim_guest_read(guest, SHARED_GPA + 8, arg, sizeof(uint64_t));
}

static void test_shared_addresses_are_mmio_with_a_callback(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct host host = {0};
    uint64_t read = 0;

    assert_finishes(w, use_shared_address, &read, &TDXSIM_RUN_OPS(.arg = &host, .mmio = on_access));
    assert_int_equal(host.calls, 2);
    assert_access(&host.accesses[0], true, 0x200008, 4, 0xfeed);
    assert_access(&host.accesses[1], false, 0x200008, 8, 0);
    assert_int_equal(read, 0x1122334455667788);
}

static void test_shared_addresses_get_memory_without_one(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    uint64_t read = 0;

    assert_finishes(w, use_shared_address, &read, NULL);
    assert_int_equal(read, 0xfeed);
    assert_ok(w->sim, tdxsim_td_read_shared(w->td, SHARED_GPA + 9, &read, sizeof(read)));
    assert_int_equal(read, 0xfe);
}

static void use_msr(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_wrmsr(guest, 0x4b564d00, UINT64_C(0xaabbccdd00000001));
    *(uint64_t *)arg = tdxsim_guest_rdmsr(guest, 0x4b564d01);
}

static void on_fatal_error(void *arg, uint32_t code, const char *message)
{
    struct host *host = arg;

    host->calls = code;
    strncpy(host->message, message, sizeof(host->message) - 1);
}

static void test_msrs(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct host host = {0};
    uint64_t read = 0;

    assert_finishes(w, use_msr, &read, &TDXSIM_RUN_OPS(.arg = &host, .msr = on_access));
    assert_access(&host.accesses[0], true, 0x4b564d00, 8, 0xaabbccdd00000001);
    assert_access(&host.accesses[1], false, 0x4b564d01, 8, 0);
    assert_int_equal(read, 0x1122334455667788);

    assert_int_equal(
        world_run(w, use_msr, &read, &TDXSIM_RUN_OPS(.arg = &host, .fatal_error = on_fatal_error))
            .reason,
        TDXSIM_STOP_GUEST_ERROR);
    assert_contains(host.message, "WRMSR");
}

static enum tdxsim_action on_cpuid(void *arg, uint32_t leaf, uint32_t subleaf,
                                   struct tdxsim_cpuid *result)
{
    (void)arg;
    *result = (struct tdxsim_cpuid){leaf, subleaf, 3, 4};
    return TDXSIM_CONTINUE;
}

static void use_cpuid(struct tdxsim_guest *guest, void *arg)
{
    *(struct tdxsim_cpuid *)arg = tdxsim_guest_cpuid(guest, 0x40000001, 2);
}

static void test_cpuid(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct tdxsim_cpuid value;

    assert_finishes(w, use_cpuid, &value, &TDXSIM_RUN_OPS(.cpuid = on_cpuid));
    assert_memory_equal(&value, ((uint32_t[]){0x40000001, 2, 3, 4}), sizeof(value));
    assert_finishes(w, use_cpuid, &value, NULL);
    assert_memory_equal(&value, (uint32_t[4]){0}, sizeof(value));
}

static enum tdxsim_action on_halt(void *arg, unsigned vcpu, bool interrupts_blocked)
{
    struct host *host = arg;

    host->accesses[host->calls++] = (struct tdxsim_access){vcpu, .value = interrupts_blocked};
    return TDXSIM_CONTINUE;
}

static void halt_both_ways(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_guest_hlt(guest);
    tdxsim_guest_sti(guest);
    tdxsim_guest_hlt(guest);
}

static void test_hlt_says_whether_interrupts_are_blocked(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct host host = {0};

    assert_finishes(w, halt_both_ways, NULL, &TDXSIM_RUN_OPS(.arg = &host, .halt = on_halt));
    assert_int_equal(host.calls, 2);
    assert_true(host.accesses[0].value);
    assert_false(host.accesses[1].value);
}

static void test_hlt_goes_on_only_for_an_interrupt_that_the_guest_can_take(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct tdxsim_regs blocked = {.r11 = TDXSIM_GHCI_HLT, .r12 = 1};

    assert_ok(w->sim, tdxsim_td_interrupt(w->td, 0, 0x40));
    assert_int_equal(world_run(w, make_hypercall, &blocked, NULL).reason, TDXSIM_STOP_HALTED);
    assert_int_equal(hypercall(w, NULL, REGS(.r11 = TDXSIM_GHCI_HLT)).r10, TDXSIM_GHCI_SUCCESS);
}

static enum tdxsim_action on_convert(void *arg, uint64_t gpa, uint64_t size, bool to_shared)
{
    return on_access(arg, &(struct tdxsim_access){0, size, gpa, 0, to_shared});
}

static void convert_there_and_back(struct tdxsim_guest *guest, void *arg)
{
    const uint64_t gpa = ABSENT_GPA + 2 * MIB - PAGE_BYTES;
    const uint64_t shared = gpa | tdxsim_ghci_shared_bit(guest);
    uint64_t *read = arg;

    tdxsim_guest_write(guest, gpa, "private", 8);
    assert_int_equal(tdxsim_ghci_map_gpa(guest, shared, 3 * PAGE_BYTES), TDXSIM_GHCI_SUCCESS);
    tdxsim_guest_read(guest, shared, &read[0], 8);
    tdxsim_guest_write(guest, shared, "shared!", 8);
    assert_int_equal(tdxsim_ghci_map_gpa(guest, gpa, 3 * PAGE_BYTES), TDXSIM_GHCI_SUCCESS);
    assert_int_equal(tdxsim_ghci_accept(guest, gpa, 3 * PAGE_BYTES), TDXSIM_TDX_SUCCESS);
    tdxsim_guest_read(guest, gpa, &read[1], 8);
}

static void test_map_gpa_is_retried_in_pieces_and_carries_no_data_over(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct host host = {0};
    uint64_t read[2] = {1, 1};

    assert_finishes(w, convert_there_and_back, read,
                    &TDXSIM_RUN_OPS(.arg = &host, .convert = on_convert));
    assert_int_equal(read[0] | read[1], 0);
    assert_int_equal(host.calls, 4);
    for (unsigned i = 0; i < 4; i += 2) {
        assert_access(&host.accesses[i], i == 0, ABSENT_GPA + 2 * MIB - PAGE_BYTES, PAGE_BYTES, 0);
        assert_access(&host.accesses[i + 1], i == 0, ABSENT_GPA + 2 * MIB, 2 * PAGE_BYTES, 0);
    }
    assert_result(w->sim, tdxsim_td_translate(w->td, BIT(47) | (ABSENT_GPA + 2 * MIB), read),
                  TDXSIM_E_ARGUMENT);
}

static void test_bad_operands_reach_no_callback(void **state)
{
    static const uint64_t calls[][5] = {
        {TDXSIM_GHCI_IO, 3, 0, 0x80, INVALID},
        {TDXSIM_GHCI_IO, 8, 0, 0x80, INVALID},
        {TDXSIM_GHCI_IO, 1, 2, 0x80, INVALID},
        {TDXSIM_GHCI_IO, 1, 0, 0x10000, INVALID},
        {TDXSIM_GHCI_MMIO, 0, 0, SHARED_GPA, INVALID},
        {TDXSIM_GHCI_MMIO, 4, 0, ABSENT_GPA, INVALID},
        {TDXSIM_GHCI_MMIO, 4, 0, BIT(48) - 2, INVALID},
        {TDXSIM_GHCI_RDMSR, BIT(32), 0, 0, INVALID},
        {TDXSIM_GHCI_MAP_GPA, SHARED_GPA + 1, PAGE_BYTES, 0, TDXSIM_GHCI_ALIGN_ERROR},
        {TDXSIM_GHCI_MAP_GPA, SHARED_GPA, 0, 0, INVALID},
        {TDXSIM_GHCI_MAP_GPA, BIT(47) - PAGE_BYTES, 2 * PAGE_BYTES, 0, INVALID},
        {TDXSIM_GHCI_MAP_GPA, SHARED_GPA, ~UINT64_C(0xfff), 0, INVALID},
        {TDXSIM_GHCI_GET_INFO, 2, 0, 0, INVALID},
        {TDXSIM_GHCI_SETUP_EVENT_NOTIFY, 31, 0, 0, INVALID},
        {TDXSIM_GHCI_SETUP_EVENT_NOTIFY, 256, 0, 0, INVALID},
    };
    struct world *w = stage(state, NULL, NULL);
    struct host host = {0};
    const struct tdxsim_run_ops ops =
        TDXSIM_RUN_OPS(.arg = &host, .port = on_access, .mmio = on_access, .msr = on_access,
                       .convert = on_convert);

    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        const uint64_t *call = calls[i];

        assert_int_equal(
            hypercall(w, &ops, REGS(.r11 = call[0], .r12 = call[1], .r13 = call[2], .r14 = call[3]))
                .r10,
            call[4]);
    }
    assert_int_equal(host.calls, 0);
}

static void test_get_info_and_event_notification(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct tdxsim_regs info = hypercall(w, NULL, REGS(.r11 = TDXSIM_GHCI_GET_INFO, .r12 = 1));

    assert_int_equal(info.r10, TDXSIM_GHCI_SUCCESS);
    assert_true(info.r11 & BIT(1));
    assert_int_equal(hypercall(w, NULL, REGS(.r11 = TDXSIM_GHCI_SETUP_EVENT_NOTIFY, .r12 = 32)).r10,
                     TDXSIM_GHCI_SUCCESS);
}

static enum tdxsim_action on_hypercall(void *arg, unsigned vcpu, struct tdxsim_regs *regs)
{
    (void)arg;
    regs->r10 += regs->r11 + vcpu;
    return TDXSIM_CONTINUE;
}

static void test_a_vendors_hypercall(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    assert_int_equal(
        hypercall(w, &TDXSIM_RUN_OPS(.hypercall = on_hypercall), REGS(.r10 = 5, .r11 = 12)).r10,
        17);
    assert_true(hypercall(w, NULL, REGS(.r10 = 5, .r11 = 12)).r10 & BIT(63));
}

static void give_up(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_ghci_fatal_error(guest, 42, arg);
}

static void test_a_fatal_error_carries_64_characters(void **state)
{
    static char text[] = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ+-dropped";
    struct world *w = stage(state, NULL, NULL);
    struct host host = {0};

    assert_int_equal(
        world_run(w, give_up, text, &TDXSIM_RUN_OPS(.arg = &host, .fatal_error = on_fatal_error))
            .reason,
        TDXSIM_STOP_GUEST_ERROR);
    assert_int_equal(host.calls, 42);
    assert_memory_equal(host.message, text, 64);
}

static void test_a_callback_can_stop_the_loop_or_refuse(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    struct host host = {.action = TDXSIM_STOP};
    const struct tdxsim_run_ops ops = TDXSIM_RUN_OPS(.arg = &host, .port = on_access);
    struct tdxsim_regs regs = {.r11 = TDXSIM_GHCI_IO, .r12 = 1};

    assert_int_equal(world_run(w, make_hypercall, &regs, &ops).reason, TDXSIM_STOP_REQUESTED);
    assert_ok(w->sim, tdxsim_td_run(w->td, 0, 2, NULL, NULL));
    assert_int_equal(regs.r11, 0x88);

    host.action = TDXSIM_REFUSE;
    assert_int_equal(hypercall(w, &ops, REGS(.r11 = TDXSIM_GHCI_IO, .r12 = 1)).r10, INVALID);
}

static void test_max_exits(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    uint32_t read[3];
    struct tdxsim_stop stop = world_run(w, use_ports, read, &TDXSIM_RUN_OPS(.max_exits = 2));

    assert_int_equal(stop.reason, TDXSIM_STOP_MAX_EXITS);
    assert_int_equal(stop.exits, 2);
    assert_int_equal(stop.regs.r14, 0xcfc);
}

static void accept_large_then_small(struct tdxsim_guest *guest, void *arg)
{
    uint64_t *mappings = arg;

    assert_int_equal(tdxsim_ghci_accept(guest, ABSENT_GPA, 2 * MIB + PAGE_BYTES), 0);
    for (unsigned i = 0; i < 2; i++) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDG_MEM_PAGE_ATTR_RD,
                                   .rcx = ABSENT_GPA + i * 2 * MIB};

        tdxsim_guest_tdcall(guest, &regs);
        mappings[i] = regs.rcx;
    }
}

static void test_private_pages_come_on_demand_in_the_size_that_is_accepted(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    uint64_t mappings[2];

    assert_ok(w->sim, tdxsim_td_map(w->td, ABSENT_GPA + 2 * MIB, 2 * MIB));
    assert_finishes(w, accept_large_then_small, mappings, NULL);
    assert_int_equal(mappings[0], ABSENT_GPA | 1);
    assert_int_equal(mappings[1], ABSENT_GPA + 2 * MIB);
}

static void touch_absent_page(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_guest_write(guest, ABSENT_GPA, "x", 1);
}

static void test_a_guest_that_never_accepts_makes_no_progress(void **state)
{
    struct world *w =
        stage(state, NULL, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_SEPT_VE_DISABLE));
    struct tdxsim_stop stop = world_run(w, touch_absent_page, NULL, NULL);

    assert_int_equal(stop.reason, TDXSIM_STOP_NO_PROGRESS);
    assert_int_equal(stop.regs.r8, ABSENT_GPA);
}

static void test_an_intercepted_exception_stops_the_loop(void **state)
{
    struct world *w = stage(state, NULL, DEBUG_TD);

    host_vp_wr(w, TDXSIM_MD_VP_VMCS_EXCEPTION_BITMAP, BIT(VECTOR_VE), BIT(VECTOR_VE));

    struct tdxsim_stop stop = world_run(w, halt_both_ways, NULL, &TDXSIM_RUN_OPS(.max_exits = 9));

    assert_int_equal(stop.reason, TDXSIM_STOP_STATUS);
    assert_int_equal(stop.regs.r9, EXCEPTION(VECTOR_VE));
}

static void interrupt_own_lp(struct tdxsim_guest *guest, void *arg)
{
    static const uint8_t vectors[] = {0xe0, 0xe0, 0x30};

    (void)arg;
    for (size_t i = 0; i < sizeof(vectors); i++) {
        tdxsim_send_ipi(tdxsim_guest_platform(guest), 0, TDXSIM_IPI_FIXED, vectors[i]);
        tdxsim_guest_pause(guest);
    }
    tdxsim_send_ipi(tdxsim_guest_platform(guest), 0, TDXSIM_IPI_NMI, 0);
    tdxsim_guest_pause(guest);
}

static enum tdxsim_action on_interrupt(void *arg, unsigned vcpu, uint8_t vector)
{
    return on_access(arg, &(struct tdxsim_access){vcpu, .value = vector});
}

static void test_each_host_interrupt_is_reported_and_ended(void **state)
{
    static const uint8_t expected[] = {0xe0, 0xe0, 0x30, VECTOR_NMI};
    struct world *w = stage(state, NULL, NULL);
    struct host host = {0};

    assert_finishes(w, interrupt_own_lp, NULL,
                    &TDXSIM_RUN_OPS(.arg = &host, .interrupt = on_interrupt));
    assert_int_equal(host.calls, sizeof(expected));
    for (size_t i = 0; i < sizeof(expected); i++)
        assert_int_equal(host.accesses[i].value, expected[i]);
}

#define ROUNDS 200U

static void count_interrupt(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    (void)frame;
    tdxsim_guest_wrmsr(guest, TDXSIM_MSR_EOI, 0);
    ++*(_Atomic unsigned *)arg;
}

static void await_interrupts(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_sti(guest);
    while (*(_Atomic unsigned *)arg < ROUNDS) {
        tdxsim_guest_pause(guest);
        sched_yield();
    }
}

static void *run_on_lp_1(void *td)
{
    return tdxsim_td_run(td, 0, 1, NULL, NULL) == TDXSIM_OK ? td : NULL;
}

static void test_no_interrupt_from_another_thread_is_lost(void **state)
{
    struct world *w = stage(state, NULL, NULL);
    _Atomic unsigned taken = 0;
    pthread_t thread;
    void *ran;

    /* The short slice keeps the VCPU going in and out, which is when a notification can go astray.
     */
    assert_ok(w->sim, tdxsim_guest_attach(w->sim, w->tdvpr,
                                          &TDXSIM_PROGRAM(.main = await_interrupts, .time_slice = 3,
                                                          .on_interrupt = count_interrupt,
                                                          .arg = (void *)&taken)));
    assert_int_equal(pthread_create(&thread, NULL, run_on_lp_1, w->td), 0);
    for (unsigned sent = 0; sent < ROUNDS; sent++) {
        assert_ok(w->sim, tdxsim_td_interrupt(w->td, 0, 0x40));
        while (taken == sent)
            sched_yield();
    }
    pthread_join(thread, &ran);
    assert_non_null(ran);
    assert_int_equal(taken, ROUNDS);
}

static void test_misuse(void **state)
{
    struct world *w = stage(state, NULL, NULL);

    assert_int_equal(tdxsim_td_run(NULL, 0, 0, NULL, NULL), TDXSIM_E_ARGUMENT);
    assert_result(w->sim, tdxsim_td_run(w->td, 1, 0, NULL, NULL), TDXSIM_E_ARGUMENT);
    assert_result(w->sim, tdxsim_td_run(w->td, 0, 4, NULL, NULL), TDXSIM_E_ARGUMENT);
    assert_result(w->sim, tdxsim_td_run(w->td, 0, 0, NULL, NULL), TDXSIM_E_STATE);
    assert_contains(tdxsim_last_error(w->sim), "no guest function");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_ports),
        TEST(test_shared_addresses_are_mmio_with_a_callback),
        TEST(test_shared_addresses_get_memory_without_one),
        TEST(test_msrs),
        TEST(test_cpuid),
        TEST(test_hlt_says_whether_interrupts_are_blocked),
        TEST(test_hlt_goes_on_only_for_an_interrupt_that_the_guest_can_take),
        TEST(test_map_gpa_is_retried_in_pieces_and_carries_no_data_over),
        TEST(test_bad_operands_reach_no_callback),
        TEST(test_get_info_and_event_notification),
        TEST(test_a_vendors_hypercall),
        TEST(test_a_fatal_error_carries_64_characters),
        TEST(test_a_callback_can_stop_the_loop_or_refuse),
        TEST(test_max_exits),
        TEST(test_private_pages_come_on_demand_in_the_size_that_is_accepted),
        TEST(test_a_guest_that_never_accepts_makes_no_progress),
        TEST(test_an_intercepted_exception_stops_the_loop),
        TEST(test_each_host_interrupt_is_reported_and_ended),
        TEST(test_no_interrupt_from_another_thread_is_lost),
        TEST(test_misuse),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
