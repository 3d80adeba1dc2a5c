/* An input's life, and the parties other than guests: faults, the schedule and the caller. */
#include "vmm/fuzz/input.h"

#include <stdlib.h>
#include <string.h>

#include <tdxsim/tdxsim.h>

#include "mem/bits.h"
#include "sim/error.h"
#include "sim/sized.h"

#define KNOWN_FAULTS  BITS(TDXSIM_FAULT_SHUTDOWN, TDXSIM_FAULT_BUSY)
#define MAX_FAULTS    16U
#define MAX_STRIKES   4U /* Of one fault. */
#define MAX_RANGES    4096U
#define SCHEDULE_RUNS 4U /* In one record. */
#define MAX_SCHEDULE  65536U

static const struct tdxsim_range default_range = {0, 4 * MIB};

static enum tdxsim_result check_config(struct tdxsim *sim, const struct tdxsim_fuzz_config *config)
{
    if (config->faults & ~KNOWN_FAULTS)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "faults 0x%x are not of any tdxsim_fault_kind",
                        (unsigned)(config->faults & ~KNOWN_FAULTS));
    if ((config->faults & TDXSIM_FUZZ_FAULT(TDXSIM_FAULT_POISON)) && !config->poison.size)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "TDXSIM_FAULT_POISON needs a range in `poison`");
    if (config->range_count > MAX_RANGES)
        return sim_fail(sim, TDXSIM_E_LIMIT, "%zu ranges are more than the limit of %u",
                        config->range_count, MAX_RANGES);
    if (config->range_count && !config->ranges)
        return error_null_argument(sim_error(sim), "tdxsim_fuzz_begin");
    return TDXSIM_OK;
}

static struct tdxsim_fuzz *copy_input(const void *data, size_t size,
                                      const struct tdxsim_fuzz_config *config)
{
    size_t records = (size + sizeof(struct record) - 1) / sizeof(struct record);
    size_t range_count = max_u64(config->range_count, 1);
    struct tdxsim_fuzz *fuzz = calloc(1, sizeof(*fuzz) + records * sizeof(struct record));
    struct tdxsim_range *ranges = fuzz ? calloc(range_count, sizeof(*ranges)) : NULL;

    if (!ranges) {
        free(fuzz);
        return NULL;
    }
    if (size)
        memcpy(fuzz->records, data, size);
    fuzz->record_count = records;
    fuzz->range_count = range_count;
    fuzz->ranges = memcpy(ranges, config->range_count ? config->ranges : &default_range,
                          range_count * sizeof(*ranges));
    return fuzz;
}

static unsigned nth_kind(uint32_t kinds, unsigned nth)
{
    for (nth %= __builtin_popcount(kinds); nth; nth--)
        kinds &= kinds - 1;
    return __builtin_ctz(kinds);
}

static enum tdxsim_result inject(struct tdxsim *sim, const struct record *record, uint32_t kinds,
                                 struct tdxsim_range poison)
{
    /* A leaf's number, where it is one, narrows the fault to that leaf's first few calls. */
    const struct tdxsim_leaf_info *leaf = tdxsim_leaf_find(TDXSIM_SIDE_HOST, record->detail);

    return tdxsim_inject(
        sim,
        &TDXSIM_FAULT(.kind = nth_kind(kinds, record->action), .leaf = leaf ? leaf->name : NULL,
                      .nth = 1 + (leaf ? record->pick[0] % 4 : record->pick[0]),
                      .count = 1 + record->pick[1] % MAX_STRIKES,
                      .address = poison.size ? poison.base + record->value % poison.size : 0));
}

