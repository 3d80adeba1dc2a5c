/* A session as a whole: who may run, aborts, and calls that are interrupted. */
#include <tdxsim/abi/sys.h>
#include <tdxsim/fault.h>

#include "mig/rig.h"

#define OK      TDXSIM_TDX_SUCCESS
#define ABORTED FATAL(OK)

static uint64_t call_on_td(struct side *side, uint64_t leaf)
{
    return SEAMCALL(side->host.sim, 0, .rax = leaf, .rcx = side->td.tdr).rax;
}

static uint64_t restore(struct rig *rig, unsigned first, unsigned count)
{
    return run_list(&rig->from, TDXSIM_TDH_EXPORT_RESTORE,
                    list_pages(&rig->own, TDXSIM_GPA_OP_MIGRATE, first, count));
}

static void migrate_cold(struct rig *rig)
{
    rig_start(rig);
    rig_pause(rig);
    rig_send(rig, 0, rig->pages);
    rig_finish(rig);
}

/* ---- What arrives ---- */

static void registers_and_measurements_arrive(void **state)
{
    struct rig *rig = RIG(state, .vcpus = 2);
    const uint64_t fields[] = {TDXSIM_MD_TD_MRTD, TDXSIM_MD_TD_SERVTD_HASH, TDXSIM_MD_TD_TD_UUID};
    struct tdxsim_regs rtmr = {.rax = TDXSIM_TDG_VM_RD, .rdx = TDXSIM_MD_TD_RTMR};
    struct tdxsim_regs regs;
    uint64_t xmm[2];

    guest_call(&rig->from.td, REGS(.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = GPA(0)));
    const uint64_t extended = guest_call(&rig->from.td, REGS(.rax = rtmr.rax, .rdx = rtmr.rdx)).r8;
    for (unsigned vcpu = 0; vcpu < 2; vcpu++) {
        guest_enter(&rig->from.td, vcpu, 0, &regs);
        regs.r15 = 0x1500 + vcpu;
        assert_ok(rig->from.host.sim,
                  tdxsim_set_xmm(rig->from.host.sim, 0, 7, (const uint64_t[]){0x700 + vcpu, 1}));
        guest_leave(&rig->from.td, 0, regs);
    }
    migrate_cold(rig);

    for (unsigned vcpu = 0; vcpu < 2; vcpu++) {
        guest_enter(&rig->to.td, vcpu, 0, &regs);
        assert_ok(rig->to.host.sim, tdxsim_get_xmm(rig->to.host.sim, 0, 7, xmm));
        assert_int_equal(regs.r15, 0x1500 + vcpu);
        assert_int_equal(xmm[0], 0x700 + vcpu);
        guest_leave(&rig->to.td, 0, regs);
    }
    for (size_t i = 0; i < sizeof(fields) / sizeof(*fields); i++)
        assert_int_equal(raw_td_field(&rig->to.td, fields[i]),
                         raw_td_field(&rig->from.td, fields[i]));
    assert_int_not_equal(extended, 0);
    assert_int_equal(guest_call(&rig->to.td, &rtmr).r8, extended);
    assert_int_equal(raw_td_field(&rig->to.td, TDXSIM_MD_TD_IMPORT_COUNT), 1);
}

static void the_cipher_leaves_the_hosts_vector_registers_zero(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct tdxsim *sim = rig->from.host.sim;
    uint64_t xmm[2] = {1, 2};

    rig_start(rig);
    assert_ok(sim, tdxsim_set_xmm(sim, 0, 9, xmm));
    assert_from(rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, 0, &rig->own), OK);
    assert_ok(sim, tdxsim_get_xmm(sim, 0, 9, xmm));
    assert_int_equal(xmm[0] | xmm[1], 0);
}

/* ---- Never two copies ---- */

