/* The host's instructions: CPUID, MSRs, the APIC, memory under KeyIDs, PCONFIG and VMX. */
#include "cpu/board.h"
#include "mktme/mktme.h"

#define AES_XTS_128 BIT(8) /* In KEYID_CTRL */

static struct tdxsim_cpuid cpuid(struct tdxsim *sim, unsigned lp, uint32_t leaf, uint32_t subleaf)
{
    struct tdxsim_cpuid value = {0};

    assert_ok(sim, tdxsim_cpuid(sim, lp, leaf, subleaf, &value));
    return value;
}

static void test_cpuid_follows_the_lp_and_its_registers(void **state)
{
    struct tdxsim *sim = board(state, NULL);

    assert_int_equal(cpuid(sim, 3, 1, 0).ebx >> 24, 129);
    assert_int_equal(cpuid(sim, 3, 0x1f, 1).edx, 129);
    assert_int_equal(cpuid(sim, 0, 0xb, 7).ecx, 7);
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_XCR0, 0xe7));
    assert_int_equal(cpuid(sim, 0, 0xd, 0).ebx, 0xa80);
    assert_result(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_XCR0, 0x27), TDXSIM_GP);
    assert_ok(sim, tdxsim_wrmsr(sim, 0, MSR_MISC_ENABLE, MISC_ENABLE_LIMIT_CPUID));
    assert_int_equal(cpuid(sim, 0, 0, 0).eax, 2);
    assert_int_equal(cpuid(sim, 1, 0, 0).eax, 0x20);
}

static void test_msrs_refuse_what_hardware_does(void **state)
{
    static const uint64_t writes[][2] = {
        {MSR_SEAMRR_BASE, 0},
        {MSR_MKTME_KEYID_PARTITIONING, 0},
        {MSR_LSTAR, BIT(62)},
        {MSR_PAT, 2},
        {MSR_EFER, EFER_NXE},
        {MSR_XSS, XCR0_AVX},
        {MSR_APIC_BASE, APIC_BASE_ENABLE},
        {MSR_WBINVDP, 0},
        {MSR_FIXED_CTR0 + 7, 0},
        {MSR_X2APIC(APIC_ID), 0},
        {0x40000000, 0},
    };
    static const uint32_t reads[] = {MSR_PRED_CMD, MSR_INTR_PENDING, MSR_FIXED_CTR0 + 4,
                                     MSR_X2APIC(APIC_EOI), 0x40000000};
    struct tdxsim *sim = board(state, NULL);
    uint64_t value;

    for (size_t i = 0; i < COUNT_OF(writes); i++)
        assert_result(sim, tdxsim_wrmsr(sim, 0, writes[i][0], writes[i][1]), TDXSIM_GP);
    for (size_t i = 0; i < COUNT_OF(reads); i++)
        assert_result(sim, tdxsim_rdmsr(sim, 0, reads[i], &value), TDXSIM_GP);

    assert_ok(sim, tdxsim_wrmsr(sim, 0, MSR_LSTAR, 0x1000));
    assert_int_equal(board_msr(sim, 0, MSR_LSTAR), 0x1000);
    assert_int_equal(board_msr(sim, 1, MSR_LSTAR), 0);
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_CPL, 3));
    assert_result(sim, tdxsim_rdmsr(sim, 0, MSR_LSTAR, &value), TDXSIM_GP);
}

static int take(struct tdxsim *sim, unsigned lp)
{
    int vector = 0;

    assert_ok(sim, tdxsim_take_interrupt(sim, lp, &vector));
    return vector;
}

