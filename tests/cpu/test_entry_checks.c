/* Each VM-entry check, by a change or two to the VMCS of a guest that runs in 64-bit mode. */
#include "cpu/guest.h"
#include "cpu/vmx.h"
#include "sim/platform.h"
#include "support/support.h"

#define TEST(test) cmocka_unit_test(test)

#define NOT_CANONICAL BIT(62)

struct change {
    uint32_t field;
    uint64_t set, clear;
};

struct entry_case {
    const char *fault; /* Part of the note, or NULL if the entry is good. */
    struct change changes[3];
};

#define SET(field, bits)                                                                           \
    {                                                                                              \
        VMCS_##field, bits, 0                                                                      \
    }
#define CLEAR(field, bits)                                                                         \
    {                                                                                              \
        VMCS_##field, 0, bits                                                                      \
    }
#define PUT(field, value)                                                                          \
    {                                                                                              \
        VMCS_##field, value, UINT64_MAX                                                            \
    }
#define INJECT(type, vector) PUT(ENTRY_INTR_INFO, INTR_INFO(INTR_TYPE_##type, vector))

static const char *first_fault(const struct lp *lp)
{
    const char *fault = vmx_check_controls(lp);

    if (!fault && (vmcs_get(lp->vmcs, VMCS_ENTRY_INTR_INFO) & INTR_VALID))
        fault = vmx_check_injection(lp);
    if (!fault)
        fault = vmx_check_guest_registers(lp);
    return fault ? fault : vmx_check_guest_position(lp);
}

static void check_cases(const struct entry_case *cases, size_t count)
{
    struct world world = world_create(NULL, NULL);

    world_enter(&world, 0, 0);

    struct lp *lp = machine_lp(world.sim->machine, 0);

    assert_int_equal(guest_attach(lp), TDXSIM_OK);

    const struct vmcs good = *lp->vmcs;

    for (size_t i = 0; i < count; i++) {
        struct vmcs vmcs = good;

        for (size_t k = 0; k < COUNT_OF(cases[i].changes); k++) {
            const struct change *change = &cases[i].changes[k];

            vmcs_change(&vmcs, change->field, change->clear, change->set);
        }
        lp->vmcs = &vmcs;

        const char *fault = first_fault(lp);

        lp->vmcs = NULL;
        assert_contains(fault ? fault : "no fault", cases[i].fault ? cases[i].fault : "no fault");
    }
    lp_finish(lp, TDXSIM_OK);
    world_destroy(&world);
}

static void test_controls(void **state)
{
    static const struct entry_case cases[] = {
        {NULL},
        {"capability MSRs", {SET(PIN_CONTROLS, BIT(31))}},
        {"capability MSRs", {CLEAR(PROC_CONTROLS, BIT(1))}},
        {"capability MSRs", {SET(PROC3_CONTROLS, BIT(40))}},
        {NULL, {PUT(CR3_TARGET_COUNT, 4)}},
        {"CR3 targets", {PUT(CR3_TARGET_COUNT, 5)}},
        {"VPID", {PUT(VPID, 0)}},
        {"TSC multiplier", {PUT(TSC_MULTIPLIER, 0)}},
        {"preemption timer", {SET(EXIT_CONTROLS, EXIT_CTL_SAVE_PREEMPTION_TIMER)}},
        {"SMM", {SET(ENTRY_CONTROLS, ENTRY_CTL_TO_SMM)}},
        {"I/O bitmap", {SET(PROC_CONTROLS, PROC_IO_BITMAPS), PUT(IO_BITMAP_B, 8)}},
        {"MSR bitmap", {SET(MSR_BITMAP, BIT(52))}},
        {"virtual-APIC page", {SET(VIRTUAL_APIC_ADDR, 8)}},
        {"#VE information", {SET(VE_INFO_ADDR, 8)}},
        {"page-modification log", {SET(PROC2_CONTROLS, PROC2_PML), PUT(PML_ADDR, 8)}},
        {"EPTP", {CLEAR(EPTP, EPTP_LEVELS)}},
        {"EPTP", {SET(EPTP, BIT(8))}},
        {"need NMI exiting", {CLEAR(PIN_CONTROLS, PIN_NMI_EXITING)}},
        {"NMI-window",
         {CLEAR(PIN_CONTROLS, PIN_VIRTUAL_NMIS), SET(PROC_CONTROLS, PROC_NMI_WINDOW_EXITING)}},
        {"TPR shadow", {CLEAR(PROC_CONTROLS, PROC_TPR_SHADOW)}},
        {"TPR threshold",
         {CLEAR(PROC2_CONTROLS, PROC2_VIRTUAL_INTR_DELIVERY), PUT(TPR_THRESHOLD, 16)}},
        {"APIC accesses", {SET(PROC2_CONTROLS, PROC2_VIRTUAL_APIC_ACCESSES)}},
        {"external-interrupt exiting", {CLEAR(PIN_CONTROLS, PIN_EXTERNAL_INTR_EXITING)}},
        {"acknowledgement", {CLEAR(EXIT_CONTROLS, EXIT_CTL_ACK_INTERRUPT)}},
        {"descriptor", {SET(POSTED_INTR_DESC_ADDR, 8)}},
    };

    (void)state;
    check_cases(cases, COUNT_OF(cases));
}