static void the_right_to_run_passes_from_source_to_destination(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    assert_true(raw_td_runs(&rig->from.td));
    assert_from(
        rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, TDXSIM_MIG_IN_ORDER_DONE, &rig->own),
        TDXSIM_TDX_OP_STATE_INCORRECT | TDXSIM_OP_STATE_LIVE_EXPORT);
    rig_pause(rig);
    rig_send_state(rig);
    assert_false(raw_td_runs(&rig->from.td) || raw_td_runs(&rig->to.td));
    assert_to(rig, call_on_td(&rig->to, TDXSIM_TDH_IMPORT_COMMIT),
              TDXSIM_TDX_OP_STATE_INCORRECT | TDXSIM_OP_STATE_STATE_IMPORT);

    rig_send_start_token(rig);
    assert_false(raw_td_runs(&rig->from.td) || raw_td_runs(&rig->to.td));
    rig_commit(rig);
    assert_true(raw_td_runs(&rig->to.td));
    assert_from(rig, call_on_td(&rig->from, TDXSIM_TDH_EXPORT_ABORT),
                TDXSIM_TDX_OPERAND_INVALID | TDXSIM_OPERAND_R8);
    assert_to(rig, make_token(&rig->to, TDXSIM_TDH_IMPORT_ABORT, 0, &rig->own),
              TDXSIM_TDX_OP_STATE_INCORRECT | TDXSIM_OP_STATE_LIVE_IMPORT);
    assert_false(raw_td_runs(&rig->from.td));
}

static void a_td_cannot_be_paused_under_a_running_vcpu(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct tdxsim_regs regs;

    rig_start(rig);
    MUST(&rig->from.host, .rax = TDXSIM_TDH_VP_FLUSH, .rcx = rig->from.td.tdvpr[0]);
    guest_enter(&rig->from.td, 0, 1, &regs);
    assert_from(rig, call_on_td(&rig->from, TDXSIM_TDH_EXPORT_PAUSE),
                TDXSIM_TDX_OPERAND_BUSY | TDXSIM_OPERAND_RCX);
    guest_leave(&rig->from.td, 1, regs);
    rig_pause(rig);
}

/* ---- Aborts ---- */

static void the_source_aborts_alone_before_the_start_token(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_block(rig, 0, 4);
    rig_send(rig, 0, 3);
    rig_unblock(rig, 1);
    rig_pause(rig);
    rig_send_state(rig);
    assert_from(rig, call_on_td(&rig->from, TDXSIM_TDH_EXPORT_ABORT), OK);
    assert_false(guest_fill(&rig->from.td, 0, 1));
    assert_false(raw_td_runs(&rig->to.td));

    rig_new_destination(rig);
    assert_from(rig,
                side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, rig->from.td.tdr,
                                  &rig->own),
                TDXSIM_TDX_PREVIOUS_EXPORT_CLEANUP_INCOMPLETE);

    /* A page that was only blocked is for TDH.EXPORT.UNBLOCKW to release. */
    assert_from(rig, restore(rig, 0, 4), OK | 1);
    assert_entry(rig->own.entries[3], NOP, SEPT_ENTRY_STATE_INCORRECT);
    rig_unblock(rig, 3);
    for (unsigned page = 0; page < 4; page++)
        assert_page_state(&rig->from, page, MAPPED);
    assert_true(guest_fill(&rig->from.td, 0, 0xaa));

    migrate_cold(rig);
    assert_int_equal(guest_byte(&rig->to.td, 0), 0xaa);
    assert_pages_intact(&rig->to, 1, 3);
}

static void after_the_start_token_only_the_destination_can_free_the_source(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *token = &rig->bundles[0];

    rig_start(rig);
    rig_pause(rig);
    rig_send(rig, 0, 4);
    rig_switch_over(rig);
    assert_from(rig, take_token(&rig->from, TDXSIM_TDH_EXPORT_ABORT, &rig->own),
                TDXSIM_TDX_INVALID_MBMD);

    assert_to(rig, make_token(&rig->to, TDXSIM_TDH_IMPORT_ABORT, 0, token), ABORTED);
    assert_to(rig, call_on_td(&rig->to, TDXSIM_TDH_IMPORT_END),
              TDXSIM_TDX_OP_STATE_INCORRECT | TDXSIM_OP_STATE_FAILED_IMPORT);
    token->mbmd.mac[0] ^= 1;
    assert_from(rig, take_token(&rig->from, TDXSIM_TDH_EXPORT_ABORT, token),
                TDXSIM_TDX_INCORRECT_MBMD_MAC);
    assert_false(raw_td_runs(&rig->from.td));

    token->mbmd.mac[0] ^= 1;
    assert_from(rig, take_token(&rig->from, TDXSIM_TDH_EXPORT_ABORT, token), OK);
    assert_from(rig, restore(rig, 0, 4), OK);
    assert_pages_intact(&rig->from, 0, 4);
    assert_false(raw_td_runs(&rig->to.td));
}

