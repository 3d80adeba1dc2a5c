/* The checker on running guests: stale translations, lack of progress, and exposed registers. */
#include <pthread.h>

#include "check/scene.h"

#define PAGE           UINT64_C(0x1000)
#define SHARED_GPA     (UINT64_C(1) << 47 | 0x5000)
#define SHARED_EPTP    0x203cU
#define ENTRY_ADDRESS  UINT64_C(0x000ffffffffff000)
#define ENTRY_NOT_HERE (UINT64_C(1) << 63)

struct sharing {
    struct world world;
    uint64_t entry; /* The address of the page's entry in the shared EPT. */
    uint64_t page;
};

static enum tdxsim_result guest_load(struct world *w, uint64_t gpa)
{
    uint64_t word;

    return tdxsim_step(
        w->sim, 1, &TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = gpa, .count = 8, .into = &word),
        REGS(0));
}

/* VCPU 0 is on LP 1, and has a shared page in its TLB. */
static struct sharing share(void)
{
    struct sharing s = {scene_create(NULL, NULL)};
    struct world *w = &s.world;
    uint64_t table =
        SEAMCALL(w->sim, 1, .rax = TDXSIM_TDH_VP_RD, .rcx = w->tdvpr, .rdx = SHARED_EPTP).r8;

    assert_ok(w->sim, tdxsim_td_map(w->td, SHARED_GPA, PAGE));
    for (unsigned shift = 39; shift >= 12; shift -= 9) {
        s.entry = (table & ENTRY_ADDRESS) + (SHARED_GPA >> shift & 511) * sizeof(table);
        assert_ok(w->sim, tdxsim_read(w->sim, 0, s.entry, &table, sizeof(table)));
    }
    s.page = table & ENTRY_ADDRESS;
    world_enter(w, 0, 1);
    assert_ok(w->sim, guest_load(w, SHARED_GPA));
    return s;
}

static void *zap_entry(void *arg)
{
    struct sharing *s = arg;

    tdxsim_write(s->world.sim, 0, s->entry, &(uint64_t){ENTRY_NOT_HERE}, sizeof(uint64_t));
    return NULL;
}

static void an_unmap_without_a_shootdown_is_found_when_the_guest_uses_it(void **state)
{
    struct sharing s = share();
    struct world *w = &s.world;

    (void)state;
    zap_entry(&s);
    expect_nothing(w);
    assert_ok(w->sim, guest_load(w, SHARED_GPA + 8));

    const struct tdxsim_finding *finding =
        sole_finding(w, TDXSIM_CHECK_STALE_TRANSLATION, "shared GPA 0x800000005008");
    assert_int_equal(finding->address, s.page + 8);
    assert_blames(finding->related, "zap_entry");
    world_destroy(w);
}

static void a_shootdown_may_take_its_time_until_the_page_is_reused(void **state)
{
    struct sharing s = share();
    struct world *w = &s.world;

    (void)state;
    zap_entry(&s);
    SUCCEED(w, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr);
    assert_ok(w->sim, guest_load(w, SHARED_GPA));
    expect_nothing(w);
    assert_ok(w->sim, tdxsim_fill(w->sim, 0, s.page, 1, PAGE));
    assert_ok(w->sim, guest_load(w, SHARED_GPA));
    expect_finding(w, TDXSIM_CHECK_STALE_TRANSLATION, "has reused the page");

    world_leave(w, 1);
    world_enter(w, 0, 1);
    assert_result(w->sim, guest_load(w, SHARED_GPA), TDXSIM_EXITED);
    scene_finish(w);
}

static void another_thread_is_given_time_to_start_its_shootdown(void **state)
{
    struct sharing s = share();
    struct world *w = &s.world;
    pthread_t thread;

    (void)state;
    assert_int_equal(pthread_create(&thread, NULL, zap_entry, &s), 0);
    pthread_join(thread, NULL);
    assert_ok(w->sim, guest_load(w, SHARED_GPA));
    expect_nothing(w);
    SUCCEED(w, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = SCENE_GPA, .rdx = w->tdr, .r8 = s.page);
    assert_ok(w->sim, guest_load(w, SHARED_GPA));
    expect_finding(w, TDXSIM_CHECK_STALE_TRANSLATION, "given away by TDH.MEM.PAGE.AUG");
    world_destroy(w);
}

static void touch_pages(struct tdxsim_guest *guest, void *count)
{
    for (uint64_t i = 0; i < *(unsigned *)count; i++)
        tdxsim_guest_write(guest, SCENE_GPA + (i << 30), &i, sizeof(i));
}

static void enter_in_vain(struct world *w, unsigned times)
{
    while (times--)
        assert_ok(w->sim,
                  tdxsim_seamcall(w->sim, 0, REGS(.rax = TDXSIM_TDH_VP_ENTER, .rcx = w->tdvpr)));
}

