/* The L2 aliases of a partitioned TD in a migration. */
#include "mig/rig.h"

#define OK       TDXSIM_TDX_SUCCESS
#define AT_ENTRY TDXSIM_OPERAND_GPA_LIST_ENTRY
#define ALIAS_RW (TDXSIM_ALIAS_R | TDXSIM_ALIAS_W)
#define ALIAS_RX (TDXSIM_ALIAS_R | TDXSIM_ALIAS_XS)

static void set_alias(const struct side *side, unsigned page, unsigned vm, unsigned attr)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDG_MEM_PAGE_ATTR_WR,
                               .rcx = GPA(page),
                               .rdx = TDXSIM_ALIAS(vm, attr | TDXSIM_ALIAS_VALID),
                               .r8 = TDXSIM_ALIAS(vm, TDXSIM_ALIAS_ALL)};

    assert_int_equal(guest_call(&side->td, &regs).rax, OK);
}

static unsigned get_alias(const struct side *side, unsigned page, unsigned vm)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDG_MEM_PAGE_ATTR_RD, .rcx = GPA(page)};

    assert_int_equal(guest_call(&side->td, &regs).rax, OK);
    return regs.rdx >> 16 * vm & TDXSIM_ALIAS_ALL;
}

static void aliases_travel_with_their_pages(void **state)
{
    struct rig *rig = RIG(state, .l2_vms = 2);

    raw_td_add_pending(&rig->from.td, 4);
    set_alias(&rig->from, 0, 1, ALIAS_RW);
    set_alias(&rig->from, 0, 2, ALIAS_RX);
    set_alias(&rig->from, 1, 1, ALIAS_RW);
    set_alias(&rig->from, 4, 2, ALIAS_RW);
    rig_start(rig);
    rig_block(rig, 0, 5);
    rig_send(rig, 0, 5);
    assert_true(rig->own.entries[0] & TDXSIM_GPA_ENTRY_ALIAS(2));
    assert_false(rig->own.entries[1] & TDXSIM_GPA_ENTRY_ALIAS(2));

    rig_unblock(rig, 1);
    set_alias(&rig->from, 1, 1, 0);
    set_alias(&rig->from, 1, 2, ALIAS_RX);
    rig_pause(rig);
    rig_next_epoch(rig);
    rig_send(rig, 1, 1);
    rig_finish(rig);

    assert_pages_intact(&rig->to, 0, 4);
    assert_int_equal(get_alias(&rig->to, 0, 1), ALIAS_RW);
    assert_int_equal(get_alias(&rig->to, 0, 2), ALIAS_RX);
    assert_int_equal(get_alias(&rig->to, 1, 1), 0);
    assert_int_equal(get_alias(&rig->to, 1, 2), ALIAS_RX);
    assert_int_equal(guest_accept(&rig->to.td, 4), OK);
    assert_int_equal(get_alias(&rig->to, 4, 2), ALIAS_RW);
}

static void an_abort_gives_aliases_their_writes_back(void **state)
{
    struct rig *rig = RIG(state, .l2_vms = 1);

    set_alias(&rig->from, 0, 1, ALIAS_RW);
    rig_start(rig);
    rig_pause(rig);
    rig_export(rig, 0, 0, 1);
    MUST(&rig->from.host, .rax = TDXSIM_TDH_EXPORT_ABORT, .rcx = rig->from.td.tdr);
    assert_from(rig, run_list(&rig->from, TDXSIM_TDH_EXPORT_RESTORE, &rig->bundles[0]), OK);
    assert_int_equal(get_alias(&rig->from, 0, 1), ALIAS_RW);
}

static void an_alias_needs_its_tables_at_the_destination(void **state)
{
    struct rig *rig = RIG(state, .l2_vms = 1);

    set_alias(&rig->from, 0, 1, ALIAS_RW);
    assert_from(rig,
                side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, rig->from.td.tdr,
                                  &rig->own),
                OK);
    assert_to(
        rig,
        side_import_state(&rig->to, TDXSIM_TDH_IMPORT_STATE_IMMUTABLE, rig->to.td.tdr, &rig->own),
        OK);
    raw_td_add_tables(&rig->to.td, false);
    rig_pause(rig);
    rig_send(rig, 1, 1);
    assert_to(rig, side_import_mem(&rig->to, rig_export(rig, 0, 0, 1)),
              FATAL(TDXSIM_TDX_L2_SEPT_WALK_FAILED) | 1 << 16 | 3);
}

static void altered_attributes_are_refused(void **state)
{
    struct rig *rig = RIG(state, .l2_vms = 1);

    set_alias(&rig->from, 0, 1, TDXSIM_ALIAS_R);
    rig_start(rig);
    rig_pause(rig);
    rig_export(rig, 0, 0, 1)->attrs[0] ^= TDXSIM_ALIAS(1, TDXSIM_ALIAS_W);
    assert_to(rig, side_import_mem(&rig->to, &rig->bundles[0]),
              FATAL(TDXSIM_TDX_INVALID_PAGE_MAC) | AT_ENTRY);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(aliases_travel_with_their_pages),
        RIG_TEST(an_abort_gives_aliases_their_writes_back),
        RIG_TEST(an_alias_needs_its_tables_at_the_destination),
        RIG_TEST(altered_attributes_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
