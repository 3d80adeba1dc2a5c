#include "sim/schedule.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "mem/bits.h"
#include "sim/error.h"
#include "sim/sized.h"
#include "sim/splitmix.h"

#define MAX_CHOICES      (16U << 20)
#define DEFAULT_SCHEDULE "default"

struct choice {
    uint8_t answer;
    uint8_t options; /* 0 in a schedule that has not been run. */
    bool preempts;
};

struct tdxsim_scheduler {
    struct tdxsim_schedule config;
    uint8_t *bytes;
    uint64_t draws;
    unsigned odds; /* Of a random search: one choice in so many is not the default. */

    struct choice *choices;
    size_t room;
    size_t planned; /* So many answers are laid down before the run. */
    size_t made;
    bool overflowed;
    bool diverged;
    char *text;
};

static bool make_room(struct tdxsim_scheduler *scheduler, size_t count)
{
    if (count <= scheduler->room)
        return true;
    if (count > MAX_CHOICES)
        return false;

    size_t room = min_u64(count * 2, MAX_CHOICES);
    struct choice *choices = realloc(scheduler->choices, room * sizeof(*choices));
    if (!choices)
        return false;
    memset(choices + scheduler->room, 0, (room - scheduler->room) * sizeof(*choices));
    scheduler->choices = choices;
    scheduler->room = room;
    return true;
}

/* Reads "12:1,40:2": at choice 12 answer 1, and at choice 40 answer 2. */
static bool plan(struct tdxsim_scheduler *scheduler, const char *text)
{
    if (strcmp(text, DEFAULT_SCHEDULE) == 0)
        return true;
    for (char *end;; text = end + 1) {
        unsigned long at = strtoul(text, &end, 10);

        if (end == text || *end != ':' || at < scheduler->planned || at >= MAX_CHOICES ||
            !make_room(scheduler, at + 1))
            return false;
        text = end + 1;

        unsigned long answer = strtoul(text, &end, 10);
        if (end == text || answer >= TDXSIM_MAX_TASKS || (*end && *end != ','))
            return false;
        scheduler->choices[at].answer = answer;
        scheduler->planned = at + 1;
        if (!*end)
            return true;
    }
}

