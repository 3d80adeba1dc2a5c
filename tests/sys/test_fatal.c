/* Fatal-error diagnostics: each format of FATAL_INFO, and the signals. */
#include "cpu/msr.h"
#include "platform.h"
#include "sim/platform.h"
#include "vmm/td.h"

#define INFO_HPA SPARE_RAM

#define EXIT_RESERVED_BIT (1U << 20)

static struct world *start(void **state, uint64_t fatal_config)
{
    struct world *w = *state;

    power_on(w, NULL);
    assert_works(w, HOST(w, SYS_INIT | VERSION(1), .r8 = fatal_config));
    add_td(w, NULL);
    return w;
}

/*
 * Changes the Secure EPT entry of WORLD_GPA at `level` under the TD's own key, as only a bug in the
 * module could. Without EPT_READ it is misconfigured. Returns the new value.
 */
static uint64_t corrupt_entry(struct world *w, unsigned level, uint64_t clear, uint64_t set)
{
    struct mktme_port *port = &w->sim->machine->lps[HOST_LP].port;
    unsigned above = level + 1;
    uint64_t table = mirror_find(&w->td->private_ept, WORLD_GPA, &above)->hpa;
    uint64_t hpa = vmm_with_keyid(w->vmm, table, w->td->keyid) +
                   WORLD_GPA / level_bytes(level) % MIRROR_SLOTS * sizeof(uint64_t);
    uint64_t entry = 0;

    assert_int_equal(mktme_read(port, hpa, &entry, sizeof(entry)), MKTME_OK);
    entry = (entry & ~clear) | set;
    assert_int_equal(mktme_write(port, hpa, &entry, sizeof(entry)), MKTME_OK);
    return entry;
}

static struct tdxsim_fatal_info read_record(struct world *w)
{
    struct tdxsim_fatal_info info;

    assert_ok(w->sim, tdxsim_read(w->sim, LAST_LP, INFO_HPA, &info, sizeof(info)));
    return info;
}

/* Checks that `result` was the end of SEAM, and returns the record that `lp` left. */
static struct tdxsim_fatal_info last_words(struct world *w, enum tdxsim_result result, unsigned lp,
                                           enum tdxsim_fatal_format format, uint64_t error_id)
{
    struct tdxsim_lp_info failed = {.size = sizeof(failed)};

    assert_result(w->sim, result, TDXSIM_SHUTDOWN);
    assert_true(*tdxsim_why(w->sim));
    assert_result(w->sim, tdxsim_seamcall(w->sim, LAST_LP, REGS(.rax = TDXSIM_TDH_SYS_RD)),
                  TDXSIM_VMFAIL_INVALID);

    struct tdxsim_fatal_info info = read_record(w);
    assert_ok(w->sim, tdxsim_lp_info(w->sim, lp, &failed));
    assert_int_equal(info.state, TDXSIM_FATAL_STATE_MODULE);
    assert_int_equal(info.x2apic_id, failed.x2apic_id);
    assert_int_equal(info.format, format);
    assert_int_equal(info.error_id, error_id);
    return info;
}

static uint64_t td_as_recorded(const struct world *w)
{
    return w->tdr << 12 & EPT_ADDRESS;
}

static enum tdxsim_result force_exit(struct world *w, uint32_t reason)
{
    world_enter(w, 0, 0);
    return tdxsim_step(w->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT, .exit.reason = reason),
                       REGS(0));
}

static enum tdxsim_result touch_poisoned_tdr(struct world *w)
{
    for (uint64_t at = 0; at < SIZE_4K; at += TDXSIM_LINE_SIZE)
        assert_ok(w->sim, tdxsim_poison(w->sim, w->tdr + at));
    return tdxsim_seamcall(w->sim, HOST_LP, REGS(.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr));
}

static enum tdxsim_result block_page(struct world *w)
{
    return tdxsim_seamcall(
        w->sim, HOST_LP, REGS(.rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = WORLD_GPA, .rdx = w->tdr));
}

