/* Episodes, each on a new pair of platforms; and their sessions, each from the same ready module.
 */
#include "diff/gen/generate.h"

#include <stdio.h>

#include "diff/gen/fields.h"
#include "diff/gen/host.h"
#include "diff/gen/memory.h"
#include "diff/gen/migrate.h"
#include "diff/gen/operands.h"
#include "diff/gen/platform.h"
#include "diff/gen/servtd.h"
#include "diff/gen/td.h"
#include "diff/gen/vcpu.h"

#define SESSION_ROUNDS 160U

static void run_some_vcpu(struct world *w, struct td *td)
{
    run_guest(w, any_vcpu(w, td), 1 + below(w->dice, 12));
}

static void wild_calls(struct world *w, struct td *td)
{
    struct detour detour;

    detour_begin(w, &detour);
    for (uint64_t left = 1 + below(w->dice, 12); left > 0; left--)
        any_wild_seamcall(w, td);
    run_guest(w, any_vcpu(w, td), 2);
    detour_end(w, &detour);
}

static void use_pamt(struct world *w, struct td *td)
{
    (void)td;
    exercise_pamt(w);
}

static void add_td(struct world *w, struct td *td)
{
    struct td_plan plan = any_plan(w);

    plan.servtd = chance(w->dice, 50) ? td : NULL;
    build_td(w, &plan);
}

static void try_teardown(struct world *w, struct td *td)
{
    struct detour detour;

    detour_begin(w, &detour);
    tear_down(w, td);
    run_some_vcpu(w, any_td(w));
    detour_end(w, &detour);
}

static void update(struct world *w, struct td *td)
{
    if (chance(w->dice, 30))
        create_td(w, td->l2_vms);
    update_module(w);
}

/* An uncorrectable error in one of a guest's pages or in a buffer, for whoever reads it next. */
static void poison_data(struct world *w, struct td *td)
{
    uint64_t gpa = GPA_WORK + PAGE * below(w->dice, 6);
    struct tdxsim_regs entry = seamcall_once(
        w, host_lp(w), REGS(.rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = gpa, .rdx = td->tdr), 0);
    struct detour detour;

    if (entry.rax != TDXSIM_TDX_SUCCESS || (entry.rcx & ADDRESS_BITS) < SMALL_PAGES)
        return;
    detour_begin(w, &detour);
    bench_do(w->bench, &(struct op){OP_POISON, .address = entry.rcx & ADDRESS_BITS});
    w->now.focus_gpa = GPA_WORK;
    for (unsigned left = 4; left > 0; left--) {
        run_some_vcpu(w, td);
        host_memory(w, td);
    }
    if (td->vcpu_count)
        guest_read(w, any_vcpu(w, td), gpa, 8);
    wild_calls(w, td);
    tear_down(w, td);
    detour_end(w, &detour);
}

/* The same in a structure of the module's. The cores lay a page out differently, so it is all hit.
 */
static void poison_structure(struct world *w, struct td *td)
{
    const struct vcpu *vcpu = any_vcpu(w, td);
    uint64_t page = ONE_OF(w->dice, td->tdr, vcpu ? vcpu->tdvpr : td->tdr, AT_OUTPUT, AT_INPUT);
    struct detour detour;

    detour_begin(w, &detour);
    for (unsigned lp = 0; lp < LPS; lp++)
        leave_guest(w, lp);
    for (uint64_t line = page; line < page + PAGE; line += TDXSIM_LINE_SIZE)
        bench_do(w->bench, &(struct op){OP_POISON, .address = line});
    for (unsigned left = 6; left > 0; left--) {
        const struct tdxsim_leaf_info *leaf = any_leaf(w, TDXSIM_SIDE_HOST);

        seamcall_once(w, host_lp(w), plausible_operands(w, td, leaf), 0);
    }
    detour_end(w, &detour);
}

