/* Seeded random programs: lazy equals eager, and a restore gives back what the snapshot saw. */
#include <stdlib.h>

#include "mktme/rig.h"

#define AREA_BYTES (3 * PAGE_BYTES)
#define AREA       (PAGE - PAGE_BYTES) /* It spans two blocks. */
#define AREA_LINES (AREA_BYTES / LINE_BYTES)
#define SNAPSHOTS  3
#define STEPS      400

/* Everything that one step lets a caller see. */
struct outcome {
    int result;
    struct mktme_fault fault;
    uint64_t count;
    uint8_t bytes[2 * PAGE_BYTES];
};

struct picture {
    struct mktme_dram_line lines[AREA_LINES];
    int dirty[AREA_BYTES / PAGE_BYTES];
};

/* Two runners with one seed make the same calls. */
struct runner {
    struct rig *rig;
    unsigned seed;
    uint8_t *window;
    struct mktme_snapshot *snapshots[SNAPSHOTS];
    struct picture saved[SNAPSHOTS];
    struct outcome outcome;
};

struct operands {
    struct mktme_port *port;
    uint64_t hpa;
    size_t size;
    uint8_t data[2 * PAGE_BYTES];
};

static unsigned draw(struct runner *runner, unsigned bound)
{
    return ((unsigned)rand_r(&runner->seed) >> 4) % bound;
}

static unsigned draw_keyid(struct runner *runner)
{
    static const unsigned keyids[] = {HOST, HOST,   TD_A,       TD_A,
                                      TD_B, SHARED, SHARED_MAC, SHARED_UNPROGRAMMED};

    return keyids[draw(runner, COUNT_OF(keyids))];
}

static void draw_operands(struct runner *runner, struct operands *operands)
{
    static const size_t grains[] = {1, 8, LINE_BYTES, LINE_BYTES, PAGE_BYTES, PAGE_BYTES};
    size_t grain = grains[draw(runner, COUNT_OF(grains))];
    size_t offset = draw(runner, 3) * PAGE_BYTES;
    unsigned stride = draw(runner, 3); /* 0 makes a pattern. */
    unsigned first = draw(runner, 256);

    offset += align_down(draw(runner, 4 * LINE_BYTES), grain);
    operands->port = draw(runner, 2) ? &runner->rig->port : &runner->rig->other;
    operands->hpa = AT(draw_keyid(runner), AREA + offset);
    operands->size = grain * (1 + draw(runner, grain == 1 ? 150 : 2));
    operands->size = min_u64(operands->size, AREA_BYTES - offset);
    for (size_t i = 0; i < max_u64(operands->size, PAGE_BYTES); i++)
        operands->data[i] = first + stride * i;
}

static void take_picture(struct runner *runner, struct picture *picture)
{
    memset(picture, 0, sizeof(*picture));
    for (unsigned i = 0; i < AREA_LINES; i++)
        mktme_probe(runner->rig->mktme, AREA + i * LINE_BYTES, &picture->lines[i]);
    for (unsigned i = 0; i < COUNT_OF(picture->dirty); i++)
        picture->dirty[i] = mktme_dirty_keyid(runner->rig->mktme, AREA + i * PAGE_BYTES, 0);
}

static void use_a_snapshot(struct runner *runner)
{
    struct mktme *mktme = runner->rig->mktme;
    unsigned which = draw(runner, SNAPSHOTS);
    struct picture now;

    if (!runner->snapshots[which]) {
        runner->snapshots[which] = mktme_snapshot_take(mktme);
        take_picture(runner, &runner->saved[which]);
    } else if (draw(runner, 3)) {
        mktme_snapshot_restore(mktme, runner->snapshots[which]);
        take_picture(runner, &now);
        assert_memory_equal(&now, &runner->saved[which], sizeof(now));
    } else {
        mktme_snapshot_free(mktme, runner->snapshots[which]);
        runner->snapshots[which] = NULL;
    }
}

static bool use_a_mapping(struct runner *runner, const struct operands *op)
{
    size_t size = min_u64(op->size, PAGE_BYTES - op->hpa % PAGE_BYTES);
    unsigned kind = draw(runner, 3);

    if (kind == 0) {
        memcpy(mktme_map_overwrite(op->port, align_down(op->hpa, PAGE_BYTES)), op->data,
               PAGE_BYTES);
        return true;
    }

    uint8_t *writable = kind == 1 ? mktme_map_rw(op->port, op->hpa, size) : NULL;
    const uint8_t *readable = kind == 1 ? writable : mktme_map_ro(op->port, op->hpa, size);

    if (readable)
        memcpy(runner->outcome.bytes, readable, size);
    if (writable)
        memcpy(writable, op->data, size / 2);
    return readable;
}

