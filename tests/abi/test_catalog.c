/* The descriptors of leaves, fields and states. */
#include <setjmp.h>
#include <stdarg.h>
#include <tdxsim/status.h>

#include <cmocka.h>

#include "abi/fields.h"
#include "abi/leaves.h"

static void rax_selects_a_leaf_whatever_its_version(void **state)
{
    (void)state;
    assert_string_equal(tdxsim_leaf_name(TDXSIM_SIDE_HOST, 9), "TDH.MNG.CREATE");
    assert_string_equal(tdxsim_leaf_name(TDXSIM_SIDE_GUEST, 9), "TDG.VP.RD");
    assert_string_equal(tdxsim_leaf_name(TDXSIM_SIDE_HOST, 0x10016), "TDH.VP.INIT");
    assert_string_equal(tdxsim_leaf_name(TDXSIM_SIDE_HOST, 0x8000000000000001), "SEAMLDR.INSTALL");
    assert_string_equal(tdxsim_leaf_name(TDXSIM_SIDE_HOST, 42), "unknown leaf");
    assert_null(tdxsim_leaf_find(TDXSIM_SIDE_HOST, UINT64_MAX));
    assert_null(tdxsim_leaf_find((enum tdxsim_side)7, 0));
}

static void operands_have_registers_and_kinds(void **state)
{
    const struct tdxsim_leaf_info *add =
        tdxsim_leaf_find(TDXSIM_SIDE_HOST, TDXSIM_TDH_MEM_PAGE_ADD);
    const unsigned registers[] = {1, 2, 8, 9};
    const enum tdxsim_kind kinds[] = {TDXSIM_KIND_GPA_LEVEL, TDXSIM_KIND_TDR, TDXSIM_KIND_FREE_PAGE,
                                      TDXSIM_KIND_SHARED_BUFFER};

    (void)state;
    for (size_t i = 0; i < 4; i++) {
        assert_int_equal(add->inputs[i]->reg, registers[i]);
        assert_int_equal(add->inputs[i]->kind, kinds[i]);
    }
    assert_null(add->inputs[4]);
    assert_string_equal(add->inputs[1]->name, "tdr");
}

static void assert_registers_differ(const struct tdxsim_operand_info *const *operands)
{
    for (unsigned seen = 0; *operands; operands++) {
        assert_false(seen & 1U << (*operands)->reg);
        seen |= 1U << (*operands)->reg;
    }
}

static void going_through_the_leaves_finds_each_once(void **state)
{
    size_t of_1_5_25 = 0;

    (void)state;
    for (enum tdxsim_side side = TDXSIM_SIDE_HOST; side <= TDXSIM_SIDE_GUEST; side++) {
        for (size_t i = 0; tdxsim_leaf_at(side, i); i++) {
            const struct tdxsim_leaf_info *leaf = tdxsim_leaf_at(side, i);

            assert_ptr_equal(tdxsim_leaf_find(side, leaf->number), leaf);
            assert_true(i == 0 || tdxsim_leaf_at(side, i - 1)->number < leaf->number);
            assert_registers_differ(leaf->inputs);
            assert_registers_differ(leaf->outputs);
            of_1_5_25 += !leaf->extension && leaf->number <= UINT16_MAX;
        }
    }
    assert_int_equal(of_1_5_25, 70 + 21);
}

static void the_first_and_last_element_of_every_field_are_found(void **state)
{
    (void)state;
    for (enum tdxsim_scope scope = TDXSIM_SCOPE_GLOBAL; scope <= TDXSIM_SCOPE_VCPU; scope++) {
        assert_non_null(tdxsim_field_at(scope, 0));
        for (size_t i = 0; tdxsim_field_at(scope, i); i++) {
            const struct tdxsim_field_info *field = tdxsim_field_at(scope, i);
            uint64_t last = field->id + (field->count * field->elements - 1) * field->stride;

            assert_ptr_equal(tdxsim_field_find(scope, field->id), field);
            assert_ptr_equal(tdxsim_field_find(scope, last), field);
        }
    }
    assert_null(tdxsim_field_find(TDXSIM_SCOPE_TD, TDXSIM_MD_TD_FATAL - 1));
    assert_null(tdxsim_field_find(TDXSIM_SCOPE_TD, TDXSIM_MD_TD_MRTD + 6));
    assert_null(tdxsim_field_find(TDXSIM_SCOPE_VCPU, UINT64_MAX));
    assert_null(tdxsim_field_find((enum tdxsim_scope)3, 0));
}

static void an_l2_vmcs_has_rights_of_its_own(void **state)
{
    const uint64_t id = TDXSIM_MD_VP_VMCS_GUEST_EFER;
    const struct tdxsim_field_info *l1 = tdxsim_field_find(TDXSIM_SCOPE_VCPU, id);
    const struct tdxsim_field_info *l2 =
        tdxsim_field_find(TDXSIM_SCOPE_VCPU, TDXSIM_MD_VP_L2(2, id));

    (void)state;
    assert_int_equal(l2->id, 0x2C24000300002806);
    assert_int_equal(l2->vm, 2);
    assert_int_equal(l2->write_mask[TDXSIM_ACTOR_GUEST], 0x501);
    assert_int_equal(l1->write_mask[TDXSIM_ACTOR_GUEST], 0);
}

/* A write goes to the row's storage, and a walk stops at the first field of a missing VM. */
static void rows_are_as_the_module_assumes(void **state)
{
    (void)state;
    for (enum tdxsim_scope scope = TDXSIM_SCOPE_TD; scope <= TDXSIM_SCOPE_VCPU; scope++) {
        for (size_t i = 0; i < abi_scopes[scope].count; i++) {
            const struct abi_field *field = &abi_scopes[scope].fields[i];

            assert_true(i == 0 || field[-1].info.vm <= field->info.vm);
            assert_true(scope == TDXSIM_SCOPE_TD || field->info.elements == 1);
            for (unsigned actor = 0; actor < TDXSIM_ACTOR_SLOTS; actor++) {
                if (field->info.write_mask[actor] && field->home == ABI_HOME_NONE)
                    assert_true(actor >= TDXSIM_ACTOR_IMMUTABLE && field->on_import);
            }
        }
    }
}

static void any_number_is_safe_as_a_state(void **state)
{
    const struct abi_leaf *enter = abi_host_leaf(TDH_VP_ENTER);

    (void)state;
    assert_true(abi_leaf_allows_op_state(enter, OP_STATE_LIVE_IMPORT));
    assert_false(abi_leaf_allows_op_state(enter, OP_STATE_PAUSED_EXPORT));
    assert_false(abi_leaf_allows_op_state(enter, 32 + OP_STATE_RUNNABLE));
    assert_string_equal(tdxsim_sept_state_name(132), "NL_MAPPED");
    assert_string_equal(tdxsim_page_type_name(6), "TDVPR");
    assert_null(tdxsim_page_type_name(2));
    assert_null(tdxsim_op_state_name(UINT64_MAX));
    assert_null(tdxsim_sept_state_name(256));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(rax_selects_a_leaf_whatever_its_version),
        cmocka_unit_test(operands_have_registers_and_kinds),
        cmocka_unit_test(going_through_the_leaves_finds_each_once),
        cmocka_unit_test(the_first_and_last_element_of_every_field_are_found),
        cmocka_unit_test(an_l2_vmcs_has_rights_of_its_own),
        cmocka_unit_test(rows_are_as_the_module_assumes),
        cmocka_unit_test(any_number_is_safe_as_a_state),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
