#include "fuzz/rig/play.h"

#include <stdlib.h>

#include "cpu/machine.h"
#include "fuzz/invariants/invariants.h"
#include "sim/platform.h"

#define MAX_CALLS   400U /* Of one input. */
#define MAX_REPEATS 40U
#define CONTENDED   0x80U /* In the byte that picks the scene. */

/* Each scene has a platform to itself, so that a trace holds nothing of the others. */
struct stage {
    struct rig rig;
    struct book book;
    struct tdxsim_snapshot *snapshot;
};

static struct stage *stages[UINT8_MAX + 1];

static struct rig *set_stage(const struct scene *scene, unsigned index)
{
    struct stage *stage = stages[index];

    if (!stage) {
        stage = stages[index] = calloc(1, sizeof(*stage));
        REQUIRE(stage, "out of memory");
        rig_create(&stage->rig, scene->extensions, index & CONTENDED);
        scene->build(&stage->rig, scene->variant);
        stage->book = stage->rig.book;
        REQUIRE(tdxsim_snapshot_take(stage->rig.sim, &stage->snapshot) == TDXSIM_OK, "%s",
                tdxsim_last_error(stage->rig.sim));
    }

    struct rig *rig = &stage->rig;
    REQUIRE(tdxsim_snapshot_restore(rig->sim, stage->snapshot) == TDXSIM_OK, "%s",
            tdxsim_last_error(rig->sim));
    tdxsim_set_pace(rig->sim, MACHINE_DEFAULT_PACE.cycles, MACHINE_DEFAULT_PACE.instructions);
    rig->book = stage->book;
    rig->calls_left = MAX_CALLS;
    return rig;
}

void play_prepare(const struct game *game)
{
    for (unsigned i = 0; i < game->scene_count && !getenv("TDXSIM_TRACE"); i++) {
        set_stage(&game->scenes[i], i);
        set_stage(&game->scenes[i], i | CONTENDED);
    }
}

static const struct repertoire *row_of(const struct game *game, const struct move *move)
{
    const struct repertoire *row = game->moves;

    for (unsigned sum = row->weight; move->kind >= sum; sum += row->weight)
        row++;
    return row;
}

static bool can_go_on(const struct rig *rig)
{
    return rig->calls_left && !rig_is_shut_down(rig);
}

/* Plays the last few moves again and again. */
static void repeat(const struct game *game, struct rig *rig, const struct input *input, unsigned at)
{
    const struct move *move = &input->moves[at];
    unsigned first = at - min_u64(at, 1 + move->pick[0] % 3);

    for (unsigned round = 0; round <= move->leaf % MAX_REPEATS; round++) {
        for (unsigned i = first; i < at && can_go_on(rig); i++) {
            const struct repertoire *row = row_of(game, &input->moves[i]);

            if (row->play)
                row->play(rig, &input->moves[i]);
        }
    }
}

void play(const struct game *game, const uint8_t *data, size_t size)
{
    struct input input;

    input_decode(&input, data, size);
    unsigned index = (input.scene & ~CONTENDED) % game->scene_count;
    const struct scene *scene = &game->scenes[index];
    struct rig *rig = set_stage(scene, index | (input.scene & CONTENDED));

    if (game->begin)
        game->begin(rig, scene->variant);
    for (unsigned i = 0; i < input.count && can_go_on(rig); i++) {
        const struct repertoire *row = row_of(game, &input.moves[i]);

        if (row->play)
            row->play(rig, &input.moves[i]);
        else
            repeat(game, rig, &input, i);
    }
    rig_resume(rig);
    if (game->end)
        game->end(rig);
    check_invariants(rig);
}
