/* Decoding an input, and mutating it a move at a time. */
#include "fuzz/rig/move.h"

#include <string.h>

#include "mem/bits.h"
#include "sim/splitmix.h"

#define MAX_VARIANTS 12U

__attribute__((weak)) size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t max_size);

void input_decode(struct input *input, const uint8_t *data, size_t size)
{
    input->scene = size ? data[0] : 0;
    input->count = size ? min_u64((size - 1) / sizeof(struct move), MAX_MOVES) : 0;
    if (input->count)
        memcpy(input->moves, data + 1, input->count * sizeof(struct move));
}

static size_t encode(const struct input *input, uint8_t *data, size_t max_size)
{
    if (max_size == 0)
        return 0;

    size_t count = min_u64(input->count, (max_size - 1) / sizeof(struct move));
    data[0] = input->scene;
    memcpy(data + 1, input->moves, count * sizeof(struct move));
    return 1 + count * sizeof(struct move);
}

static unsigned below(uint64_t *random, unsigned limit)
{
    return splitmix_next(random) % limit;
}

/* Zero, but for `percent` of the time. Small picks are the likelier to be valid. */
static uint8_t sometimes(uint64_t *random, unsigned percent)
{
    if (below(random, 100) >= percent)
        return 0;
    return below(random, below(random, 2) ? 16 : 256);
}

static struct move invent(uint64_t *random)
{
    struct move move;

    move.kind = below(random, 256);
    move.leaf = below(random, 256);
    move.place = sometimes(random, 40);
    move.condition = sometimes(random, 15);
    move.flip_operand = sometimes(random, 10);
    move.flip_bit = below(random, 256);
    for (unsigned i = 0; i < MOVE_PICKS; i++)
        move.pick[i] = i + 2 < MOVE_PICKS ? sometimes(random, 45) : below(random, 256);
    move.value = splitmix_next(random);
    return move;
}

static void insert(struct input *input, unsigned at, struct move move)
{
    input->count = min_u64(input->count, MAX_MOVES - 1);
    at = min_u64(at, input->count);
    memmove(&input->moves[at + 1], &input->moves[at], (input->count++ - at) * sizeof(move));
    input->moves[at] = move;
}

static void repick(struct move *move, uint64_t *random)
{
    move->pick[below(random, below(random, 4) ? 3 : MOVE_PICKS)] = sometimes(random, 90);
}

/* A refused call costs far less than the checks after an input, so try many like it at once. */
static void insert_variants(struct input *input, unsigned at, struct move move, uint64_t *random)
{
    for (unsigned left = 1 + below(random, MAX_VARIANTS); left > 0; left--) {
        struct move variant = move;

        do
            repick(&variant, random);
        while (below(random, 2));
        insert(input, at, variant);
    }
}

/* The same operands for another leaf, as when a page is blocked and then removed. */
static struct move relative(struct move move, uint64_t *random)
{
    move.leaf = below(random, 256);
    return move;
}

static void change(struct input *input, uint64_t *random)
{
    unsigned at = below(random, input->count);
    struct move *move = &input->moves[at];
    uint8_t *bytes = (uint8_t *)move;

    switch (below(random, 14)) {
    case 0:
        memmove(move, move + 1, (--input->count - at) * sizeof(*move));
        break;
    case 1:
        memmove(input->moves, move, (input->count -= at) * sizeof(*move));
        break;
    case 2:
        input->count = at + 1;
        break;
    case 3:
    case 4:
        insert_variants(input, at, *move, random);
        break;
    case 5:
        repick(move, random);
        break;
    case 6:
        insert(input, below(random, input->count + 1), *move);
        break;
    case 7:
    case 8:
        insert(input, below(random, 2) ? input->count : at + 1, relative(*move, random));
        break;
    case 9:
        if (LLVMFuzzerMutate)
            LLVMFuzzerMutate((uint8_t *)&move->value, sizeof(move->value), sizeof(move->value));
        break;
    case 10:
        move->condition = sometimes(random, 90);
        break;
    case 11:
        move->flip_operand = below(random, 6);
        move->flip_bit = below(random, 256);
        break;
    default:
        bytes[below(random, offsetof(struct move, value))] = sometimes(random, 90);
    }
}

size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t max_size, unsigned seed)
{
    uint64_t random = seed;
    unsigned choice = below(&random, 100);
    struct input input;

    input_decode(&input, data, size);
    if (choice < 6)
        input.scene = below(&random, 256);
    else if (choice < 20)
        insert_variants(&input, input.count, invent(&random), &random);
    else if (choice < 40 || input.count == 0)
        insert(&input, below(&random, 2 * input.count + 1), invent(&random));
    else
        change(&input, &random);
    return encode(&input, data, max_size);
}

size_t LLVMFuzzerCustomCrossOver(const uint8_t *first, size_t first_size, const uint8_t *second,
                                 size_t second_size, uint8_t *out, size_t max_size, unsigned seed)
{
    uint64_t random = seed;
    struct input head;
    struct input tail;

    input_decode(&head, first, first_size);
    input_decode(&tail, second, second_size);
    head.count -= below(&random, head.count / 2 + 1);
    for (unsigned i = below(&random, tail.count + 1); i < tail.count; i++)
        insert(&head, head.count, tail.moves[i]);
    return encode(&head, out, max_size);
}
