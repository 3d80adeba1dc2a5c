/* Traces as people save them, and those that are malformed or too large. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <tdxsim/trace.h>

#include "input/saved.h"
#include "support/support.h"

#define HEADER "{'format':'tdxsim-trace','version':2}\n"

/* The last step is wrong on purpose, to show that values are compared as they were meant. */
static const char trace[] =
    HEADER "{'op':'SEAMCALL','lp':0,'in':{'RAX':'0x21'},'end':'Host','out':{},}\n"
           "{'op':'write','pa':'0x1abcdef','hex':'aBcD'}\n"
           "{'op':'read','pa':28036591,'len':2.0,'hex':'AbCd','note':'#1'}\n"
           "{'op':'host_rdmsr','msr':'0x87','value':'0x200000001f'}\n"
           "{'op':'host_rdmsr','msr':'0x87','value':'0x200000001e'}\n";

/* Replays bytes from a file, with single quotes standing for double ones. */
static enum tdxsim_result replay(const char *text, size_t size, struct tdxsim_replay *counts,
                                 struct tdxsim_error *error)
{
    char *copy = malloc(size + 1);
    char path[64];

    for (size_t i = 0; i < size; i++)
        copy[i] = text[i] == '\'' ? '"' : text[i];
    scratch_file(path, copy, size);
    free(copy);

    *counts = TDXSIM_REPLAY();
    enum tdxsim_result result = tdxsim_replay(path, counts, error);
    unlink(path);
    if (result != TDXSIM_OK)
        assert_contains(error->message, path);
    return result;
}

static void test_a_trace_reads_the_same_however_it_was_saved(void **state)
{
    struct tdxsim_replay counts;
    struct tdxsim_error error;
    struct saved saved;

    (void)state;
    for (unsigned i = 0; (saved = saved_as(trace, i)).bytes; i++) {
        if (replay(saved.bytes, saved.size, &counts, &error) != TDXSIM_OK)
            fail_msg("%s: %s", saved.how, error.message);
        assert_int_equal(counts.passed, 4);
        assert_int_equal(counts.failed, 1);
        free(saved.bytes);
    }
}

static void test_a_trace_that_is_cut_inside_a_line_never_passes(void **state)
{
    struct tdxsim_replay counts;
    struct tdxsim_error error;

    (void)state;
    for (size_t size = 1; size < 160; size++) {
        bool whole = trace[size] == '\n' || trace[size - 1] == '\n';

        assert_int_equal(replay(trace, size, &counts, &error), whole ? TDXSIM_OK : TDXSIM_E_FORMAT);
    }
}

static void assert_bad(const char *text, enum tdxsim_result code, const char *words)
{
    struct tdxsim_replay counts;
    struct tdxsim_error error = {0};
    enum tdxsim_result result = replay(text, strlen(text), &counts, &error);

    assert_contains(error.message, words);
    assert_int_equal(result, code);
}

#define BAD(text, code, words)      assert_bad(text, TDXSIM_E_##code, words)
#define BAD_STEP(step, code, words) BAD(HEADER "\n" step "\n", code, ":3: " words)

static void test_a_bad_header_is_refused_with_its_cause(void **state)
{
    (void)state;
    BAD("", FORMAT, ":1: the file is empty");
    BAD("{'op':'vmxoff'}", FORMAT, ":1: not a trace");
    BAD("{\n  'format': 'tdxsim-trace'\n}", FORMAT, ":1: a trace is JSON Lines");
    BAD("[" HEADER "]", FORMAT, ":1: a trace is JSON Lines");
    BAD("{'format':'tdxsim-trace'}", FORMAT, ":1: \"version\" is missing");
    BAD("{'format':'tdxsim-trace','version':99}", UNSUPPORTED, "version 99");
    BAD("{'format':'tdxsim-trace','version':2,'flags':['fast']}", UNSUPPORTED, "flags[0]");
    BAD("{'format':'tdxsim-trace','version':2,'platform':'gone.json'}", IO, "gone.json");
    BAD("{'format':'tdxsim-trace','version':2,'platform':{}}", FORMAT, ":1: platform: \"lps\"");
}

static void test_a_bad_step_is_refused_with_its_line_and_cause(void **state)
{
    (void)state;
    BAD_STEP("{}", FORMAT, "\"op\" is missing");
    BAD_STEP("{'op':'jump'}", FORMAT, "unknown op \"jump\"");
    BAD_STEP("{'op':'vmxoff','pa':0}", FORMAT, "unknown key \"pa\"");
    BAD_STEP("{'op':'vmxoff'} {'op':'vmxoff'}", FORMAT, "not valid JSON at column 17");
    BAD_STEP("{'op':'seamcall','end':'host'}", FORMAT, "\"lp\" is missing");
    BAD_STEP("{'op':'seamcall','lp':0}", FORMAT, "\"end\" is missing");
    BAD_STEP("{'op':'seamcall','lp':null}", FORMAT, "\"lp\" is null");
    BAD_STEP("{'op':'seamcall','lp':0,'in':{'eax':1}}", FORMAT, "in: \"eax\" is not a register");
    BAD_STEP("{'op':'seamcall','lp':0,'in':{'rax':'0xg'}}", FORMAT, "in: \"rax\" is \"0xg\"");
    BAD_STEP("{'op':'write','pa':0,'hex':'abc'}", FORMAT, "\"hex\" has an odd number");
    BAD_STEP("{'op':'write','pa':0,'hex':'0x'}", FORMAT, "character 2 of \"hex\"");
    BAD_STEP("{'op':'read','pa':0,'len':2,'hex':'00'}", FORMAT, "\"hex\" has 1 bytes");
    BAD_STEP("{'op':'read','pa':0,'len':2}", FORMAT, "\"read\" has neither");
    BAD_STEP("{'op':'movdir64b','pa':0,'hex':'00'}", FORMAT, "\"movdir64b\" takes 64 bytes");
    BAD(HEADER "{'op':'restore','id':5}", FORMAT, ":2: ");
}

static void assert_over_limit(char *text, const char *words)
{
    assert_bad(text, TDXSIM_E_LIMIT, words);
    free(text);
}

static void test_each_limit_is_named(void **state)
{
    char *blanks = repeated("", " ", 1024, "");

    (void)state;
    assert_over_limit(repeated(HEADER, blanks, 16 * 1024, " "), ":2: the line is longer than");
    assert_over_limit(repeated(HEADER, "\n", 1000000, ""), "1000000 blank lines");
    assert_over_limit(repeated(HEADER, "{'_':", 17, ""), ":2: nested deeper");
    assert_over_limit(repeated(HEADER "{'op':'seamcall','lp':0,'rand':[", "1,", 1025, "]}"),
                      "limit of 1024");
    BAD_STEP("{'op':'read','pa':0,'len':268435457}", LIMIT, "\"len\" is 268435457");
    free(blanks);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_trace_reads_the_same_however_it_was_saved),
        cmocka_unit_test(test_a_trace_that_is_cut_inside_a_line_never_passes),
        cmocka_unit_test(test_a_bad_header_is_refused_with_its_cause),
        cmocka_unit_test(test_a_bad_step_is_refused_with_its_line_and_cause),
        cmocka_unit_test(test_each_limit_is_named),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
