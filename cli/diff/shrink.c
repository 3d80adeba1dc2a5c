/*
 * Each pass walks the script from the start and tries to do without the next run of ops; runs get
 * shorter from pass to pass. Snapshots spare it the part that it has settled. An image is far
 * slower than the built-in core, so it is asked only if that core's last answer has not changed.
 */
#include "diff/shrink.h"

#include <stdio.h>
#include <string.h>

#include "diff/pair.h"

#define MAX_FINE_PASSES 3

struct shrinker {
    struct script *script;
    struct difference *difference;
    struct pair pair;
    struct pair_snapshot start, settled;
    enum tdxsim_result last_result; /* The built-in core's, */
    uint64_t last_status;           /* and its RAX without the details. */
    bool out_of_memory;
};

static void rewind_to(struct shrinker *shrinker, const struct pair_snapshot *snapshot)
{
    shrinker->out_of_memory |= !pair_restore(&shrinker->pair, snapshot);
}

static void run_ours_from(struct shrinker *shrinker, size_t first)
{
    struct pair *pair = &shrinker->pair;

    for (size_t i = first; i < shrinker->script->count; i++)
        op_perform(pair->sim[OURS], &shrinker->script->ops[i], &pair->outcome[OURS]);
}

static bool still_differs_from(struct shrinker *shrinker, size_t first)
{
    const struct script *script = shrinker->script;
    struct pair *pair = &shrinker->pair;
    size_t at = first;

    run_ours_from(shrinker, first);
    if (pair->outcome[OURS].result != shrinker->last_result ||
        pair->outcome[OURS].regs.rax >> 32 != shrinker->last_status)
        return false;

    rewind_to(shrinker, &shrinker->settled);
    while (at < script->count && pair_agrees(pair, &script->ops[at]))
        at++;
    if (at != script->count - 1 || strcmp(pair->difference.kind, shrinker->difference->kind) != 0)
        return false;
    *shrinker->difference = pair->difference;
    return true;
}

static void settle(struct shrinker *shrinker, size_t first, size_t count)
{
    for (size_t i = first; i < first + count; i++)
        pair_agrees(&shrinker->pair, &shrinker->script->ops[i]);
    pair_forget(&shrinker->pair, &shrinker->settled);
    shrinker->out_of_memory |= !pair_save(&shrinker->pair, &shrinker->settled);
}

/* Returns whether it removed anything. */
static bool pass(struct shrinker *shrinker, size_t run)
{
    struct script *script = shrinker->script;
    size_t before = script->count;

    rewind_to(shrinker, &shrinker->start);
    settle(shrinker, 0, 0);
    for (size_t at = 0; at + 1 < script->count && !shrinker->out_of_memory;) {
        size_t count = run < script->count - 1 - at ? run : script->count - 1 - at;
        bool needless = still_differs_from(shrinker, at + count);

        rewind_to(shrinker, &shrinker->settled);
        if (needless) {
            script_remove(script, at, count);
        } else {
            settle(shrinker, at, count);
            at += count;
        }
    }
    return script->count < before;
}

enum tdxsim_result shrink(struct script *script, const struct core *theirs,
                          struct difference *difference, struct tdxsim_error *error)
{
    struct shrinker shrinker = {.script = script, .difference = difference};
    enum tdxsim_result result = pair_open(&shrinker.pair, &script->setup, theirs, error);

    if (result != TDXSIM_OK)
        return result;
    shrinker.out_of_memory = !pair_save(&shrinker.pair, &shrinker.start);
    run_ours_from(&shrinker, 0);
    shrinker.last_result = shrinker.pair.outcome[OURS].result;
    shrinker.last_status = shrinker.pair.outcome[OURS].regs.rax >> 32;

    for (size_t run = script->count / 4; run > 1; run /= 3)
        pass(&shrinker, run);
    for (unsigned fine = 0; fine < MAX_FINE_PASSES && pass(&shrinker, 1); fine++)
        continue;
    pair_close(&shrinker.pair);

    if (!shrinker.out_of_memory)
        return TDXSIM_OK;
    snprintf(error->message, sizeof(error->message), "out of memory while shrinking a trace");
    return error->code = TDXSIM_E_MEMORY;
}
