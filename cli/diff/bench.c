#include "diff/bench.h"

static const struct outcome not_done = {.result = TDXSIM_E_STATE};

static void need_memory(struct bench *bench, bool got_it)
{
    bench->out_of_memory |= !got_it;
    bench->ended |= !got_it;
}

static const struct outcome *perform(struct bench *bench, const struct op *op, bool keep)
{
    const struct outcome *outcome = &bench->pair.outcome[THEIRS];

    if (!bench_is_live(bench))
        return &not_done;

    bool agreed = pair_agrees(&bench->pair, op);
    if (keep || !agreed)
        need_memory(bench, script_append(&bench->script, op));
    if (op_is_step(op))
        tally_step(&bench->tally, op, outcome);
    if (!agreed && pair_met_accident(&bench->pair, op))
        bench->accidents++;
    else if (!agreed && !bench->ended)
        bench->ended = !bench->on_difference(bench->arg, &bench->script, &bench->pair.difference);
    bench->ended |= bench->tally.steps >= bench->step_limit;
    bench->stuck = !agreed;
    return agreed ? outcome : &not_done;
}

const struct outcome *bench_do(struct bench *bench, const struct op *op)
{
    return perform(bench, op, true);
}

const struct outcome *bench_peek(struct bench *bench, const struct op *op)
{
    return perform(bench, op, false);
}

void bench_mark(struct bench *bench, struct bench_mark *mark)
{
    *mark = (struct bench_mark){.script_count = bench->script.count, .stuck = bench->stuck};
    if (bench_is_live(bench))
        need_memory(bench, pair_save(&bench->pair, &mark->snapshot));
}

void bench_rewind(struct bench *bench, struct bench_mark *mark)
{
    if (!bench->ended && !mark->stuck) {
        need_memory(bench, pair_restore(&bench->pair, &mark->snapshot));
        script_remove(&bench->script, mark->script_count, bench->script.count - mark->script_count);
        bench->stuck = false;
    }
    pair_forget(&bench->pair, &mark->snapshot);
}
