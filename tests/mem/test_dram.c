/* Sparse DRAM and its snapshots, against a naive model that copies everything. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "mem/dram.h"

#define BLOCKS    3
#define PAGES     (BLOCKS * BLOCK_PAGES)
#define SNAPSHOTS 6

static const struct tdxsim_range ram[] = {{4 * GIB, GIB}, {GIB, GIB}, {0, GIB}};

static struct mem_page lock_page(struct mem *mem, unsigned number)
{
    struct mem_page page;

    assert_true(mem_lock(mem, number * PAGE_BYTES, &page));
    return page;
}

static void poke(struct mem *mem, unsigned number, uint64_t value)
{
    struct mem_page page = lock_page(mem, number);
    struct mem_frame *frame = mem_edit(&page, true);

    assert_non_null(frame);
    memcpy(frame->bytes, &value, sizeof(value));
    mem_unlock(&page);
}

static uint64_t peek(struct mem *mem, unsigned number)
{
    struct mem_page page = lock_page(mem, number);
    const struct mem_content *content = mem_content(&page);
    uint64_t value = content->framed ? *(uint64_t *)content->frame->bytes : content->pattern[0];

    mem_unlock(&page);
    return value;
}

static void fill(struct mem *mem, unsigned number, uint64_t value)
{
    struct mem_page page = lock_page(mem, number);
    bool framed = mem_frame_of(&page);

    if (!framed)
        assert_true(mem_fill_page(&page, &(struct mem_content){.pattern = {value}}));
    mem_unlock(&page);
    if (framed)
        poke(mem, number, value);
}

static void fill_block(struct mem *mem, unsigned first, uint64_t value)
{
    struct mem_page page = lock_page(mem, first);
    bool split = page.block->leaf;

    if (!split)
        assert_true(mem_fill_block(&page, &(struct mem_content){.pattern = {value}}));
    mem_unlock(&page);
    for (unsigned i = 0; split && i < BLOCK_PAGES; i++)
        fill(mem, first + i, value);
}

static void test_ranges_are_sorted_and_joined(void **state)
{
    struct mem mem;

    (void)state;
    assert_true(mem_init(&mem, ram, COUNT_OF(ram)));
    assert_true(mem_is_ram(&mem, GIB - 8, 16));
    assert_false(mem_is_ram(&mem, 2 * GIB - 8, 16));
    assert_false(mem_is_ram(&mem, 3 * GIB, 1));
    assert_false(mem_is_ram(&mem, 4 * GIB, UINT64_MAX));
    assert_int_equal(mem_range_from(&mem, 3 * GIB)->base, 4 * GIB);
    assert_null(mem_range_from(&mem, 5 * GIB));
    mem_destroy(&mem);
}

static void test_a_block_filled_in_any_order_loses_its_leaf(void **state)
{
    struct mem mem;

    (void)state;
    assert_true(mem_init(&mem, ram, COUNT_OF(ram)));
    assert_int_equal(peek(&mem, 0), 0);

    size_t empty = mem_footprint(&mem);

    for (unsigned i = 0; i < BLOCK_PAGES; i++) {
        assert_int_equal(mem_footprint(&mem), empty + (i ? sizeof(struct mem_leaf) : 0));
        fill(&mem, (i * 37 + 100) % BLOCK_PAGES, 7);
    }
    assert_int_equal(mem_footprint(&mem), empty);
    assert_int_equal(peek(&mem, 300), 7);
    mem_destroy(&mem);
}

static void test_frames_are_found_in_order(void **state)
{
    static const unsigned numbers[] = {63, 64, 511, 1024, 4 * GIB / PAGE_BYTES + 5};
    struct mem mem;
    uint64_t pa = 0;

    (void)state;
    assert_true(mem_init(&mem, ram, COUNT_OF(ram)));
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        poke(&mem, numbers[i], 1);
    for (size_t i = 0; i < COUNT_OF(numbers); i++, pa += PAGE_BYTES) {
        pa = mem_next_frame(&mem, pa, 9 * GIB);
        assert_int_equal(pa, numbers[i] * PAGE_BYTES);
    }
    assert_int_equal(mem_next_frame(&mem, pa, 9 * GIB), 9 * GIB);
    mem_destroy(&mem);
}

static void test_short_lived_snapshots_do_not_pile_up(void **state)
{
    struct mem mem;

    (void)state;
    assert_true(mem_init(&mem, ram, COUNT_OF(ram)));
    poke(&mem, 0, 42);

    struct mem_snapshot *first = mem_snapshot_take(&mem);
    size_t before = mem_footprint(&mem);

    for (unsigned i = 0; i < 5000; i++) {
        struct mem_snapshot *brief = mem_snapshot_take(&mem);

        poke(&mem, 0, i);
        mem_snapshot_free(&mem, brief);
    }
    assert_in_range(mem_footprint(&mem), before, before + 4 * PAGE_BYTES);
    mem_snapshot_restore(&mem, first);
    assert_int_equal(peek(&mem, 0), 42);
    assert_int_equal(mem_footprint(&mem), before);
    mem_snapshot_free(&mem, first);
    mem_destroy(&mem);
}

struct model {
    struct mem mem;
    uint64_t live[PAGES];
    uint64_t saved[SNAPSHOTS][PAGES];
    struct mem_snapshot *snapshots[SNAPSHOTS];
    unsigned seed;
};

static unsigned draw(struct model *model, unsigned bound)
{
    return (unsigned)rand_r(&model->seed) % bound;
}

static void change_something(struct model *model)
{
    unsigned first = draw(model, BLOCKS) * BLOCK_PAGES;
    unsigned number = first + draw(model, 4);
    unsigned kind = draw(model, 8);
    uint64_t value = draw(model, 3);

    if (kind == 0) {
        fill_block(&model->mem, first, value);
        for (unsigned i = 0; i < BLOCK_PAGES; i++)
            model->live[first + i] = value;
    } else if (kind <= 2 && first) { /* The first block has no frames, so it splits and joins. */
        model->live[number] = draw(model, RAND_MAX);
        poke(&model->mem, number, model->live[number]);
    } else {
        model->live[number] = value;
        fill(&model->mem, number, value);
    }
}