static void an_abort_token_is_good_for_one_session(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *token = &rig->bundles[0];

    rig_start(rig);
    rig_switch_over(rig);
    assert_to(rig, make_token(&rig->to, TDXSIM_TDH_IMPORT_ABORT, 0, token), ABORTED);
    assert_from(rig, take_token(&rig->from, TDXSIM_TDH_EXPORT_ABORT, token), OK);
    assert_from(rig,
                side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, rig->from.td.tdr,
                                  &rig->own),
                TDXSIM_TDX_MIGRATION_DECRYPTION_KEY_NOT_SET);

    rig_new_destination(rig);
    migrate_cold(rig);
    assert_from(rig, take_token(&rig->from, TDXSIM_TDH_EXPORT_ABORT, token),
                TDXSIM_TDX_INCORRECT_MBMD_MAC);
    assert_false(raw_td_runs(&rig->from.td));
}

static void a_failed_import_can_still_make_the_token(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *token = &rig->bundles[1];

    rig_start(rig);
    rig_switch_over(rig);
    rig_export(rig, 0, 0, 1)->pages[0][0] ^= 1;
    assert_to(rig, side_import_mem(&rig->to, &rig->bundles[0]),
              FATAL(TDXSIM_TDX_INVALID_PAGE_MAC) | TDXSIM_OPERAND_GPA_LIST_ENTRY);
    assert_to(rig, make_token(&rig->to, TDXSIM_TDH_IMPORT_ABORT, 0, token), ABORTED);
    assert_from(rig, take_token(&rig->from, TDXSIM_TDH_EXPORT_ABORT, token), OK);
    assert_pages_intact(&rig->from, 0, 4);
}

/* ---- Interruption ---- */

static void interrupt_next_call(const struct side *side)
{
    assert_ok(side->host.sim,
              tdxsim_inject(side->host.sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_PENDING_INTERRUPT)));
}

/* Makes a call that is interrupted, and gives the registers that resume it. */
static struct tdxsim_regs call_halfway(const struct side *side, struct tdxsim_regs in)
{
    struct tdxsim_regs out = in;

    interrupt_next_call(side);
    assert_ok(side->host.sim, tdxsim_seamcall(side->host.sim, 0, &out));
    assert_status(side->host.sim, out.rax, TDXSIM_TDX_INTERRUPTED_RESUMABLE);
    in.rcx = out.rcx;
    in.r10 |= TDXSIM_MIG_RESUME;
    return in;
}

static uint64_t call(struct side *side, struct tdxsim_regs regs)
{
    return side_call(side, 0, &regs);
}

static void every_call_survives_every_interruption(void **state)
{
    struct rig *rig = RIG(state, .pages = MAX_ENTRIES, .vcpus = 2, .l2_vms = 1);

    rig->from.interrupted = rig->to.interrupted = true;
    rig_start(rig);
    rig_block(rig, 0, MAX_ENTRIES);
    rig_send(rig, 0, MAX_ENTRIES);
    rig_finish(rig);
    assert_true(rig->from.lanes[0].resumptions > 2 * MAX_ENTRIES);
    assert_int_equal(rig->from.lanes[0].resumptions,
                     rig->to.lanes[0].resumptions + MAX_ENTRIES - 1);
    assert_pages_intact(&rig->to, 0, MAX_ENTRIES);
}

static void a_resumption_has_one_chance_to_repeat_its_operands(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_pause(rig);
    offer_pages(&rig->to, 0, 4);

    const struct tdxsim_regs resume =
        call_halfway(&rig->to, import_mem_call(&rig->to, 0, rig_export(rig, 0, 0, 4)));
    struct tdxsim_regs skipping = resume;
    assert_int_equal(TDXSIM_GPA_LIST_NEXT(resume.rcx), 1);
    skipping.rcx += TDXSIM_GPA_LIST_FROM(1);
    assert_to(rig, call(&rig->to, skipping), TDXSIM_TDX_INVALID_RESUMPTION);
    assert_to(rig, call(&rig->to, resume), TDXSIM_TDX_INVALID_RESUMPTION);

    /* The bundle never came to its end, so it counts as lost. */
    assert_from(rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, 0, &rig->own), OK);
    assert_to(rig, take_token(&rig->to, TDXSIM_TDH_IMPORT_TRACK, &rig->own),
              FATAL(TDXSIM_TDX_INVALID_MBMD));
}

