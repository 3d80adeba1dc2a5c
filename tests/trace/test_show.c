/* A trace as a listing and as a timeline. */
#include <jansson.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "trace/tour.h"

#define CONFORMANCE TDXSIM_SOURCE_DIR "/tests/conformance/"
#define HEADER      "{\"format\":\"tdxsim-trace\",\"version\":2}\n"
#define MAX_TRACKS  8

static char *shown(const char *path, enum tdxsim_show_format format, enum tdxsim_result expected,
                   struct tdxsim_error *error)
{
    char *text;
    size_t size;
    FILE *out = open_memstream(&text, &size);

    assert_int_equal(tdxsim_trace_show(path, format, out, error), expected);
    fclose(out);
    return text;
}

static void a_listing_names_leaves_operands_and_outcomes(void **state)
{
    char *text = shown(VERSION_2_TRACE, TDXSIM_SHOW_TEXT, TDXSIM_OK, NULL);

    (void)state;
    assert_contains(text, "  LP 0   TDH.MNG.CREATE tdr=0x100000 keyid=33 -> TDX_SUCCESS\n");
    assert_contains(text, "TDH.MEM.PAGE.ADD mapping=0x800000/4K tdr=0x100000 page=");
    assert_contains(text, "field=0x203c(VMCS_SHARED_EPTP)");
    assert_contains(text, "TDG.VP.INFO -> TDX_SUCCESS gpa_width=0x30");
    assert_contains(text, "-> TD exit: TDX_SUCCESS (exit reason EXTERNAL_INTERRUPT)");
    assert_contains(text,
                    "LP 2   TDH.MEM.TRACK tdr=0x100000 -> TDX_OPERAND_BUSY (operand TD_EPOCH)");
    assert_contains(text, "LP 0   TDH.MEM.TRACK goes on -> TDX_SUCCESS");
    assert_contains(text, "[no entropy]");
    assert_contains(text, "host_wrmsr msr=0x480 to=0 -> #GP");
    free(text);

    text = shown(CONFORMANCE "l2-transitions.jsonl", TDXSIM_SHOW_TEXT, TDXSIM_OK, NULL);
    assert_contains(text, "-> enters VM 2");
    assert_contains(text, "-> exit to L1: TDX_SUCCESS (exit reason HLT)");
    free(text);
}

/* Each span ends, in order. Gives how many spans began inside a TDH.VP.ENTER. */
static unsigned check_timeline(char *text)
{
    json_t *timeline = json_loads(text, 0, NULL);
    json_int_t times[MAX_TRACKS] = {0};
    unsigned depths[MAX_TRACKS] = {0};
    unsigned nested = 0;
    json_t *event;
    size_t index;

    assert_non_null(timeline);
    json_array_foreach (json_object_get(timeline, "traceEvents"), index, event) {
        char phase = *json_string_value(json_object_get(event, "ph"));
        json_int_t track = json_integer_value(json_object_get(event, "tid"));
        json_int_t time = json_integer_value(json_object_get(event, "ts"));

        assert_in_range(track, 0, MAX_TRACKS - 1);
        if (phase == 'M')
            continue;
        assert_true(time >= times[track]);
        times[track] = time;
        nested += phase == 'B' && depths[track];
        depths[track] += phase == 'B' ? 1 : -1;
        assert_in_range(depths[track], 0, 2);
    }
    assert_memory_equal(depths, (unsigned[MAX_TRACKS]){0}, sizeof(depths));
    json_decref(timeline);
    free(text);
    return nested;
}

static void a_timeline_nests_a_guests_steps_in_its_entry(void **state)
{
    char *text = shown(VERSION_2_TRACE, TDXSIM_SHOW_PERFETTO, TDXSIM_OK, NULL);

    (void)state;
    assert_contains(text, "{\"name\":\"LP 2\"}");
    assert_contains(text, "\"operands\":\"tdr=0x100000 keyid=33\"");
    assert_int_equal(check_timeline(text), 41);
    assert_true(check_timeline(shown(CONFORMANCE "l2-transitions.jsonl", TDXSIM_SHOW_PERFETTO,
                                     TDXSIM_OK, NULL)) > 50);
}

static void a_strange_trace_still_gives_sound_json(void **state)
{
    static const char trace[] =
        HEADER "{\"op\":\"resume\",\"lp\":0,\"end\":\"guest\",\"leaf\":\"\\\"}]\"}\n"
               "{\"op\":\"seamcall\",\"lp\":0,\"in\":{\"rax\":999},\"hold\":1}\n"
               "{\"op\":\"tdcall\",\"lp\":0,\"hold\":2}\n"
               "{\"op\":\"seamcall\",\"lp\":1,\"end\":\"guest\"}\n"
               "{\"op\":\"seamcall\",\"lp\":1,\"end\":\"guest\"}\n"
               "{\"op\":\"nop\",\"lp\":100000,\"end\":\"guest\"}\n";
    struct tdxsim_error error;
    char path[64];

    (void)state;
    scratch_file(path, trace, strlen(trace));
    check_timeline(shown(path, TDXSIM_SHOW_PERFETTO, TDXSIM_E_LIMIT, &error));
    assert_contains(error.message, ":7: LP 100000 is past the limit");
    unlink(path);
    free(shown(path, TDXSIM_SHOW_TEXT, TDXSIM_E_IO, &error));
    assert_contains(error.message, path);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_listing_names_leaves_operands_and_outcomes),
        cmocka_unit_test(a_timeline_nests_a_guests_steps_in_its_entry),
        cmocka_unit_test(a_strange_trace_still_gives_sound_json),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