static void test_each_way_to_address_an_ipi(void **state)
{
    /* LP 1 sends. The x2APIC IDs are 0, 1, 128 and 129. */
    static const struct {
        uint64_t destination, shorthand, mode, lps;
    } cases[] = {
        {128, ICR_TO_DESTINATION, 0, 0x4},
        {77, ICR_TO_DESTINATION, 0, 0},
        {UINT32_MAX, ICR_TO_DESTINATION, 0, 0xf},
        {8 << 16 | 3, ICR_TO_DESTINATION, ICR_LOGICAL, 0xc},
        {0, ICR_TO_SELF, 0, 0x2},
        {0, ICR_TO_ALL, 0, 0xf},
        {0, ICR_TO_OTHERS, 0, 0xd},
    };
    struct tdxsim *sim = board(state, NULL);

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t icr = field_set(0x40 | cases[i].mode, ICR_SHORTHAND, cases[i].shorthand);

        assert_ok(sim, tdxsim_wrmsr(sim, 1, MSR_X2APIC(APIC_ICR),
                                    field_set(icr, ICR_DESTINATION, cases[i].destination)));
        for (unsigned lp = 0; lp < 4; lp++)
            assert_int_equal(take(sim, lp), cases[i].lps & BIT(lp) ? 0x40 : -1);
    }
}

static void test_events_come_by_priority_and_wait_while_masked(void **state)
{
    struct tdxsim *sim = board(state, NULL);

    assert_ok(sim, tdxsim_send_ipi(sim, 0, TDXSIM_IPI_FIXED, 0x31));
    assert_ok(sim, tdxsim_send_ipi(sim, 0, TDXSIM_IPI_FIXED, 0xa0));
    assert_ok(sim, tdxsim_send_ipi(sim, 0, TDXSIM_IPI_NMI, 0));
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_INTERRUPT_FLAG, 0));
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_CR8, 3));
    assert_int_equal(take(sim, 0), VECTOR_NMI);
    assert_int_equal(take(sim, 0), -1);
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_INTERRUPT_FLAG, 1));
    assert_int_equal(take(sim, 0), 0xa0);
    assert_int_equal(take(sim, 0), -1);
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_CR8, 2));
    assert_int_equal(take(sim, 0), 0x31);
}

static void test_a_private_keyid_faults_and_movdir64b_wants_whole_lines(void **state)
{
    const uint64_t private = WITH_KEYID(FIRST_PRIVATE_KEYID, RAM);
    struct tdxsim *sim = board(state, NULL);
    uint8_t line[LINE_BYTES] = {1};

    assert_result(sim, tdxsim_read(sim, 0, private, line, 1), TDXSIM_PF);
    assert_result(sim, tdxsim_write(sim, 0, private, line, 1), TDXSIM_PF);
    assert_result(sim, tdxsim_movdir64b(sim, 0, private, line), TDXSIM_PF);
    assert_result(sim, tdxsim_fill(sim, 0, RAM, 0, UINT64_MAX), TDXSIM_PF);
    assert_result(sim, tdxsim_movdir64b(sim, 0, RAM + 8, line), TDXSIM_GP);
    assert_ok(sim, tdxsim_movdir64b(sim, 0, RAM, line));
    assert_int_equal(board_load(sim, 2, RAM), 1);
}

static uint64_t pconfig(struct tdxsim *sim, unsigned lp, uint16_t keyid, uint32_t control)
{
    static const uint8_t keys[2][32] = {"data key", "tweak key"};
    uint64_t status = UINT64_MAX;

    assert_ok(sim, tdxsim_pconfig(sim, lp, keyid, control, keys[0], keys[1], &status));
    return status;
}

/* Until it is programmed, a KeyID has the key of KeyID 0. */
static bool has_own_key(struct tdxsim *sim, uint64_t pa)
{
    board_store(sim, 0, WITH_KEYID(1, pa), 42);
    assert_int_equal(board_load(sim, 2, WITH_KEYID(1, pa)), 42);
    return board_load(sim, 0, pa) != 42;
}

