/* Replaying a trace as it is read. */
#include <inttypes.h>

#include <tdxsim/host.h>
#include <tdxsim/trace.h>

#include "sim/check/check.h"
#include "sim/error.h"
#include "sim/sized.h"
#include "sim/trace/player.h"

#define REPORT_BYTES 4096U

/* Counts a mismatch and tells the caller of it. Returns whether to go on. */
static bool mismatch(struct tdxsim_replay *replay, const char *path, const struct trace_step *step,
                     const char *differences)
{
    char text[2 * REPORT_BYTES];
    struct prose report = prose_start(text, sizeof(text));

    replay->failed++;
    prose_add(&report, "%s:%" PRIu64 ": %s", path, step->line, trace_step_name(step));
    if (step->action.lp != TDXSIM_ANY_LP)
        prose_add(&report, " on LP %u", step->action.lp);
    prose_add(&report, "%s", differences);
    return replay->on_mismatch && replay->on_mismatch(replay->arg, text);
}

static enum tdxsim_result play_all(struct trace_reader *reader, struct player *player,
                                   struct tdxsim_replay *replay, struct tdxsim_error *error)
{
    char differences[REPORT_BYTES];
    struct trace_step *step;

    for (bool go_on = true; go_on;) {
        struct prose report = prose_start(differences, sizeof(differences));

        PASS(trace_next(reader, &step, error));
        if (!step || (replay->last_line && step->line > replay->last_line)) {
            trace_step_free(step);
            break;
        }

        check_at_line(player_platform(player), reader->path, step->line);
        enum tdxsim_result result = player_play(player, step, &report, error);
        if (result != TDXSIM_OK)
            error_prefix(error, "%s:%" PRIu64, reader->path, step->line);
        else if (report.length)
            go_on = mismatch(replay, reader->path, step, differences);
        else
            replay->passed++;
        if (player_held(player, step->action.lp) != step)
            trace_step_free(step);
        PASS(result);
    }
    return TDXSIM_OK;
}

static enum tdxsim_result replay_from(struct trace_reader *reader, struct tdxsim_replay *replay,
                                      struct tdxsim_error *error)
{
    struct player *player;

    PASS(player_create(reader, replay->flags, replay->module, &player, error));
    if (replay->on_start)
        replay->on_start(replay->arg, player_platform(player));

    enum tdxsim_result result = play_all(reader, player, replay, error);
    if (replay->on_end)
        replay->on_end(replay->arg, player_platform(player));
    player_destroy(player);
    return result;
}

enum tdxsim_result tdxsim_replay(const char *path, struct tdxsim_replay *replay,
                                 struct tdxsim_error *error)
{
    struct tdxsim_error unwanted;
    struct tdxsim_replay own;
    struct trace_reader reader;

    error = error ? error : &unwanted;
    if (!path || !replay)
        return error_null_argument(error, __func__);
    PASS(sized_read(error, &own, sizeof(own), replay, "tdxsim_replay"));
    PASS(trace_open(&reader, path, own.text, own.text_size, error));

    enum tdxsim_result result = replay_from(&reader, &own, error);
    trace_close(&reader);
    sized_write(NULL, replay, &own, sizeof(own), "tdxsim_replay");
    return result;
}