static const struct {
    unsigned weight[FOCUS_COUNT]; /* all, bringup, memory, metadata, guest, l2, migration */
    void (*run)(struct world *w, struct td *td);
} activities[] = {
    {{300, 300, 150, 100, 900, 600}, run_some_vcpu},
    {{300, 100, 800, 20, 60, 250}, host_memory},
    {{200, 200, 10, 900, 30, 100}, host_metadata},
    {{12, 4, 40, 0, 2, 20}, split_and_merge},
    {{40, 40, 20, 10, 5, 10}, wild_calls},
    {{40, 40, 60, 0, 0, 5}, use_pamt},
    {{8, 20, 4, 8, 6, 4}, add_td},
    {{6, 6, 8, 0, 0, 2}, try_teardown},
    {{1, 10, 0, 1, 1, 1}, update},
    {{2, 0, 3, 0, 2, 1}, poison_data},
    {{3, 0, 6, 0, 0, 0}, poison_structure},
};

static void run_session(struct world *w)
{
    unsigned rounds = w->focus == FOCUS_BRINGUP ? SESSION_ROUNDS / 8 : SESSION_ROUNDS;

    w->now.noise = ONE_OF(w->dice, 0, 5, 10, 20, 30);
    if (w->focus == FOCUS_MIGRATION || (w->focus == FOCUS_ALL && chance(w->dice, 25))) {
        migrate(w);
        return;
    }
    add_td(w, NULL);
    if (any_td(w) && chance(w->dice, w->focus == FOCUS_MEMORY ? 40 : w->now.has_huge_page ? 30 : 3))
        merge_pages(w, any_td(w));
    for (; rounds > 0 && is_live(w) && any_td(w); rounds--) {
        size_t chosen = choose_index(w->dice, &activities[0].weight[w->focus],
                                     sizeof(activities[0]), COUNT_OF(activities));

        activities[chosen].run(w, any_td(w));
    }
}

static void run_episode(struct world *w, unsigned sessions)
{
    w->now = (struct beliefs){
        .dynamic_pamt = chance(w->dice, 35),
        .has_huge_page = chance(w->dice, 15),
        .next_small = SMALL_PAGES,
        .next_large = LARGE_PAGES,
        .noise = ONE_OF(w->dice, 0, 10, 30),
    };
    if (!bring_up(w))
        return;
    for (; sessions > 0 && is_live(w); sessions--) {
        struct detour detour;

        detour_begin(w, &detour);
        run_session(w);
        detour_end(w, &detour);
    }
}

static void choose_setup(struct world *w, struct tdxsim *stock, struct setup *setup)
{
    static const uint64_t paces[][2] = {{10000, 1000}, {10000, 1000}, {10000, 1000},
                                        {1000000, 0},  {500, 1},      {3000, 1}};
    const uint64_t *pace = PICK(w->dice, paces);

    *setup = (struct setup){
        .seed = roll(w->dice),
        .integrity = chance(w->dice, 25) ? TDXSIM_INTEGRITY_LOGICAL : TDXSIM_INTEGRITY_OF_PROFILE,
        .cycles = pace[0],
        .instructions = pace[1],
    };
    if (chance(w->dice, w->focus == FOCUS_BRINGUP ? 95 : 75))
        vary_profile(w->dice, stock, setup->profile_json, sizeof(setup->profile_json));
}

enum tdxsim_result generate(struct bench *bench, const struct core *theirs, uint64_t seed,
                            enum focus focus, struct tdxsim_error *error)
{
    struct dice dice = {seed};
    struct world w = {.bench = bench, .dice = &dice, .focus = focus};
    struct setup *setup = &bench->script.setup;
    struct tdxsim *stock = NULL;
    enum tdxsim_result result =
        setup_open(&(struct setup){0}, &(struct core){0}, NULL, &stock, error);

    dice.state = roll(&dice); /* So that nearby seeds share no stretch of the sequence. */
    while (result == TDXSIM_OK && !bench->ended) {
        choose_setup(&w, stock, setup);
        result = pair_open(&bench->pair, setup, theirs, error);
        bench->stuck = false;
        if (result == TDXSIM_OK)
            run_episode(&w, focus == FOCUS_BRINGUP ? 1 : *setup->profile_json ? 2 : 6);
        else if (*setup->profile_json && result != TDXSIM_E_MEMORY)
            result = TDXSIM_OK; /* No machine can have that profile. */
        pair_close(&bench->pair);
        script_free(&bench->script);
    }
    tdxsim_destroy(stock);

    if (result != TDXSIM_OK || !bench->out_of_memory)
        return result;
    snprintf(error->message, sizeof(error->message), "out of memory");
    return error->code = TDXSIM_E_MEMORY;
}