static void test_pconfig_programs_one_package(void **state)
{
    const uint64_t second_package = 5 * GIB;
    struct tdxsim *sim = board(state, NULL);

    assert_int_equal(pconfig(sim, 0, 1, AES_XTS_128 | MKTME_SET_KEY_DIRECT), 0);
    assert_true(has_own_key(sim, RAM));
    assert_false(has_own_key(sim, second_package));
    assert_int_equal(pconfig(sim, 2, 1, AES_XTS_128 | MKTME_SET_KEY_RANDOM), 0);
    assert_true(has_own_key(sim, second_package));
}

static void test_pconfig_refuses(void **state)
{
    static const uint8_t key[32];
    struct tdxsim *sim = board(state, NULL);
    uint64_t status;

    assert_int_equal(pconfig(sim, 0, FIRST_PRIVATE_KEYID, AES_XTS_128), MKTME_PROG_INVALID_KEYID);
    assert_int_equal(pconfig(sim, 0, 0, AES_XTS_128), MKTME_PROG_INVALID_KEYID);
    assert_int_equal(pconfig(sim, 0, 1, AES_XTS_128 | 4), MKTME_PROG_INVALID_COMMAND);
    assert_int_equal(pconfig(sim, 0, 1, 0), MKTME_PROG_INVALID_ALGORITHM);
    assert_result(sim, tdxsim_pconfig(sim, 0, 1, BIT(24), key, key, &status), TDXSIM_GP);
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_CPL, 3));
    assert_result(sim, tdxsim_pconfig(sim, 0, 1, AES_XTS_128, key, key, &status), TDXSIM_UD);
}

static uint64_t vmx_region(struct tdxsim *sim, unsigned page)
{
    uint64_t hpa = RAM + page * PAGE_BYTES;

    board_store(sim, 0, hpa, board_msr(sim, 0, MSR_VMX_BASIC) & VMX_BASIC_REVISION);
    return hpa;
}

static uint64_t vmread(struct tdxsim *sim, uint64_t field)
{
    uint64_t value = 0;

    assert_ok(sim, tdxsim_vmread(sim, 0, field, &value));
    return value;
}