static int meddle(struct runner *runner, const struct operands *op)
{
    struct mktme *mktme = runner->rig->mktme;
    struct mktme_dram_line line = probe_line(runner->rig, op->hpa);
    struct mktme_key_program program = {
        .keyid = mktme_keyid_of(mktme, op->hpa),
        .control = key_control(op->data[0] % 4, BIT(draw(runner, 3))),
        .in_seam = true,
    };

    switch (draw(runner, 8)) {
    case 0:
        return mktme_poison(mktme, op->hpa);
    case 1:
        line.ciphertext[0] ^= op->data[0] % 2;
        line.owner ^= op->data[0] % 3 == 0;
        return mktme_tamper(mktme, op->hpa, &line);
    case 2:
        return mktme_pconfig(mktme, 0, &program);
    case 3:
        return mktme_clflush(mktme, op->hpa, op->size);
    case 4:
        return mktme_wbinvd(mktme, op->port->package);
    case 5:
        return mktme_evict(mktme, op->hpa, op->size, &runner->outcome.count);
    case 6:
        return mktme_dma_write(mktme, op->hpa, op->data, op->size).result;
    default:
        if (runner->window)
            memcpy(runner->window + (mktme_pa_of(mktme, op->hpa) - AREA), op->data, op->size);
        return 0;
    }
}

static int act(struct runner *runner, const struct operands *op)
{
    switch (draw(runner, 12)) {
    case 0:
    case 1:
        return mktme_read(op->port, op->hpa, runner->outcome.bytes, op->size);
    case 2:
    case 3:
        return mktme_write(op->port, op->hpa, op->data, op->size);
    case 4:
        return mktme_fill(op->port, op->hpa, op->size, op->data[0] % 2, op->data[1] % 2);
    case 5:
        return mktme_movdir64b(op->port, op->hpa, op->data);
    case 6:
        return mktme_copy_page(op->port, AT(draw_keyid(runner), PAGE), op->hpa);
    case 7:
    case 8:
        return use_a_mapping(runner, op);
    case 9:
        use_a_snapshot(runner);
        return 0;
    default:
        return meddle(runner, op);
    }
}

static void step(struct runner *runner)
{
    struct operands operands;

    memset(&runner->outcome, 0, sizeof(runner->outcome));
    draw_operands(runner, &operands);
    runner->outcome.result = act(runner, &operands);
    runner->outcome.fault = operands.port->fault;
    mktme_release(operands.port);
}

static void check_window(struct runner *runner)
{
    uint8_t line[LINE_BYTES];

    for (size_t offset = 0; runner->window && offset < AREA_BYTES; offset += LINE_BYTES) {
        mktme_peek(runner->rig->mktme, AREA + offset, line, LINE_BYTES);
        assert_memory_equal(runner->window + offset, line, LINE_BYTES);
    }
}

static void start(struct runner *runner, unsigned seed, bool eager)
{
    void *window = NULL;

    memset(runner, 0, sizeof(*runner));
    runner->seed = seed;
    runner->rig = rig_new((struct mktme_config){
        .eager = eager,
        .logical_integrity = seed & 1,
        .partial_write_erratum = seed & 2,
        .dirty_lines = seed & 4,
    });
    if (seed & 8)
        assert_int_equal(mktme_pin(runner->rig->mktme, AREA, AREA_BYTES, &window), MKTME_OK);
    runner->window = window;
}

static void test_lazy_equals_eager(void **state)
{
    static struct runner lazy;
    static struct runner eager;
    static struct picture pictures[2];
    const char *more = getenv("TDXSIM_TEST_SEEDS");
    unsigned seeds = more ? strtoul(more, NULL, 0) : 32;

    (void)state;
    for (unsigned seed = 0; seed < seeds; seed++) {
        start(&lazy, seed, false);
        start(&eager, seed, true);
        for (unsigned i = 1; i <= STEPS; i++) {
            step(&lazy);
            step(&eager);
            if (memcmp(&lazy.outcome.bytes, &eager.outcome.bytes, sizeof(lazy.outcome.bytes)) ||
                lazy.outcome.result != eager.outcome.result)
                fail_msg("seed %u differs at step %u", seed, i);
            assert_int_equal(lazy.outcome.count, eager.outcome.count);
            assert_memory_equal(&lazy.outcome.fault, &eager.outcome.fault,
                                sizeof(struct mktme_fault));
            if (i % 20)
                continue;
            take_picture(&lazy, &pictures[0]);
            take_picture(&eager, &pictures[1]);
            assert_memory_equal(&pictures[0], &pictures[1], sizeof(pictures[0]));
            check_window(&lazy);
        }
        rig_free(lazy.rig);
        rig_free(eager.rig);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(test_lazy_equals_eager)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
