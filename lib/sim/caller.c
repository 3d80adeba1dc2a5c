#include "sim/caller.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "sim/platform.h"
#include "sim/prose.h"

struct caller *caller_self(struct tdxsim *sim)
{
    pthread_t self = pthread_self();
    struct caller *caller = atomic_load_explicit(&sim->callers, memory_order_acquire);

    while (caller && !pthread_equal(caller->thread, self))
        caller = caller->next;
    if (caller)
        return caller;

    caller = calloc(1, sizeof(*caller));
    if (!caller)
        return NULL;
    caller->thread = self;
    caller->next = sim->callers;
    while (!atomic_compare_exchange_weak(&sim->callers, &caller->next, caller))
        continue;
    return caller;
}

struct caller *caller_remember(struct tdxsim *sim, const struct lp *lp, enum tdxsim_result result)
{
    struct caller *caller = caller_self(sim);

    if (caller && result < TDXSIM_OK) {
        error_set(&caller->error, result, "%s", lp->error);
    } else if (caller) {
        caller->note = lp->note;
        caller->context[0] = '\0';
    }
    return caller;
}

void callers_free(struct tdxsim *sim)
{
    for (struct caller *caller = sim->callers, *next; caller; caller = next) {
        next = caller->next;
        free(caller);
    }
}

static const char *operand_name(uint64_t value)
{
    return tdxsim_operand_name(value);
}

static const char *host_leaf_name(uint64_t value)
{
    return tdxsim_leaf_name(TDXSIM_SIDE_HOST, value);
}

static void add_argument(struct prose *prose, const char *placeholder, uint64_t value)
{
    static const struct {
        const char *placeholder;
        const char *(*name)(uint64_t value);
    } namers[] = {
        {"{operand}", operand_name},
        {"{leaf}", host_leaf_name},
        {"{op_state}", tdxsim_op_state_name},
        {"{sept_state}", tdxsim_sept_state_name},
        {"{page_type}", tdxsim_page_type_name},
    };
    const char *name = NULL;

    for (size_t i = 0; i < COUNT_OF(namers); i++) {
        if (strncmp(placeholder, namers[i].placeholder, strlen(namers[i].placeholder)) == 0)
            name = namers[i].name(value);
    }
    if (name)
        prose_add(prose, "%s", name);
    else if (placeholder[1] == 'd')
        prose_add(prose, "%" PRIu64, value);
    else
        prose_add(prose, "0x%" PRIx64, value);
}

void note_format(const struct lp_note *note, char *text, size_t size)
{
    struct prose prose = prose_start(text, size);
    const char *rest = note->format ? note->format : "";

    for (unsigned i = 0; i < LP_NOTE_ARGS; i++) {
        const char *open = strchr(rest, '{');
        const char *close = open ? strchr(open, '}') : NULL;

        if (!close)
            break;
        prose_add(&prose, "%.*s", (int)(open - rest), rest);
        add_argument(&prose, open, note->args[i]);
        rest = close + 1;
    }
    prose_add(&prose, "%s", rest);
}

const char *tdxsim_why(struct tdxsim *sim)
{
    struct caller *caller = sim ? caller_self(sim) : NULL;

    if (!caller)
        return "";
    if (caller->context[0])
        return caller->context;
    note_format(&caller->note, caller->why, sizeof(caller->why));
    return caller->why;
}
