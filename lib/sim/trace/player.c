#include "sim/trace/player.h"

#include <inttypes.h>
#include <stdlib.h>

#include "cpu/vmx_defs.h"
#include "sim/hold.h"
#include "sim/platform.h"

#define VERSION_1_CYCLES 1000000U /* Before each call. */

struct saved {
    uint64_t id;
    struct tdxsim_snapshot *snapshot;
};

struct player {
    struct tdxsim *sim;
    bool version_1;
    uint8_t *buffer; /* For what loads give. */
    size_t buffer_size;
    struct trace_step **held; /* By LP. */
    unsigned saved_count;
    struct saved saved[TRACE_MAX_SNAPSHOTS];
};

static enum tdxsim_result start(struct player *player, struct trace_reader *reader, uint32_t flags,
                                const char *module, struct tdxsim_error *error)
{
    struct tdxsim_config config = reader->config;
    struct profile profile = {0};

    /* TDXSIM_MODULE applies, but TDXSIM_TRACE might well name the very trace that is being read. */
    config.flags |= flags;
    config.module = module;
    config.module = sim_module_path(&config);
    config.flags |= TDXSIM_IGNORE_ENVIRONMENT;

    if (trace_profile(reader, &profile, error) != TDXSIM_OK) {
        profile_free(&profile);
        return error->code;
    }
    if (sim_create(&config, &profile, &player->sim, error) != TDXSIM_OK)
        return error_prefix(error, "%s:%" PRIu64, reader->path, reader->text.number);

    player->held = calloc(player->sim->lp_count, sizeof(*player->held));
    player->version_1 = reader->version == 1;
    /* The CPU of version 1 keeps time by the step, and answers CPUID from the profile alone. */
    player->sim->machine->fixed_cpuid = player->version_1;
    if (player->version_1)
        tdxsim_set_pace(player->sim, 0, 0);
    return player->held ? TDXSIM_OK : error_out_of_memory(error);
}

enum tdxsim_result player_create(struct trace_reader *reader, uint32_t flags, const char *module,
                                 struct player **player, struct tdxsim_error *error)
{
    *player = calloc(1, sizeof(**player));
    if (!*player)
        return error_out_of_memory(error);

    enum tdxsim_result result = start(*player, reader, flags, module, error);
    if (result != TDXSIM_OK) {
        player_destroy(*player);
        *player = NULL;
    }
    return result;
}

void player_destroy(struct player *player)
{
    if (!player)
        return;

    unsigned lps = player->held ? player->sim->lp_count : 0;
    tdxsim_destroy(player->sim);
    for (unsigned lp = 0; lp < lps; lp++)
        trace_step_free(player->held[lp]);
    free(player->held);
    free(player->buffer);
    free(player);
}

struct tdxsim *player_platform(const struct player *player)
{
    return player->sim;
}

struct trace_step *player_held(const struct player *player, unsigned lp)
{
    return lp < player->sim->lp_count ? player->held[lp] : NULL;
}

static enum tdxsim_result play_snapshot(struct player *player, const struct trace_step *step)
{
    struct tdxsim *sim = player->sim;
    struct saved *saved = player->saved;
    struct saved *end = saved + player->saved_count;

    while (saved < end && saved->id != step->id)
        saved++;
    if (saved == end && step->kind != STEP_SAVE)
        return sim_fail(sim, TDXSIM_E_FORMAT, "no \"save\" comes before this step%s",
                        step->id ? " with that id" : "");
    if (step->kind == STEP_RESTORE)
        return tdxsim_snapshot_restore(sim, saved->snapshot);

    if (saved < end) {
        tdxsim_snapshot_free(sim, saved->snapshot);
        *saved = player->saved[--player->saved_count];
    }
    if (step->kind == STEP_DROP)
        return TDXSIM_OK;
    if (player->saved_count == TRACE_MAX_SNAPSHOTS)
        return sim_fail(sim, TDXSIM_E_LIMIT, "more than the limit of %u snapshots are alive",
                        TRACE_MAX_SNAPSHOTS);
    saved = &player->saved[player->saved_count];
    saved->id = step->id;
    PASS(tdxsim_snapshot_take(sim, &saved->snapshot));
    player->saved_count++;
    return TDXSIM_OK;
}

static enum tdxsim_result set_field(struct player *player, unsigned lp, uint64_t field,
                                    uint64_t value)
{
    return sim_perform(
        player->sim,
        &(struct action){.op = ACTION_SET_GUEST_FIELD, .lp = lp, .arg = {field, value}});
}

static enum tdxsim_result room_for_load(struct player *player, size_t size, struct outcome *outcome,
                                        void **into)
{
    if (size >= player->buffer_size) {
        uint8_t *buffer = realloc(player->buffer, size + 1);

        if (!buffer)
            return sim_out_of_memory(player->sim);
        player->buffer = buffer;
        player->buffer_size = size + 1;
    }
    outcome->data = *into = player->buffer;
    outcome->size = size;
    return TDXSIM_OK;
}