static enum tdxsim_result inject_faults(struct tdxsim_fuzz *fuzz,
                                        const struct tdxsim_fuzz_config *config)
{
    struct tdxsim_platform_info platform = {.size = sizeof(platform)};
    uint32_t kinds = config->faults;
    unsigned count = 0;

    PASS(tdxsim_platform_info(fuzz->sim, &platform));
    if (platform.module)
        kinds &= ~TDXSIM_FUZZ_FAULT(TDXSIM_FAULT_BUSY);
    for (size_t i = 0; kinds && i < fuzz->record_count && count < MAX_FAULTS; i++) {
        if (record_party(&fuzz->records[i]) != PARTY_FAULTS)
            continue;
        PASS(inject(fuzz->sim, &fuzz->records[i], kinds, config->poison));
        count++;
    }
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_fuzz_begin(struct tdxsim *sim, const void *data, size_t size,
                                     const struct tdxsim_fuzz_config *config,
                                     struct tdxsim_fuzz **fuzz)
{
    struct tdxsim_fuzz_config own;

    NEED(sim, sim && fuzz && (data || !size));
    *fuzz = NULL;
    PASS(sim_sized_read(sim, &own, sizeof(own), config, "tdxsim_fuzz_config"));
    PASS(check_config(sim, &own));

    struct tdxsim_fuzz *made = copy_input(data, min_u64(size, TDXSIM_FUZZ_MAX_BYTES), &own);
    if (!made)
        return sim_out_of_memory(sim);
    made->sim = sim;

    enum tdxsim_result result = inject_faults(made, &own);
    if (result == TDXSIM_OK)
        *fuzz = made;
    else
        tdxsim_fuzz_end(made);
    return result;
}

/*
 * A record holds stretches without a switch, each ended by a switch. Most races need few switches,
 * far apart, which a byte for each choice would seldom give.
 */
static uint32_t spell_schedule(const struct tdxsim_fuzz *fuzz, uint8_t choices[MAX_SCHEDULE])
{
    uint32_t count = 0;

    for (size_t i = 0; i < fuzz->record_count; i++) {
        const struct record *record = &fuzz->records[i];

        for (unsigned run = 0; record_party(record) == PARTY_SCHEDULE && run < SCHEDULE_RUNS;
             run++) {
            uint8_t stretch = record->value >> 8 * run;

            if (count + stretch >= MAX_SCHEDULE)
                return count;
            count += stretch;
            choices[count++] = record->pick[run];
        }
    }
    return count;
}

enum tdxsim_result tdxsim_fuzz_run(struct tdxsim_fuzz *fuzz, const struct tdxsim_task *tasks,
                                   unsigned count)
{
    struct tdxsim_scheduler *scheduler;
    struct tdxsim_error error;

    NEED(NULL, fuzz);
    uint8_t *choices = calloc(1, MAX_SCHEDULE);
    if (!choices)
        return sim_out_of_memory(fuzz->sim);

    enum tdxsim_result result =
        tdxsim_scheduler_create(&TDXSIM_SCHEDULE(.search = TDXSIM_SEARCH_BYTES, .bytes = choices,
                                                 .byte_count = spell_schedule(fuzz, choices)),
                                &scheduler, &error);
    free(choices);
    if (result != TDXSIM_OK)
        return sim_fail(fuzz->sim, result, "%s", error.message);
    result = tdxsim_scheduler_run(scheduler, fuzz->sim, tasks, count);
    tdxsim_scheduler_destroy(scheduler);
    return result;
}

uint64_t tdxsim_fuzz_choose(struct tdxsim_fuzz *fuzz, uint64_t limit)
{
    for (size_t i; fuzz && (i = fuzz->next_choice++) < fuzz->record_count;) {
        if (record_party(&fuzz->records[i]) == PARTY_CALLER)
            return limit ? fuzz->records[i].value % limit : fuzz->records[i].value;
    }
    return 0;
}

void tdxsim_fuzz_end(struct tdxsim_fuzz *fuzz)
{
    if (!fuzz)
        return;
    for (unsigned i = 0; i < fuzz->guest_count; i++)
        tdxsim_guest_detach(fuzz->sim, fuzz->guests[i].tdvpr, 0);
    tdxsim_clear_faults(fuzz->sim);
    free(fuzz->ranges);
    free(fuzz);
}
