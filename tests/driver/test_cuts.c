/*
 * Seeded properties: wherever the transport is cut or damaged, exactly one side can run the TD
 * afterwards, with its data whole. TDXSIM_TEST_SEEDS sets how many seeds each test takes.
 */
#include <stdlib.h>

#include "pair.h"
#include "sim/splitmix.h"
#include "vmm/migrate/link.h"

#define MAX_FRAMES 200U

/* The pages and modes of a migration, and where each frame starts when nothing goes wrong. */
struct plan {
    uint64_t random;
    unsigned pages, head_start;
    struct tdxsim_migration_config config;
    uint64_t starts[2][MAX_FRAMES + 1];
    unsigned frames[2];
};

struct tally {
    unsigned aborted, arrived, reconnected;
};

static unsigned seed_count(void)
{
    const char *text = getenv("TDXSIM_TEST_SEEDS");

    return text ? strtoul(text, NULL, 0) : 2;
}

static struct pipe *pipe_of(struct pair *p, unsigned direction)
{
    return direction ? &p->destination.out : &p->source.out;
}

static void start(struct pair *p, const struct plan *plan)
{
    build_td(p, TDXSIM_TD_CONFIG(.vcpus = 2), plan->pages);
    let_write(&p->source, plan->head_start);
    begin(p, plan->config);
}

static void clear_away(struct pair *p)
{
    struct host *hosts[] = {&p->source, &p->destination};

    conclude(p);
    for (unsigned i = 0; i < 2; i++) {
        assert_ok(hosts[i]->world.sim, tdxsim_td_destroy(hosts[i]->world.td));
        hosts[i]->world.td = NULL;
    }
}

static void make_plan(struct pair *p, struct plan *plan, unsigned seed)
{
    *plan = (struct plan){.random = seed};
    plan->pages = 8 + splitmix_next(&plan->random) % 8;
    plan->head_start = splitmix_next(&plan->random) % 20;
    plan->config = MIGRATION(.flags = seed % 2 ? TDXSIM_MIGRATE_POST_COPY : 0, .settle_pages = 1,
                             .max_rounds = 2);
    plan->config.streams = 1 + splitmix_next(&plan->random) % 3;
    plan->config.bundle_pages = 3 + splitmix_next(&plan->random) % 3;

    start(p, plan);
    settle(p, 1);
    assert_phase(&p->source, DONE);
    for (unsigned direction = 0; direction < 2; direction++) {
        const struct pipe *pipe = pipe_of(p, direction);
        unsigned *count = &plan->frames[direction];

        for (uint64_t at = 0; at < pipe->written; plan->starts[direction][++*count] = at) {
            assert_true(*count < MAX_FRAMES);
            at += sizeof(struct frame_header) + ((struct frame_header *)(pipe->data + at))->size;
        }
    }
    assert_true(plan->frames[0] > p->source.progress.bundles);
    clear_away(p);
}

static uint64_t somewhere_in(struct plan *plan, unsigned direction, unsigned frame)
{
    const uint64_t *starts = &plan->starts[direction][frame];

    return starts[0] + splitmix_next(&plan->random) % (starts[1] - starts[0]);
}

static void check_outcome(struct pair *p, struct tally *tally)
{
    settle(p, 1);
    assert_true(p->source.result != TDXSIM_OK || p->destination.result != TDXSIM_OK);
    if (p->source.progress.phase == TDXSIM_PHASE_STRANDED) {
        assert_false(can_run(&p->source));
        tally->reconnected++;
        reconnect(p);
        settle(p, 1);
    }

    assert_int_equal(can_run(&p->source) + can_run(&p->destination), 1);
    assert_int_equal(p->source.progress.phase, p->destination.progress.phase);
    assert_int_equal(p->source.progress.phase,
                     can_run(&p->source) ? TDXSIM_PHASE_ABORTED : TDXSIM_PHASE_DONE);
    tally->aborted += can_run(&p->source);
    tally->arrived += can_run(&p->destination);
    check_memory(p, can_run(&p->source) ? &p->source : &p->destination);
    clear_away(p);
}

enum mishap {
    CUT_BEFORE,
    CUT_INSIDE,
    FLIP
};

static void check_every_frame(struct pair *p, enum mishap mishap)
{
    for (unsigned seed = 0; seed < seed_count(); seed++) {
        struct tally tally = {0};
        struct plan plan;

        make_plan(p, &plan, seed);
        for (unsigned direction = 0; direction < 2; direction++) {
            struct pipe *pipe = pipe_of(p, direction);

            for (unsigned frame = 0; frame < plan.frames[direction]; frame++) {
                start(p, &plan);
                *(mishap == FLIP ? &pipe->flip_at : &pipe->cut_at) =
                    mishap == CUT_BEFORE ? plan.starts[direction][frame]
                                         : somewhere_in(&plan, direction, frame);
                check_outcome(p, &tally);
            }
        }
        assert_true(tally.aborted > 10 && tally.arrived > 0 && tally.reconnected > 0);
    }
}

static void a_cut_before_any_frame_leaves_one_whole_td(void **state)
{
    check_every_frame(*state, CUT_BEFORE);
}

static void so_does_a_cut_inside_any_frame(void **state)
{
    check_every_frame(*state, CUT_INSIDE);
}

static void so_does_a_changed_bit_in_any_frame(void **state)
{
    check_every_frame(*state, FLIP);
}

/* Changes the type, or a byte near the start, of the frame that is next to be read. */
static void forge(struct pipe *pipe, uint64_t random)
{
    struct frame_header *header = next_frame(pipe);
    uint8_t *payload = (uint8_t *)(header + 1);

    if (header->size == 0 || random % 4 == 0)
        header->type = (header->type + 1 + (random >> 8) % FRAME_PHASE) % (FRAME_PHASE + 1);
    else
        payload[(random >> 8) % min_u64(header->size, 64)] ^= 1U << (random >> 40) % 8;
    frame_seal(header, payload);
}

/* A host that lies can lose the TD, as on hardware. It cannot make two. */
static void a_forged_frame_never_lets_both_sides_run(void **state)
{
    struct pair *p = *state;
    struct host *hosts[] = {&p->source, &p->destination};

    for (unsigned seed = 0; seed < seed_count(); seed++) {
        unsigned refused = 0;
        struct plan plan;

        make_plan(p, &plan, seed);
        for (unsigned direction = 0; direction < 2; direction++) {
            struct pipe *pipe = pipe_of(p, direction);

            for (unsigned frame = 0; frame < plan.frames[direction]; frame++) {
                start(p, &plan);
                for (bool moved = true, forged = false; moved;) {
                    moved = step(p, hosts[direction]);
                    if (!forged && next_frame(pipe) && next_frame(pipe)->sequence == frame) {
                        forge(pipe, splitmix_next(&plan.random));
                        forged = true;
                    }
                    moved |= step(p, hosts[!direction]);
                    assert_false(can_run(&p->source) && can_run(&p->destination));
                    let_write(&p->source, 1);
                }
                refused += p->source.result != TDXSIM_OK;
                clear_away(p);
            }
        }
        assert_true(refused > plan.frames[0] / 2);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_cut_before_any_frame_leaves_one_whole_td),
        TEST(so_does_a_cut_inside_any_frame),
        TEST(so_does_a_changed_bit_in_any_frame),
        TEST(a_forged_frame_never_lets_both_sides_run),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
