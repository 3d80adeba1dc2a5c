/* TDG.MR.REPORT and TDG.MR.VERIFYREPORT, with the CPU's part that no trace has. */
#include <string.h>

#include <openssl/sha.h>
#include <tdxsim/abi/report.h>

#include "guest/stage.h"

#define REPORT_GPA PAGE(0)
#define DATA_GPA   PAGE(1)

static const uint8_t nonce[TDXSIM_REPORTDATA_SIZE] = "a verifier's nonce";

static struct tdxsim_tdreport take_report(struct world *w)
{
    struct tdxsim_tdreport report = {0};

    STEP(w, OK, WRITE, .address = DATA_GPA, .count = sizeof(nonce), .from = nonce);
    guest_call(w, REGS(.rax = TDXSIM_TDG_MR_REPORT, .rcx = REPORT_GPA, .rdx = DATA_GPA));
    STEP(w, OK, READ, .address = REPORT_GPA, .count = sizeof(report), .into = &report);
    return report;
}

static uint64_t verify(struct world *w, const struct tdxsim_reportmac *head)
{
    STEP(w, OK, WRITE, .address = PAGE(2), .count = sizeof(*head), .from = head);
    return TDCALL(w->sim, 0, .rax = TDXSIM_TDG_MR_VERIFYREPORT, .rcx = PAGE(2)).rax;
}

static void assert_hashes_to(const void *data, size_t size, const uint8_t *expected)
{
    uint8_t digest[SHA384_DIGEST_LENGTH];

    SHA384(data, size, digest);
    assert_memory_equal(digest, expected, sizeof(digest));
}

static void test_the_signed_part_binds_the_td_the_module_and_the_data(void **state)
{
    struct world *w = stage_guest(state, DEBUG_TD);
    struct tdxsim_tdreport report = take_report(w);
    uint8_t mrtd[TDXSIM_MEASUREMENT_SIZE];

    assert_int_equal(report.reportmac.type, TDXSIM_REPORT_TYPE_TDX);
    assert_memory_equal(report.reportmac.reportdata, nonce, sizeof(nonce));
    assert_hashes_to(&report.tdinfo, sizeof(report.tdinfo), report.reportmac.tee_info_hash);
    assert_hashes_to(&report.tee_tcb_info, sizeof(report.tee_tcb_info),
                     report.reportmac.tee_tcb_info_hash);
    assert_ok(w->sim, tdxsim_td_mrtd(w->td, mrtd));
    assert_memory_equal(report.tdinfo.mrtd, mrtd, sizeof(mrtd));
    assert_int_equal(report.tdinfo.attributes, TDXSIM_ATTR_DEBUG);
}

static void test_tee_tcb_info_names_the_module(void **state)
{
    static const uint8_t zeros[TDXSIM_MEASUREMENT_SIZE];
    struct tdxsim_tee_tcb_info tcb = take_report(stage_guest(state, NULL)).tee_tcb_info;

    assert_memory_equal(tcb.valid, "\xff\x01\x03\0\0\0\0", sizeof(tcb.valid));
    assert_int_equal(tcb.tee_tcb_svn[1], 1); /* The major version of TDX 1.5 */
    assert_memory_equal(tcb.tee_tcb_svn2, tcb.tee_tcb_svn, sizeof(tcb.tee_tcb_svn));
    assert_memory_not_equal(tcb.mrseam, zeros, sizeof(zeros));
    assert_memory_equal(tcb.mrsignerseam, zeros, sizeof(zeros));
}

static void test_an_extended_rtmr_shows_in_the_next_report(void **state)
{
    struct world *w = stage_guest(state, NULL);
    uint8_t old_and_new[2 * TDXSIM_MEASUREMENT_SIZE] = {0};

    take_report(w);
    guest_call(w, REGS(.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = DATA_GPA, .rdx = 2));
    memcpy(old_and_new + TDXSIM_MEASUREMENT_SIZE, nonce, TDXSIM_MEASUREMENT_SIZE);

    struct tdxsim_tdreport report = take_report(w);

    assert_hashes_to(old_and_new, sizeof(old_and_new), report.tdinfo.rtmr[2]);
    assert_hashes_to(&report.tdinfo, sizeof(report.tdinfo), report.reportmac.tee_info_hash);
}

static void test_a_change_to_any_byte_fails_verification(void **state)
{
    struct world *w = stage_guest(state, NULL);
    const struct tdxsim_reportmac head = take_report(w).reportmac;

    assert_status(w->sim, verify(w, &head), TDXSIM_TDX_SUCCESS);
    for (size_t i = 0; i < sizeof(head); i++) {
        struct tdxsim_reportmac changed = head;
        bool in_svn = i - offsetof(struct tdxsim_reportmac, cpusvn) < sizeof(head.cpusvn);

        ((uint8_t *)&changed)[i] ^= 0x80;
        assert_status(w->sim, verify(w, &changed),
                      in_svn ? TDXSIM_TDX_INVALID_CPUSVN : TDXSIM_TDX_INVALID_REPORTMACSTRUCT);
    }
}

static void test_another_td_verifies_a_report_but_another_platform_does_not(void **state)
{
    struct world *w = stage_guest(state, DEBUG_TD);
    const struct tdxsim_reportmac head = take_report(w).reportmac;

    world_leave(w, 0);
    assert_ok(w->sim, tdxsim_td_create(w->vmm, NULL, &w->td));
    assert_ok(w->sim, tdxsim_td_add(w->td, PAGE(2), NULL, PAGE_BYTES, false));
    assert_ok(w->sim, tdxsim_td_finalize(w->td));
    world_enter(w, 0, 0);
    assert_status(w->sim, verify(w, &head), TDXSIM_TDX_SUCCESS);

    w = stage(state, &TDXSIM_CONFIG(.seed = 1), DEBUG_TD);
    world_enter(w, 0, 0);
    assert_status(w->sim, verify(w, &head), TDXSIM_TDX_INVALID_REPORTMACSTRUCT);
}

static void test_a_report_to_a_shared_page_faults_it_in(void **state)
{
    struct world *w = stage_guest(state, NULL);
    const struct tdxsim_tdreport expected = take_report(w);
    struct tdxsim_regs regs = {.rax = TDXSIM_TDG_MR_REPORT, .rcx = SHARED_GPA, .rdx = DATA_GPA};
    struct tdxsim_tdreport seen;

    assert_int_equal(STEP_WITH(w, EXITED, &regs, TDCALL).r8, SHARED_GPA);
    assert_ok(w->sim, tdxsim_td_map(w->td, SHARED_GPA, PAGE_BYTES));
    regs = RESUME(w);
    guest_call(w, &regs);
    assert_ok(w->sim, tdxsim_td_read_shared(w->td, SHARED_GPA, &seen, sizeof(seen)));
    assert_memory_equal(&seen, &expected, sizeof(seen));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_the_signed_part_binds_the_td_the_module_and_the_data),
        TEST(test_tee_tcb_info_names_the_module),
        TEST(test_an_extended_rtmr_shows_in_the_next_report),
        TEST(test_a_change_to_any_byte_fails_verification),
        TEST(test_another_td_verifies_a_report_but_another_platform_does_not),
        TEST(test_a_report_to_a_shared_page_faults_it_in),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