static void use_a_snapshot(struct model *model)
{
    unsigned which = draw(model, SNAPSHOTS);
    struct mem_snapshot **snapshot = &model->snapshots[which];

    if (!*snapshot) {
        *snapshot = mem_snapshot_take(&model->mem);
        memcpy(model->saved[which], model->live, sizeof(model->live));
    } else if (draw(model, 2)) {
        mem_snapshot_restore(&model->mem, *snapshot);
        memcpy(model->live, model->saved[which], sizeof(model->live));
    } else {
        mem_snapshot_free(&model->mem, *snapshot);
        *snapshot = NULL;
    }
}

static void run_model(struct model *model)
{
    size_t frames = 0;

    for (unsigned step = 0; step < 400; step++) {
        if (draw(model, 2))
            change_something(model);
        else
            use_a_snapshot(model);
        for (unsigned i = 0; i < PAGES; i += i % BLOCK_PAGES < 4 ? 1 : 127)
            assert_int_equal(peek(&model->mem, i), model->live[i]);
    }
    for (unsigned i = 0; i < SNAPSHOTS; i++) {
        if (model->snapshots[i])
            mem_snapshot_free(&model->mem, model->snapshots[i]);
    }
    for (uint64_t pa = 0; (pa = mem_next_frame(&model->mem, pa, GIB)) < GIB; pa += PAGE_BYTES)
        frames++;
    assert_null(model->mem.base);
    assert_int_equal(model->mem.heap.pool.in_use, frames);
}

static void test_snapshots_match_full_copies(void **state)
{
    static struct model model;

    (void)state;
    for (unsigned seed = 1; seed <= 80; seed++) {
        memset(&model, 0, sizeof(model));
        model.seed = seed;
        assert_true(mem_init(&model.mem, ram, COUNT_OF(ram)));
        run_model(&model);
        mem_destroy(&model.mem);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_ranges_are_sorted_and_joined),
        cmocka_unit_test(test_a_block_filled_in_any_order_loses_its_leaf),
        cmocka_unit_test(test_frames_are_found_in_order),
        cmocka_unit_test(test_short_lived_snapshots_do_not_pile_up),
        cmocka_unit_test(test_snapshots_match_full_copies),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