static void an_impossible_exit_flag_leaves_the_basic_record(void **state)
{
    struct world *w = start(state, INFO_HPA);
    struct tdxsim_fatal_info info =
        last_words(w, force_exit(w, EXIT_EXTERNAL_INTERRUPT | EXIT_RESERVED_BIT), 0,
                   TDXSIM_FATAL_FORMAT_BASIC, 94);

    assert_int_equal(info.extended.raw[0], 0);
}

static void a_misconfigured_entry_that_the_guest_meets_names_the_td(void **state)
{
    struct world *w = start(state, INFO_HPA);
    uint8_t byte = 0;
    struct tdxsim_insn load =
        TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = WORLD_GPA, .count = 1, .into = &byte);

    corrupt_entry(w, 0, EPT_READ, 0);
    world_enter(w, 0, 0);

    struct tdxsim_fatal_info info =
        last_words(w, tdxsim_step(w->sim, 0, &load, REGS(0)), 0, TDXSIM_FATAL_FORMAT_TD, 106);
    assert_int_equal(info.extended.td, td_as_recorded(w));
}

static void one_that_a_host_leaf_meets_names_the_td_and_the_entry(void **state)
{
    struct world *w = start(state, INFO_HPA);
    uint64_t entry = corrupt_entry(w, 1, EPT_READ, 0);

    /* The module names the TD that the LP ran last. */
    world_enter(w, 0, HOST_LP);
    world_leave(w, HOST_LP);

    struct tdxsim_fatal_info info =
        last_words(w, block_page(w), HOST_LP, TDXSIM_FATAL_FORMAT_SEPT_TD, 18);

    assert_int_equal(info.extended.sept.root, td_as_recorded(w));
    assert_int_equal(info.extended.sept.gpa_and_level, WORLD_GPA | 1);
    assert_int_equal(info.extended.sept.entry, entry);
}

static void one_under_a_guests_buffer_names_the_eptp_and_the_entry(void **state)
{
    struct world *w = start(state, INFO_HPA);
    uint64_t entry = corrupt_entry(w, 0, EPT_READ, 0);
    uint64_t eptp = 0;

    assert_ok(w->sim, tdxsim_td_read_field(w->td, TDXSIM_MD_TD_EPTP, &eptp, 1));
    world_enter(w, 0, 0);

    struct tdxsim_regs extend = {.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = WORLD_GPA};
    struct tdxsim_fatal_info info =
        last_words(w, tdxsim_tdcall(w->sim, 0, &extend), 0, TDXSIM_FATAL_FORMAT_SEPT_EPTP, 17);
    assert_int_equal(info.extended.sept.root, eptp);
    assert_int_equal(info.extended.sept.gpa_and_level, WORLD_GPA);
    assert_int_equal(info.extended.sept.entry, entry);
}

static void a_mapped_page_outside_the_tdmrs_is_named(void **state)
{
    struct world *w = start(state, INFO_HPA);
    const uint64_t nowhere = vmm_with_keyid(w->vmm, 64 * SIZE_1G, w->td->keyid);

    corrupt_entry(w, 0, EPT_ADDRESS, nowhere);

    struct tdxsim_fatal_info info =
        last_words(w, block_page(w), HOST_LP, TDXSIM_FATAL_FORMAT_PAGE, 109);
    assert_int_equal(info.extended.page.hpa, nowhere);
    assert_int_equal(info.extended.page.level, 0);
}

static void an_exception_in_the_module_is_named(void **state)
{
    struct world *w = start(state, INFO_HPA);

    world_enter(w, 0, 0);
    assert_ok(w->sim,
              tdxsim_step(w->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_WRMSR), REGS(.rcx = MSR_FMASK)));
    world_leave(w, 0);

    /* The CPU breaks: WRMSR of the value that a TD exit leaves in this MSR now gives #GP. */
    w->sim->machine->msr_reserved[msr_slot_index(MSR_FMASK)] = UINT64_MAX;

    struct tdxsim_fatal_info info =
        last_words(w, force_exit(w, EXIT_EXTERNAL_INTERRUPT), 0, TDXSIM_FATAL_FORMAT_EXCEPTION, 0);
    assert_int_equal(info.extended.vector, VECTOR_GP);
}

