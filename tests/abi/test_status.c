/* Statuses taken apart and put into words, by the API and by `tdxsim explain`. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <tdxsim/status.h>

#include <cmocka.h>

#include "abi/status.h"

static struct tdxsim_status_info explain(uint64_t status)
{
    struct tdxsim_status_info info = {.size = sizeof(info)};

    assert_int_equal(tdxsim_status_explain(status, &info), TDXSIM_OK);
    return info;
}

static void assert_reads(uint64_t status, const char *expected)
{
    char text[TDXSIM_STATUS_TEXT_SIZE];

    assert_int_equal(tdxsim_status_format(status, text, sizeof(text)), strlen(expected));
    assert_string_equal(text, expected);
}

static void an_error_has_a_class_an_operand_and_a_cause(void **state)
{
    struct tdxsim_status_info info = explain(0xC0000B0800000001);

    (void)state;
    assert_true(info.known && info.error && !info.recoverable && !info.fatal);
    assert_string_equal(info.name, "TDX_TLB_TRACKING_NOT_DONE");
    assert_string_equal(info.class_name, "Guest memory");
    assert_int_equal(info.detail_kind, TDXSIM_DETAIL_OPERAND);
    assert_string_equal(info.detail_name, "RCX");
    assert_non_null(strstr(info.cause, "TDH.MEM.TRACK"));
    assert_true(explain(0x8000020300000000).recoverable);
}

static void details_are_read_by_the_kind_of_status(void **state)
{
    (void)state;
    assert_reads(0, "TDX_SUCCESS");
    assert_reads(48, "TDX_SUCCESS (exit reason EPT_VIOLATION)");
    assert_reads(0x6000000280000021,
                 "TDX_NON_RECOVERABLE_TD (exit reason BAD_GUEST_STATE, flags 0x80000000)");
    assert_reads(0xC000010000000000, "TDX_OPERAND_INVALID (operand RAX)");
    assert_reads(0xC000010000000045, "TDX_OPERAND_INVALID (operand CPUID_CONFIG)");
    assert_reads(0xC00001000000FFFF, "TDX_OPERAND_INVALID (operand 0xFFFF)");
    assert_reads(0xC00009210000010A, "TDX_INCORRECT_MSR_VALUE (MSR 0x10A)");
    assert_reads(0xC000060800000002, "TDX_OP_STATE_INCORRECT (op state RUNNABLE)");
    assert_reads(0xC000073000000002,
                 "TDX_TD_VMCS_FIELD_NOT_INITIALIZED (VMCS field VMCS_POSTED_INTR_VECTOR)");
    assert_reads(0xC0000A1000000203, "TDX_INVALID_PAMT (details 0x203)");
}

static void success_is_read_by_its_leaf(void **state)
{
    const struct tdxsim_leaf_info *leaf;
    char text[TDXSIM_STATUS_TEXT_SIZE];
    unsigned lists = 0;

    (void)state;
    for (size_t i = 0; (leaf = tdxsim_leaf_at(TDXSIM_SIDE_HOST, i)); i++) {
        bool has_list = false;

        for (size_t j = 0; leaf->inputs[j]; j++)
            has_list |= leaf->inputs[j]->kind == TDXSIM_KIND_GPA_LIST;
        lists += has_list;
        tdxsim_status_format_for(leaf, 2, text, sizeof(text));
        assert_string_equal(text, has_list ? "TDX_SUCCESS (2 of the entries failed)"
                                           : "TDX_SUCCESS (exit reason TRIPLE_FAULT)");
        tdxsim_status_format_for(leaf, 0, text, sizeof(text));
        assert_string_equal(text, "TDX_SUCCESS");
    }
    assert_int_equal(lists, 4);
    assert_reads(TDXSIM_STATUS_FATAL, "TDX_SUCCESS [0x2000000000000000]");
    assert_true(explain(TDXSIM_STATUS_FATAL).fatal && !explain(TDXSIM_STATUS_FATAL).error);
}

static void a_status_made_fatal_keeps_its_name(void **state)
{
    (void)state;
    assert_true(explain(0xE0000E0100000000).fatal);
    assert_reads(0xE0000E0100000000, "TDX_INCORRECT_MBMD_MAC [0xE0000E0100000000]");
}

static void the_loaders_statuses_and_linuxs_match_whole(void **state)
{
    (void)state;
    assert_reads(0x8000000000000003, "PSEAMLDR_EBADCALL");
    assert_string_equal(explain(0x8000000000000003).class_name, "P-SEAMLDR");
    assert_false(explain(TDXSIM_PSEAMLDR_EBADSIG).recoverable);
    assert_true(explain(TDXSIM_PSEAMLDR_ENOENTROPY).recoverable);
    assert_reads(0x8000FF00FFFF0000, "TDX_SEAMCALL_VMFAILINVALID");
    assert_reads(0x8000000000000002, "0x8000000000000002");
    assert_reads(UINT64_MAX, "0xFFFFFFFFFFFFFFFF");
    assert_string_equal(tdxsim_status_name(UINT64_MAX), "unknown status");
}

static void every_status_is_found_by_value_and_by_name(void **state)
{
    uint64_t status = 0;

    (void)state;
    for (const struct abi_status *row = abi_statuses; row->name; row++) {
        assert_string_equal(tdxsim_status_name(row->value), row->name);
        assert_string_not_equal(explain(row->value).class_name, "Unknown");
        assert_true(tdxsim_status_from_name(row->name, &status));
        assert_int_equal(status, row->value);
        assert_true(tdxsim_status_describe(row->value | UINT32_MAX, NULL, 0) <
                    TDXSIM_STATUS_TEXT_SIZE);
    }
    assert_true(tdxsim_status_from_name("operand_busy", &status));
    assert_int_equal(status, 0x8000020000000000);
    assert_false(tdxsim_status_from_name("", &status));
    assert_false(tdxsim_status_from_name(NULL, &status));
}

static void short_buffers_and_structs_are_respected(void **state)
{
    struct tdxsim_status_info info = {.size = sizeof(size_t)};
    char text[10] = "#########";

    (void)state;
    assert_int_equal(tdxsim_status_format(0x8000020000000001, text, 8), 30);
    assert_memory_equal(text, "TDX_OPE\0#", 9);
    assert_int_equal(tdxsim_status_explain(0, &info), TDXSIM_E_ARGUMENT);
    assert_null(info.name);
    assert_int_equal(tdxsim_status_explain(0, NULL), TDXSIM_E_ARGUMENT);
}

static void assert_command(const char *arguments, int exit_status, const char *expected)
{
    char command[1024];
    char output[2048] = "";

    snprintf(command, sizeof(command), "'%s/tdxsim' explain %s 2>&1", TDXSIM_BINARY_DIR, arguments);
    FILE *pipe = popen(command, "r");
    assert_non_null(pipe);
    assert_true(fread(output, 1, sizeof(output) - 1, pipe) > 0);
    int result = pclose(pipe);

    if (!strstr(output, expected))
        fail_msg("explain %s printed: %s", arguments, output);
    assert_int_equal(WEXITSTATUS(result), exit_status);
}

static void the_command_takes_a_status_as_logs_print_it(void **state)
{
    static const char *const forms[] = {
        "0xC0000B0800000001",     "0Xc0000b0800000001",   "c0000b0800000001",
        "13835070184269807617",   "-4611673889439743999", "-- -4611673889439743999",
        "' 0xC0000B0800000001 '",
    };

    (void)state;
    for (size_t i = 0; i < sizeof(forms) / sizeof(forms[0]); i++)
        assert_command(forms[i], 0, "TDX_TLB_TRACKING_NOT_DONE (0xC0000B0800000001)");
    assert_command("8000020000000092", 0, "operand SEPT_TREE");
    assert_command("tdx_operand_busy", 0, "error, recoverable");
}

static void the_command_says_what_is_wrong_with_its_input(void **state)
{
    (void)state;
    assert_command("", 2, "usage:");
    assert_command("''", 2, "neither a number nor");
    assert_command("0x", 2, "neither a number nor");
    assert_command("0x-1", 2, "neither a number nor");
    assert_command("12z", 2, "neither a number nor");
    assert_command("0x1C0000B0800000001", 2, "64 bits");
    assert_command("-9223372036854775809", 2, "64 bits");
    assert_command("0xC0007F0000000000", 2, "is not a status");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_error_has_a_class_an_operand_and_a_cause),
        cmocka_unit_test(details_are_read_by_the_kind_of_status),
        cmocka_unit_test(success_is_read_by_its_leaf),
        cmocka_unit_test(a_status_made_fatal_keeps_its_name),
        cmocka_unit_test(the_loaders_statuses_and_linuxs_match_whole),
        cmocka_unit_test(every_status_is_found_by_value_and_by_name),
        cmocka_unit_test(short_buffers_and_structs_are_respected),
        cmocka_unit_test(the_command_takes_a_status_as_logs_print_it),
        cmocka_unit_test(the_command_says_what_is_wrong_with_its_input),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