static void test_injection(void **state)
{
    static const struct entry_case cases[] = {
        {"bad type", {INJECT(NMI, 3)}},
        {"bad type", {INJECT(EXCEPTION, 32)}},
        {"bad type", {PUT(ENTRY_INTR_INFO, INTR_VALID | 0x100)}},
        {"reserved bit", {INJECT(NMI, 2), SET(ENTRY_INTR_INFO, BIT(20))}},
        {NULL, {INJECT(SOFTWARE, 0x80), PUT(ENTRY_INSN_LENGTH, 2)}},
        {"length", {INJECT(SOFTWARE, 0x80), PUT(ENTRY_INSN_LENGTH, 16)}},
        {"error code", {INJECT(NMI, 2), SET(ENTRY_INTR_INFO, INTR_HAS_ERROR_CODE)}},
        {"16 bits",
         {INJECT(EXCEPTION, VECTOR_GP), SET(ENTRY_INTR_INFO, INTR_HAS_ERROR_CODE),
          PUT(ENTRY_ERROR_CODE, BIT(16))}},
        {NULL, {INJECT(EXTERNAL, 0x20), SET(GUEST_RFLAGS, RFLAGS_IF)}},
        {"interrupts are blocked", {INJECT(EXTERNAL, 0x20)}},
        {"NMIs are blocked", {INJECT(NMI, 2), PUT(GUEST_INTERRUPTIBILITY, BLOCKING_BY_NMI)}},
        {"SIPI", {INJECT(NMI, 2), PUT(GUEST_ACTIVITY, ACTIVITY_WAIT_SIPI)}},
    };

    (void)state;
    check_cases(cases, COUNT_OF(cases));
}

static void test_control_registers_and_msrs(void **state)
{
    static const struct entry_case cases[] = {
        {"CR0 has", {CLEAR(GUEST_CR0, CR0_NE)}},
        {"CR0 has", {CLEAR(GUEST_CR0, CR0_PE)}},
        {"CR4 has", {CLEAR(GUEST_CR4, CR4_VMXE)}},
        {"CR0.WP", {SET(GUEST_CR4, CR4_CET)}},
        {"IA-32e", {CLEAR(GUEST_CR4, CR4_PAE)}},
        {"CR3", {SET(GUEST_CR3, BIT(52))}},
        {"PDPTE", {CLEAR(ENTRY_CONTROLS, ENTRY_CTL_IA32E_GUEST), PUT(GUEST_PDPTE2, 3)}},
        {"IA32_DEBUGCTL", {SET(GUEST_DEBUGCTL, BIT(32))}},
        {"IA32_SYSENTER_EIP", {PUT(GUEST_SYSENTER_EIP, NOT_CANONICAL)}},
        {"IA32_PAT", {PUT(GUEST_PAT, 3)}},
        {"bad IA32_EFER", {SET(GUEST_EFER, BIT(1))}},
        {"LMA", {CLEAR(GUEST_EFER, EFER_LMA)}},
        {"DR7", {SET(GUEST_DR7, BIT(32))}},
        {"SSP is", {SET(ENTRY_CONTROLS, ENTRY_CTL_LOAD_CET), PUT(GUEST_SSP, 2)}},
        {"UINV", {SET(ENTRY_CONTROLS, ENTRY_CTL_LOAD_UINV), PUT(GUEST_UINV, 256)}},
        {"link pointer", {PUT(LINK_POINTER, 0)}},
    };

    (void)state;
    check_cases(cases, COUNT_OF(cases));
}