static void a_machine_check_leaves_no_record(void **state)
{
    struct world *w = start(state, INFO_HPA);

    assert_result(w->sim, touch_poisoned_tdr(w), TDXSIM_SHUTDOWN);
    assert_int_equal(read_record(w).state, TDXSIM_FATAL_STATE_EMPTY);
}

static void an_exit_that_the_vmcs_rules_out_is_named(void **state)
{
    struct world *w = start(state, INFO_HPA);
    struct tdxsim_fatal_info info =
        last_words(w, force_exit(w, EXIT_PML_FULL), 0, TDXSIM_FATAL_FORMAT_VM_EXIT, 95);

    assert_int_equal(info.extended.vm_exit.td_and_vm, td_as_recorded(w));
    assert_int_equal(info.extended.vm_exit.reason, EXIT_PML_FULL);
}

static void check_signal(void **state, uint64_t signal, int expected)
{
    struct world *w = start(state, TDXSIM_FATAL_NO_INFO | signal);

    assert_result(w->sim, force_exit(w, EXIT_PML_FULL), TDXSIM_SHUTDOWN);
    for (unsigned lp = 1; lp <= LAST_LP; lp++) {
        int vector = 0;

        assert_ok(w->sim, tdxsim_take_interrupt(w->sim, lp, &vector));
        assert_int_equal(vector, expected);
    }
}

static void the_other_lps_get_the_interrupt_that_was_asked_for(void **state)
{
    check_signal(state, TDXSIM_FATAL_INTERRUPT(0x77), 0x77);
}

static void or_an_nmi(void **state)
{
    check_signal(state, TDXSIM_FATAL_NMI, 2);
}

static void or_nothing(void **state)
{
    check_signal(state, 0, -1);
}

static void a_bad_configuration_is_refused(void **state)
{
    const uint64_t bad[] = {INFO_HPA + 8, INFO_HPA | UINT64_C(1) << 52,
                            INFO_HPA | UINT64_C(1) << 51, INFO_HPA | TDXSIM_FATAL_INTERRUPT(15)};
    struct world *w = *state;

    power_on(w, NULL);
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_gives(w, HOST(w, SYS_INIT | VERSION(1), .r8 = bad[i]),
                     TDXSIM_TDX_OPERAND_INVALID | TDXSIM_OPERAND_R8);
}

static void an_update_forgets_the_configuration(void **state)
{
    struct world *w = start(state, INFO_HPA);

    assert_ok(w->sim, update_to(w, NULL, NULL));
    assert_result(w->sim, force_exit(w, EXIT_PML_FULL), TDXSIM_SHUTDOWN);
    assert_int_equal(read_record(w).state, TDXSIM_FATAL_STATE_EMPTY);
}

static void unless_it_is_given_again(void **state)
{
    struct world *w = start(state, TDXSIM_FATAL_NO_INFO);

    assert_ok(w->sim, tdxsim_fill(w->sim, 0, INFO_HPA, 0xff, TDXSIM_LINE_SIZE));
    assert_ok(w->sim, update_to(w, NULL, &TDXSIM_UPDATE_CONFIG(.fatal_config = INFO_HPA)));
    assert_int_equal(read_record(w).state, TDXSIM_FATAL_STATE_EMPTY);
    last_words(w, force_exit(w, EXIT_PML_FULL), 0, TDXSIM_FATAL_FORMAT_VM_EXIT, 95);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(an_impossible_exit_flag_leaves_the_basic_record),
        TEST(a_misconfigured_entry_that_the_guest_meets_names_the_td),
        TEST(one_that_a_host_leaf_meets_names_the_td_and_the_entry),
        TEST(one_under_a_guests_buffer_names_the_eptp_and_the_entry),
        TEST(a_mapped_page_outside_the_tdmrs_is_named),
        TEST(an_exception_in_the_module_is_named),
        TEST(a_machine_check_leaves_no_record),
        TEST(an_exit_that_the_vmcs_rules_out_is_named),
        TEST(the_other_lps_get_the_interrupt_that_was_asked_for),
        TEST(or_an_nmi),
        TEST(or_nothing),
        TEST(a_bad_configuration_is_refused),
        TEST(an_update_forgets_the_configuration),
        TEST(unless_it_is_given_again),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