static enum tdxsim_result play_plain(struct player *player, const struct trace_step *step,
                                     struct outcome *outcome)
{
    struct action action = step->action;

    if (action_types[action.op].traits & TRAIT_INTO)
        PASS(room_for_load(player, action.size, outcome, &action.into));
    outcome->result = sim_perform(player->sim, &action);
    outcome->value = action.value;
    return outcome->result < TDXSIM_OK ? outcome->result : TDXSIM_OK;
}

/* Sets the stage for a call as its trace's version and its conditions ask. */
static enum tdxsim_result prepare_call(struct player *player, const struct trace_step *step)
{
    const struct conditions *conditions = &step->conditions;
    struct tdxsim *sim = player->sim;

    PASS(sim_check_lp(sim, step->action.lp));
    if (conditions->no_entropy || conditions->pending || conditions->key_busy || conditions->busy ||
        conditions->random)
        sim_start_watching(sim, conditions->busy);
    if (player->version_1) {
        PASS(tdxsim_advance_tsc(sim, VERSION_1_CYCLES));
        PASS(tdxsim_drop_tlb(sim, step->action.lp));
    }

    /* A VMCS that has been poisoned is for the step itself to meet. */
    enum tdxsim_result result =
        step->has_rip ? set_field(player, step->action.lp, VMCS_GUEST_RIP, step->rip) : TDXSIM_OK;
    return result < TDXSIM_OK ? result : TDXSIM_OK;
}

static enum tdxsim_result begin_call(struct player *player, struct trace_step *step,
                                     struct outcome *outcome)
{
    struct tdxsim_insn insn = step->insn;
    struct action action = step->action;

    PASS(prepare_call(player, step));
    outcome->regs = step->regs;
    action.regs = &outcome->regs;
    action.insn = action.insn ? &insn : NULL;
    if (insn.op == TDXSIM_OP_READ && !step->hold)
        PASS(room_for_load(player, insn.count, outcome, &insn.into));
    if (!step->hold)
        return sim_perform(player->sim, &action);

    /* Other steps will use the player's buffer before this one has ended. */
    if (insn.op == TDXSIM_OP_READ && !(insn.into = step->data = malloc(insn.count + 1)))
        return sim_out_of_memory(player->sim);
    enum tdxsim_result result =
        hold_start(player->sim, &action, (struct hold_point){step->hold, true}, &outcome->held);
    if (outcome->held)
        player->held[action.lp] = step;
    return result;
}

static enum tdxsim_result play_call(struct player *player, struct trace_step *step,
                                    struct outcome *outcome)
{
    unsigned lp = step->action.lp;

    if (step->kind == STEP_RESUME)
        outcome->result = hold_continue(player->sim, lp, &outcome->regs,
                                        (struct hold_point){step->hold, true}, &outcome->held);
    else
        outcome->result = begin_call(player, step, outcome);
    if (outcome->result < TDXSIM_OK)
        return outcome->result;

    outcome->in_guest = sim_lp_in_guest(&player->sim->lps[lp]);
    if (outcome->in_guest && !outcome->held)
        seam_guest_state(machine_lp(player->sim->machine, lp), &outcome->state);
    return TDXSIM_OK;
}

static enum tdxsim_result play(struct player *player, struct trace_step *step, struct prose *report)
{
    struct trace_step *held =
        step->kind == STEP_RESUME ? player_held(player, step->action.lp) : NULL;
    struct outcome outcome = {0};
    enum tdxsim_result result = TDXSIM_OK;

    if (step->kind >= STEP_SAVE)
        return play_snapshot(player, step);
    for (size_t i = 0; i < step->field_count && result >= TDXSIM_OK; i++)
        result = set_field(player, step->action.lp, step->fields[i].field, step->fields[i].value);
    if (step->kind == STEP_GSTATE)
        return result < TDXSIM_OK ? result : TDXSIM_OK;

    result =
        step->action.regs ? play_call(player, step, &outcome) : play_plain(player, step, &outcome);
    if (result == TDXSIM_OK)
        trace_compare(held ? held : step, step, &outcome, report);
    if (report->length && (outcome.result > TDXSIM_ENTERED || outcome.regs.rax) &&
        *tdxsim_why(player->sim))
        prose_add(report, "\n  why: %s", tdxsim_why(player->sim));
    if (held && !outcome.held) {
        trace_step_free(held);
        player->held[step->action.lp] = NULL;
    }
    return result;
}

enum tdxsim_result player_play(struct player *player, struct trace_step *step, struct prose *report,
                               struct tdxsim_error *error)
{
    enum tdxsim_result result = play(player, step, report);

    /* An LP that is not where the step expects it has gone another way than the recording did. */
    if (result == TDXSIM_E_STATE || result == TDXSIM_E_MODULE)
        prose_add(report, "\n  could not be run: %s", tdxsim_last_error(player->sim));
    else if (result != TDXSIM_OK)
        return error_set(error, result, "%s", tdxsim_last_error(player->sim));
    return TDXSIM_OK;
}
