#include "diff/script.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/platform.h>
#include <tdxsim/stepping.h>
#include <tdxsim/trace.h>

enum tdxsim_result setup_open(const struct setup *setup, const struct core *core, const char *trace,
                              struct tdxsim **sim, struct tdxsim_error *error)
{
    const struct tdxsim_config config =
        TDXSIM_CONFIG(.flags = TDXSIM_IGNORE_ENVIRONMENT, .seed = setup->seed,
                      .profile_json = *setup->profile_json ? setup->profile_json : NULL,
                      .image = core->image, .trace = trace, .integrity = setup->integrity,
                      .extensions = core->extensions);
    enum tdxsim_result result = tdxsim_create(&config, sim, error);

    if (result == TDXSIM_OK)
        tdxsim_set_pace(*sim, setup->cycles, setup->instructions);
    return result;
}

bool script_append(struct script *script, const struct op *op)
{
    void *data = NULL;

    if (script->count == script->capacity) {
        size_t capacity = script->capacity ? 2 * script->capacity : 1024;
        struct op *ops = realloc(script->ops, capacity * sizeof(*ops));

        if (!ops)
            return false;
        script->ops = ops;
        script->capacity = capacity;
    }
    if (op->data) {
        data = malloc(op->size + 1);
        if (!data)
            return false;
        memcpy(data, op->data, op->size);
    }
    script->ops[script->count] = *op;
    script->ops[script->count++].data = data;
    return true;
}

void script_remove(struct script *script, size_t first, size_t count)
{
    if (count == 0)
        return;
    for (size_t i = first; i < first + count; i++)
        free((void *)script->ops[i].data);
    script->count -= count;
    memmove(script->ops + first, script->ops + first + count,
            (script->count - first) * sizeof(*script->ops));
}

void script_free(struct script *script)
{
    script_remove(script, 0, script->count);
    free(script->ops);
    script->ops = NULL;
    script->capacity = 0;
}

enum tdxsim_result script_record(const struct script *script, const struct core *core,
                                 const char *path, struct tdxsim_error *error)
{
    struct outcome outcome;
    struct tdxsim *sim;
    enum tdxsim_result result = setup_open(&script->setup, core, path, &sim, error);

    if (result != TDXSIM_OK)
        return result;
    for (size_t i = 0; i < script->count; i++)
        op_perform(sim, &script->ops[i], &outcome);
    error->code = result = tdxsim_trace_finish(sim);
    if (result != TDXSIM_OK)
        snprintf(error->message, sizeof(error->message), "%s", tdxsim_last_error(sim));
    tdxsim_destroy(sim);
    return result;
}
