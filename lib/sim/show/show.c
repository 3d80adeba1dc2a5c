/* Showing a trace without running it: as a listing, or as a timeline in Chrome's JSON format. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/host.h>
#include <tdxsim/trace.h>

#include "cpu/profile.h"
#include "sim/error.h"
#include "sim/show/describe.h"

/* A trace has no clock, so each line gets this many microseconds of the timeline. */
#define TICKS_PER_LINE 10U

struct show {
    FILE *out;
    uint64_t now;
    bool named[CPU_MAX_LPS + 1];
    struct lp_story stories[CPU_MAX_LPS + 1]; /* The last is for steps that have no LP. */
};

static void list_step(struct show *show, uint64_t line, const struct description *text)
{
    fprintf(show->out, "%6" PRIu64 "  ", line);
    if (text->lp == TDXSIM_ANY_LP)
        fputs("       ", show->out);
    else
        fprintf(show->out, "LP %-3u ", text->lp);
    fprintf(show->out, "%s%s%s%s%s%s\n", text->name, text->resumes ? " goes on" : "",
            *text->operands && *text->operands != ' ' ? " " : "", text->operands,
            *text->outcome ? " -> " : "", text->outcome);
}

/* Leaves the event's object open. Track 0 is the platform's, and LP n has track n + 1. */
static void start_event(struct show *show, char phase, unsigned track, uint64_t time)
{
    fprintf(show->out, ",\n{\"ph\":\"%c\",\"pid\":1,\"tid\":%u,\"ts\":%" PRIu64, phase, track,
            time);
}

static void name_track(struct show *show, unsigned track)
{
    if (show->named[track])
        return;
    show->named[track] = true;
    start_event(show, 'M', track, 0);
    if (track)
        fprintf(show->out, ",\"name\":\"thread_name\",\"args\":{\"name\":\"LP %u\"}}", track - 1);
    else
        fputs(",\"name\":\"thread_name\",\"args\":{\"name\":\"Platform\"}}", show->out);
}

static void end_span(struct show *show, unsigned track, uint64_t time)
{
    start_event(show, 'E', track, time);
    fputc('}', show->out);
}

/* After a restore an LP may be anywhere, so no span lasts across one. */
static void end_all_spans(struct show *show)
{
    for (unsigned lp = 0; lp < CPU_MAX_LPS; lp++) {
        struct lp_story *story = &show->stories[lp];

        for (unsigned open = story->held + story->entered; open > 0; open--)
            end_span(show, lp + 1, show->now);
        story->held = story->entered = false;
    }
}

/* A call's span lasts while it is held, and a TDH.VP.ENTER's until the TD exit. */
static void draw_step(struct show *show, uint64_t line, const struct description *text,
                      struct lp_story *story, bool was_held)
{
    unsigned track = text->lp + 1;
    uint64_t end = show->now + TICKS_PER_LINE - 2;

    name_track(show, track);
    if (was_held && !text->resumes)
        end_span(show, track, show->now);
    if (text->in_guest && !text->resumes && !story->entered) {
        story->entered = true;
        start_event(show, 'B', track, show->now);
        fputs(",\"name\":\"TDH.VP.ENTER\",\"args\":{\"restored\":true}}", show->out);
    }
    if (!text->resumes) {
        start_event(show, 'B', track, show->now);
        fprintf(show->out, ",\"name\":\"%s\",\"args\":{\"line\":%" PRIu64 ",\"operands\":\"%s\"}}",
                text->name, line, text->operands);
    }
    if (text->holds)
        return;
    if (text->enters && !story->entered) {
        story->entered = true;
        return;
    }
    start_event(show, 'E', track, end);
    fprintf(show->out, ",\"args\":{\"outcome\":\"%s\",\"failed\":%s}}", text->outcome,
            text->failed ? "true" : "false");
    if (text->exits && story->entered) {
        story->entered = false;
        start_event(show, 'E', track, end + 1);
        fprintf(show->out, ",\"args\":{\"outcome\":\"%s\"}}", text->outcome);
    }
}

static enum tdxsim_result show_step(struct show *show, const struct trace_step *step,
                                    enum tdxsim_show_format format, struct tdxsim_error *error)
{
    unsigned lp = step->action.lp;
    struct description text;

    if (lp >= CPU_MAX_LPS && lp != TDXSIM_ANY_LP)
        return error_set(error, TDXSIM_E_LIMIT, "LP %u is past the limit of %u LPs", lp,
                         CPU_MAX_LPS);

    struct lp_story *story = &show->stories[lp == TDXSIM_ANY_LP ? CPU_MAX_LPS : lp];
    bool was_held = story->held && step->action.regs;
    show->now = step->line * TICKS_PER_LINE;
    describe_step(step, story, &text);
    if (format == TDXSIM_SHOW_TEXT) {
        list_step(show, step->line, &text);
        return TDXSIM_OK;
    }
    if (step->kind == STEP_RESTORE)
        end_all_spans(show);
    draw_step(show, step->line, &text, story, was_held);
    return TDXSIM_OK;
}

static enum tdxsim_result show_steps(struct show *show, struct trace_reader *reader,
                                     enum tdxsim_show_format format, struct tdxsim_error *error)
{
    struct trace_step *step;

    while (!ferror(show->out)) {
        PASS(trace_next(reader, &step, error));
        if (!step)
            break;

        enum tdxsim_result result = show_step(show, step, format, error);
        if (result != TDXSIM_OK)
            error_prefix(error, "%s:%" PRIu64, reader->path, step->line);
        trace_step_free(step);
        PASS(result);
    }
    return TDXSIM_OK;
}

/* A timeline is closed even after a bad line, so that what came before it can be looked at. */
static enum tdxsim_result show_all(struct show *show, struct trace_reader *reader,
                                   enum tdxsim_show_format format, struct tdxsim_error *error)
{
    if (format == TDXSIM_SHOW_PERFETTO)
        fputs("{\"traceEvents\":[\n"
              "{\"ph\":\"M\",\"pid\":1,\"name\":\"process_name\",\"args\":{\"name\":\"tdxsim\"}}",
              show->out);

    enum tdxsim_result result = show_steps(show, reader, format, error);
    if (format == TDXSIM_SHOW_PERFETTO) {
        show->now += TICKS_PER_LINE;
        end_all_spans(show);
        fputs("\n]}\n", show->out);
    }
    if (result == TDXSIM_OK && (fflush(show->out) != 0 || ferror(show->out)))
        return error_set(error, TDXSIM_E_IO, "cannot write the output: %s", strerror(errno));
    return result;
}

enum tdxsim_result tdxsim_trace_show(const char *path, enum tdxsim_show_format format, FILE *out,
                                     struct tdxsim_error *error)
{
    struct tdxsim_error unwanted;
    struct trace_reader reader;

    error = error ? error : &unwanted;
    if (!path || !out)
        return error_null_argument(error, __func__);
    if ((unsigned)format > TDXSIM_SHOW_PERFETTO)
        return error_set(error, TDXSIM_E_ARGUMENT, "%u is not a tdxsim_show_format", format);
    PASS(trace_open(&reader, path, NULL, 0, error));

    struct show *show = calloc(1, sizeof(*show));
    if (show)
        show->out = out;
    enum tdxsim_result result =
        show ? show_all(show, &reader, format, error) : error_out_of_memory(error);
    free(show);
    trace_close(&reader);
    return result;
}