static enum tdxsim_result set_up(struct tdxsim_scheduler *scheduler,
                                 const struct tdxsim_schedule *schedule, struct tdxsim_error *error)
{
    struct tdxsim_schedule *config = &scheduler->config;

    PASS(sized_read(error, config, sizeof(*config), schedule, "tdxsim_schedule"));
    if (config->search > TDXSIM_SEARCH_BYTES)
        return error_set(error, TDXSIM_E_ARGUMENT, "%u is not a tdxsim_search", config->search);
    if (config->search == TDXSIM_SEARCH_REPLAY &&
        (!config->replay || !plan(scheduler, config->replay)))
        return error_set(error, TDXSIM_E_FORMAT,
                         "\"%s\" is not a schedule; one reads like \"12:1,40:2\"",
                         config->replay ? config->replay : "");
    if (config->search != TDXSIM_SEARCH_BYTES || !config->byte_count)
        return TDXSIM_OK;

    if (!config->bytes)
        return error_null_argument(error, "tdxsim_scheduler_create");
    scheduler->bytes = malloc(config->byte_count);
    if (!scheduler->bytes)
        return error_out_of_memory(error);
    memcpy(scheduler->bytes, config->bytes, config->byte_count);
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_scheduler_create(const struct tdxsim_schedule *schedule,
                                           struct tdxsim_scheduler **scheduler,
                                           struct tdxsim_error *error)
{
    if (!scheduler)
        return error_null_argument(error, __func__);
    *scheduler = calloc(1, sizeof(**scheduler));
    if (!*scheduler)
        return error_out_of_memory(error);

    enum tdxsim_result result = set_up(*scheduler, schedule, error);
    if (result != TDXSIM_OK) {
        tdxsim_scheduler_destroy(*scheduler);
        *scheduler = NULL;
    }
    return result;
}

void tdxsim_scheduler_destroy(struct tdxsim_scheduler *scheduler)
{
    if (!scheduler)
        return;
    free(scheduler->bytes);
    free(scheduler->choices);
    free(scheduler->text);
    free(scheduler);
}

void schedule_begin(struct tdxsim_scheduler *scheduler)
{
    scheduler->made = 0;
    scheduler->overflowed = scheduler->diverged = false;
    /* Some races need two switches close together, and others a long undisturbed run. */
    scheduler->draws = scheduler->config.seed;
    scheduler->odds = 2U << splitmix_next(&scheduler->draws) % 6;
}

static unsigned answer(struct tdxsim_scheduler *scheduler, unsigned options, bool preempts)
{
    size_t at = scheduler->made;

    if (scheduler->config.search == TDXSIM_SEARCH_RANDOM) {
        uint64_t draw = splitmix_next(&scheduler->draws);

        if (!preempts)
            return draw % options;
        return draw % scheduler->odds ? 0 : 1 + (draw >> 32) % (options - 1);
    }
    if (scheduler->config.search == TDXSIM_SEARCH_BYTES)
        return at < scheduler->config.byte_count ? scheduler->bytes[at] % options : 0;
    if (at >= scheduler->planned)
        return 0;

    const struct choice *planned = &scheduler->choices[at];
    scheduler->diverged |=
        planned->answer >= options || (planned->options && planned->options != options);
    return planned->answer % options;
}

unsigned schedule_choose(struct tdxsim_scheduler *scheduler, unsigned options, bool preempts)
{
    if (options < 2)
        return 0;
    if (!make_room(scheduler, scheduler->made + 1)) {
        scheduler->overflowed = true;
        return 0;
    }

    unsigned picked = answer(scheduler, options, preempts);
    scheduler->choices[scheduler->made++] = (struct choice){picked, options, preempts};
    return picked;
}

enum tdxsim_result schedule_end(struct tdxsim_scheduler *scheduler, struct tdxsim *sim)
{
    if (scheduler->overflowed)
        return sim_fail(sim, TDXSIM_E_LIMIT, "the run came to more than %u scheduling choices",
                        MAX_CHOICES);
    if (scheduler->diverged || scheduler->made < scheduler->planned)
        return sim_fail(
            sim, TDXSIM_E_STATE,
            "the tasks did not come to the choices that the schedule expects; every run must start "
            "from the same state of the platform and of the tasks");
    return TDXSIM_OK;
}

/* Depth first: changes the last answer that can still change, and forgets those after it. */
static bool backtrack(struct tdxsim_scheduler *scheduler)
{
    size_t preemptions = 0;

    for (size_t at = 0; at < scheduler->made; at++)
        preemptions += scheduler->choices[at].preempts && scheduler->choices[at].answer;

    for (size_t at = scheduler->made; at-- > 0;) {
        struct choice *choice = &scheduler->choices[at];

        preemptions -= choice->preempts && choice->answer;
        if (choice->answer + 1 < choice->options &&
            preemptions + choice->preempts <= scheduler->config.preemptions) {
            choice->answer++;
            scheduler->planned = at + 1;
            return true;
        }
    }
    return false;
}

bool tdxsim_scheduler_next(struct tdxsim_scheduler *scheduler)
{
    if (scheduler && scheduler->config.search == TDXSIM_SEARCH_RANDOM) {
        scheduler->config.seed++;
        return true;
    }
    return scheduler && scheduler->config.search == TDXSIM_SEARCH_EXHAUSTIVE &&
           backtrack(scheduler);
}

const char *tdxsim_scheduler_describe(struct tdxsim_scheduler *scheduler)
{
    size_t size = 0;

    if (!scheduler)
        return "";
    free(scheduler->text);
    scheduler->text = NULL;

    FILE *text = open_memstream(&scheduler->text, &size);
    if (!text)
        return "";
    for (size_t at = 0, count = 0; at < scheduler->made; at++) {
        if (scheduler->choices[at].answer)
            fprintf(text, "%s%zu:%u", count++ ? "," : "", at, scheduler->choices[at].answer);
    }
    if (fclose(text) != 0)
        return "";
    return size ? scheduler->text : DEFAULT_SCHEDULE;
}