#define assert_vmfail(sim, call, error)                                                            \
    (assert_result(sim, call, TDXSIM_VMFAIL_VALID),                                                \
     assert_int_equal(vmread(sim, VMCS_INSN_ERROR), VMX_ERROR_##error))

static void test_vmxon_and_vmxoff(void **state)
{
    struct tdxsim *sim = board(state, &TDXSIM_CONFIG(.flags = TDXSIM_VMX_OFF));
    uint64_t region = vmx_region(sim, 0);

    assert_result(sim, tdxsim_vmptrld(sim, 0, region), TDXSIM_UD);
    assert_result(sim, tdxsim_vmxon(sim, 0, region + 8), TDXSIM_VMFAIL_INVALID);
    assert_result(sim, tdxsim_vmxon(sim, 0, region + PAGE_BYTES), TDXSIM_VMFAIL_INVALID);
    assert_contains(tdxsim_why(sim), "revision");
    assert_ok(sim, tdxsim_vmxon(sim, 0, region));
    assert_result(sim, tdxsim_vmxon(sim, 0, region), TDXSIM_VMFAIL_INVALID);

    assert_ok(sim, tdxsim_vmptrld(sim, 0, vmx_region(sim, 1)));
    assert_vmfail(sim, tdxsim_vmxon(sim, 0, region), VMXON_IN_ROOT);
    assert_vmfail(sim, tdxsim_vmptrld(sim, 0, region), VMPTRLD_VMXON);
    assert_vmfail(sim, tdxsim_vmclear(sim, 0, region), VMCLEAR_VMXON);
    assert_result(sim, tdxsim_vmxoff(sim, 1), TDXSIM_UD);
    assert_ok(sim, tdxsim_vmxoff(sim, 0));
    assert_result(sim, tdxsim_invept(sim, 0, INVEPT_ALL_CONTEXTS, 0), TDXSIM_UD);
}

static void test_each_vmcs_keeps_its_fields_at_their_widths(void **state)
{
    struct tdxsim *sim = board(state, NULL);
    uint64_t first = vmx_region(sim, 0);
    uint64_t current;

    assert_result(sim, tdxsim_vmwrite(sim, 0, VMCS_VPID, 1), TDXSIM_VMFAIL_INVALID);
    assert_ok(sim, tdxsim_vmptrld(sim, 0, first));
    assert_ok(sim, tdxsim_vmwrite(sim, 0, VMCS_VPID, 0x12345));
    assert_ok(sim, tdxsim_vmwrite(sim, 0, VMCS_TSC_OFFSET, UINT64_MAX));
    assert_ok(sim, tdxsim_vmwrite(sim, 0, VMCS_TSC_OFFSET | VMCS_ENCODING_HIGH, 7));
    assert_ok(sim, tdxsim_vmptrld(sim, 0, vmx_region(sim, 1)));
    assert_int_equal(vmread(sim, VMCS_VPID), 0);

    /* A SEAMCALL has a VMCS of its own, and leaves the host's current. */
    assert_ok(sim, tdxsim_vmptrld(sim, 0, first));
    SEAMCALL(sim, 0, .rax = TDXSIM_TDH_SYS_INIT);
    assert_int_equal(vmread(sim, VMCS_VPID), 0x2345);
    assert_int_equal(vmread(sim, VMCS_TSC_OFFSET), 0x7ffffffff);

    assert_ok(sim, tdxsim_vmclear(sim, 0, first));
    assert_ok(sim, tdxsim_vmptrst(sim, 0, &current));
    assert_int_equal(current, UINT64_MAX);
}

static void test_vmx_instructions_fail_with_their_error_numbers(void **state)
{
    struct tdxsim *sim = board(state, NULL);
    uint64_t value;

    assert_ok(sim, tdxsim_vmptrld(sim, 0, vmx_region(sim, 0)));
    assert_vmfail(sim, tdxsim_vmread(sim, 0, 0x7ffe, &value), NO_SUCH_FIELD);
    assert_vmfail(sim, tdxsim_vmptrld(sim, 0, RAM + 1), VMPTRLD_ADDRESS);
    assert_vmfail(sim, tdxsim_vmwrite(sim, 0, VMCS_VPID | VMCS_ENCODING_HIGH, 0), NO_SUCH_FIELD);
    assert_vmfail(sim, tdxsim_vmptrld(sim, 0, WITH_KEYID(FIRST_PRIVATE_KEYID, RAM)),
                  VMPTRLD_ADDRESS);
    assert_vmfail(sim, tdxsim_vmptrld(sim, 0, RAM + PAGE_BYTES), VMPTRLD_REVISION);
    assert_vmfail(sim, tdxsim_vmclear(sim, 0, SEAM_RANGE + PAGE_BYTES), VMCLEAR_ADDRESS);
    assert_vmfail(sim, tdxsim_invept(sim, 0, 3, 0), INVALIDATION_OPERAND);
    assert_vmfail(sim, tdxsim_invept(sim, 0, INVEPT_SINGLE_CONTEXT, RAM), INVALIDATION_OPERAND);
    assert_ok(sim, tdxsim_set_register(sim, 0, TDXSIM_REG_CPL, 3));
    assert_result(sim, tdxsim_vmread(sim, 0, VMCS_VPID, &value), TDXSIM_GP);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_cpuid_follows_the_lp_and_its_registers),
        TEST(test_msrs_refuse_what_hardware_does),
        TEST(test_each_way_to_address_an_ipi),
        TEST(test_events_come_by_priority_and_wait_while_masked),
        TEST(test_a_private_keyid_faults_and_movdir64b_wants_whole_lines),
        TEST(test_pconfig_programs_one_package),
        TEST(test_pconfig_refuses),
        TEST(test_vmxon_and_vmxoff),
        TEST(test_each_vmcs_keeps_its_fields_at_their_widths),
        TEST(test_vmx_instructions_fail_with_their_error_numbers),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
