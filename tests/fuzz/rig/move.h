/* An input is a byte that picks a scene, and then moves of a fixed size. */
#ifndef FUZZ_RIG_MOVE_H
#define FUZZ_RIG_MOVE_H

#include <tdxsim/base.h>

#define MAX_MOVES  64U
#define MOVE_PICKS 10U

/* In every member, zero stands for what a well-behaved caller would choose. */
struct move {
    uint8_t kind;
    uint8_t leaf;         /* Its number; or the instruction, or the like. */
    uint8_t place;        /* PLACE_ fields */
    uint8_t condition;    /* What the hardware is like meanwhile. */
    uint8_t flip_operand; /* From 1, the operand in which to flip `flip_bit`. */
    uint8_t flip_bit;
    uint8_t pick[MOVE_PICKS]; /* One for each operand: an index into the values of its kind. */
    uint64_t value;           /* For a pick that asks for any number. */
};

#define PLACE_VCPU    0x07U /* Of a guest's move. */
#define PLACE_VERSION 0x18U
#define PLACE_LP      0xe0U /* 4 to 7 name an LP, and less stands for the usual one. */

struct input {
    uint8_t scene;
    unsigned count;
    struct move moves[MAX_MOVES];
};

void input_decode(struct input *input, const uint8_t *data, size_t size);

/* libFuzzer finds these two by name. They keep moves whole; other engines do without. */
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t max_size, unsigned seed);
size_t LLVMFuzzerCustomCrossOver(const uint8_t *first, size_t first_size, const uint8_t *second,
                                 size_t second_size, uint8_t *out, size_t max_size, unsigned seed);

#endif