static void a_host_that_never_maps_the_page_is_found_once(void **state)
{
    struct world w = scene_create(NULL, NULL);
    unsigned count = 20;

    (void)state;
    assert_ok(w.sim, tdxsim_guest_attach(w.sim, w.tdvpr,
                                         &TDXSIM_PROGRAM(.main = touch_pages, .arg = &count,
                                                         .on_ve = tdxsim_ghci_on_ve)));
    enter_in_vain(&w, 7);
    expect_nothing(&w);
    enter_in_vain(&w, 20);

    const struct tdxsim_finding *finding = sole_finding(&w, TDXSIM_CHECK_NO_PROGRESS, "8 times");
    assert_int_equal(finding->address, SCENE_GPA);
    assert_blames(finding->offender, "enter_in_vain");
    assert_blames(finding->related, "touch_pages");
    tdxsim_check_forget(w.sim);

    assert_ok(w.sim, tdxsim_td_run(w.td, 0, 0, NULL, NULL));
    assert_true(tdxsim_guest_finished(w.sim, w.tdvpr, 0));
    scene_finish(&w);
}

static void faults_that_are_served_never_add_up(void **state)
{
    struct world w = scene_create(NULL, NULL);

    (void)state;
    assert_ok(w.sim, tdxsim_check_start(w.sim, &TDXSIM_CHECKER(.max_faults = 2)));
    for (unsigned round = 0; round < 4; round++) {
        world_enter(&w, 0, 1);
        assert_result(w.sim, guest_load(&w, SHARED_GPA), TDXSIM_EXITED);
        assert_ok(w.sim, tdxsim_td_map(w.td, SHARED_GPA, PAGE));
        world_enter(&w, 0, 1);
        assert_ok(w.sim, guest_load(&w, SHARED_GPA));
        world_leave(&w, 1);
        assert_ok(w.sim, tdxsim_td_unmap(w.td, SHARED_GPA, PAGE));
    }
    scene_finish(&w);
}

static void call_carelessly(struct tdxsim_guest *guest, void *arg)
{
    struct tdxsim_exposure *exposures = arg;

    tdxsim_ghci_call(guest, REGS(.rbx = 1, .r11 = TDXSIM_GHCI_IO, .r12 = 1, .r13 = 1, .r15 = 0x41));
    tdxsim_guest_exposure(guest, &exposures[0]);
    tdxsim_guest_tdcall(guest, REGS(.rcx = TDXSIM_GHCI_MASK | 4, .rdx = 5, .r10 = 77, .r15 = 6));

    tdxsim_set_xmm(tdxsim_guest_platform(guest), tdxsim_guest_lp(guest), 2, (uint64_t[]){8, 9});
    tdxsim_guest_tdcall(guest, REGS(.rcx = TDXSIM_GHCI_MASK | TDXSIM_VMCALL_XMM(2),
                                    .r11 = TDXSIM_GHCI_IO, .r12 = 1, .r15 = 0x5ec2e7));
    tdxsim_guest_exposure(guest, &exposures[1]);
}

static void a_guest_lists_what_it_exposed_and_needless_data_is_found(void **state)
{
    struct world w = scene_create(NULL, NULL);
    struct tdxsim_exposure exposures[] = {TDXSIM_EXPOSURE_INIT, TDXSIM_EXPOSURE_INIT};

    (void)state;
    assert_int_equal(world_run(&w, call_carelessly, exposures, NULL).reason, TDXSIM_STOP_FINISHED);
    assert_int_equal(exposures[0].mask, TDXSIM_GHCI_MASK);
    assert_int_equal(exposures[0].regs.r15, 0x41);
    assert_int_equal(exposures[0].regs.rbx, 0);
    assert_int_equal(exposures[0].needless, 0);
    assert_int_equal(exposures[1].calls, 3);
    assert_int_equal(exposures[1].ever, TDXSIM_GHCI_MASK | 4 | TDXSIM_VMCALL_XMM(2));
    assert_int_equal(exposures[1].needless, TDXSIM_VMCALL_GPR(15) | TDXSIM_VMCALL_XMM(2));
    assert_int_equal(exposures[1].xmm[2][1], 9);
    assert_blames(sole_finding(&w, TDXSIM_CHECK_EXPOSED_REGISTER, "R15 = 0x5ec2e7, XMM2")->offender,
                  "call_carelessly");
    assert_result(w.sim, tdxsim_check_exposure(w.sim, w.tdr, exposures), TDXSIM_E_ARGUMENT);
    tdxsim_check_forget(w.sim);
    scene_finish(&w);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_unmap_without_a_shootdown_is_found_when_the_guest_uses_it),
        cmocka_unit_test(a_shootdown_may_take_its_time_until_the_page_is_reused),
        cmocka_unit_test(another_thread_is_given_time_to_start_its_shootdown),
        cmocka_unit_test(a_host_that_never_maps_the_page_is_found_once),
        cmocka_unit_test(faults_that_are_served_never_add_up),
        cmocka_unit_test(a_guest_lists_what_it_exposed_and_needless_data_is_found),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