static void test_segments(void **state)
{
    static const struct entry_case cases[] = {
        {": TR", {SET(GUEST_TR_AR, AR_UNUSABLE)}},
        {": TR", {CLEAR(GUEST_TR_AR, BIT(3))}},
        {": TR", {SET(GUEST_TR_SELECTOR, BIT(2))}},
        {"LDTR", {PUT(GUEST_LDTR_AR, AR_PRESENT | 3)}},
        {"IDTR", {PUT(GUEST_IDTR_LIMIT, BIT(16))}},
        {"GDTR", {PUT(GUEST_GDTR_BASE, NOT_CANONICAL)}},
        {"CS is", {SET(GUEST_CS_AR, AR_DEFAULT_BIG)}},
        {"CS is", {SET(GUEST_CS_AR, AR_DPL)}},
        {"CS is", {CLEAR(GUEST_CS_LIMIT, 1)}},
        {"SS is", {SET(GUEST_SS_AR, BIT(3))}},
        {"DS, ES", {CLEAR(GUEST_DS_AR, AR_PRESENT)}},
        {NULL, {PUT(GUEST_DS_AR, AR_UNUSABLE)}},
        {"DS, ES", {PUT(GUEST_FS_AR, AR_UNUSABLE), PUT(GUEST_FS_BASE, NOT_CANONICAL)}},
        {"RFLAGS.VM", {SET(GUEST_RFLAGS, RFLAGS_VM)}},
    };

    (void)state;
    check_cases(cases, COUNT_OF(cases));
}

static void test_rip_flags_and_blocking(void **state)
{
    static const struct entry_case cases[] = {
        {NULL, {PUT(GUEST_RIP, BIT(56))}},
        {"RIP", {PUT(GUEST_RIP, BIT(57))}},
        {"RIP", {PUT(GUEST_RIP, BIT(32)), CLEAR(GUEST_CS_AR, AR_LONG)}},
        {"RFLAGS has", {PUT(GUEST_RFLAGS, 0)}},
        {"RFLAGS has", {SET(GUEST_RFLAGS, BIT(3))}},
        {"activity", {PUT(GUEST_ACTIVITY, 4)}},
        {"activity",
         {PUT(GUEST_ACTIVITY, ACTIVITY_HLT), PUT(GUEST_INTERRUPTIBILITY, BLOCKING_BY_MOV_SS)}},
        {"interruptibility", {PUT(GUEST_INTERRUPTIBILITY, BLOCKING_BY_STI)}},
        {"interruptibility", {PUT(GUEST_INTERRUPTIBILITY, BLOCKING_BY_SMI)}},
        {"debug exceptions", {PUT(GUEST_PENDING_DEBUG, BIT(4))}},
        {"debug exceptions",
         {PUT(GUEST_INTERRUPTIBILITY, BLOCKING_BY_MOV_SS), SET(GUEST_RFLAGS, RFLAGS_TF)}},
    };

    (void)state;
    check_cases(cases, COUNT_OF(cases));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_controls),
        TEST(test_injection),
        TEST(test_control_registers_and_msrs),
        TEST(test_segments),
        TEST(test_rip_flags_and_blocking),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