static void a_snapshot_holds_a_state_import_that_is_half_done(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct tdxsim *sim = rig->to.host.sim;
    struct tdxsim_snapshot *halfway;

    assert_from(rig,
                side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, rig->from.td.tdr,
                                  &rig->own),
                OK);

    const struct tdxsim_regs resume =
        call_halfway(&rig->to, import_state_call(&rig->to, TDXSIM_TDH_IMPORT_STATE_IMMUTABLE,
                                                 rig->to.td.tdr, &rig->own));
    struct tdxsim_regs other = resume;
    other.r9 += PAGE;
    assert_ok(sim, tdxsim_snapshot_take(sim, &halfway));
    assert_to(rig, call(&rig->to, other), FATAL(TDXSIM_TDX_INVALID_RESUMPTION));
    for (unsigned round = 0; round < 2; round++) {
        assert_ok(sim, tdxsim_snapshot_restore(sim, halfway));
        assert_to(rig, call(&rig->to, resume), OK);
        assert_op_state(&rig->to, MEMORY_IMPORT);
    }
}

static void memory_resumes_on_any_lp_and_state_only_on_its_own(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct tdxsim *sim = rig->to.host.sim;

    rig_start(rig);
    rig_pause(rig);
    offer_pages(&rig->to, 0, 4);

    struct tdxsim_regs resume =
        call_halfway(&rig->to, import_mem_call(&rig->to, 0, rig_export(rig, 0, 0, 4)));
    assert_ok(sim, tdxsim_seamcall(sim, 1, &resume));
    assert_to(rig, resume.rax, OK);

    sim = rig->from.host.sim;
    MUST(&rig->from.host, .rax = TDXSIM_TDH_EXPORT_ABORT, .rcx = rig->from.td.tdr);
    assert_from(rig, restore(rig, 0, 4), OK);
    rig_new_destination(rig);
    resume =
        call_halfway(&rig->from, export_state_call(&rig->from, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE,
                                                   rig->from.td.tdr));
    assert_result(sim, tdxsim_seamcall(sim, 1, &resume), TDXSIM_SHUTDOWN);
}

static uint64_t shut_down_carefully(struct side *side)
{
    const uint64_t version =
        MUST(&side->host, .rax = TDXSIM_TDH_SYS_RD, .rdx = TDXSIM_MD_SYS_MODULE_HV).r8;

    return call(side,
                (struct tdxsim_regs){.rax = TDXSIM_TDH_SYS_SHUTDOWN,
                                     .rcx = version | TDXSIM_SYS_SHUTDOWN_AVOID_COMPAT_SENSITIVE});
}

static void interrupted_state_holds_up_a_careful_module_update(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_pause(rig);
    call_halfway(&rig->from,
                 export_state_call(&rig->from, TDXSIM_TDH_EXPORT_STATE_VP, rig->from.td.tdvpr[0]));
    assert_from(rig, TDXSIM_STATUS_CODE(shut_down_carefully(&rig->from)),
                TDXSIM_TDX_UPDATE_COMPATIBILITY_SENSITIVE);
    assert_from(rig, call_on_td(&rig->from, TDXSIM_TDH_EXPORT_ABORT), OK);
    assert_from(rig, shut_down_carefully(&rig->from), OK);
}

static void a_start_without_entropy_can_be_repeated(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct tdxsim *sim = rig->from.host.sim;

    assert_ok(sim, tdxsim_inject(sim, &TDXSIM_FAULT(.kind = TDXSIM_FAULT_NO_ENTROPY)));
    assert_from(rig,
                side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, rig->from.td.tdr,
                                  &rig->own),
                TDXSIM_TDX_RND_NO_ENTROPY);
    migrate_cold(rig);
    assert_pages_intact(&rig->to, 0, 4);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(registers_and_measurements_arrive),
        RIG_TEST(the_cipher_leaves_the_hosts_vector_registers_zero),
        RIG_TEST(the_right_to_run_passes_from_source_to_destination),
        RIG_TEST(a_td_cannot_be_paused_under_a_running_vcpu),
        RIG_TEST(the_source_aborts_alone_before_the_start_token),
        RIG_TEST(after_the_start_token_only_the_destination_can_free_the_source),
        RIG_TEST(an_abort_token_is_good_for_one_session),
        RIG_TEST(a_failed_import_can_still_make_the_token),
        RIG_TEST(every_call_survives_every_interruption),
        RIG_TEST(a_resumption_has_one_chance_to_repeat_its_operands),
        RIG_TEST(a_snapshot_holds_a_state_import_that_is_half_done),
        RIG_TEST(memory_resumes_on_any_lp_and_state_only_on_its_own),
        RIG_TEST(interrupted_state_holds_up_a_careful_module_update),
        RIG_TEST(a_start_without_entropy_can_be_repeated),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
