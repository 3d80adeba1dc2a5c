/*
 * A fuzzer's input is a row of records. Each belongs to one party, which reads its own in order, so
 * that a change to the faults does not shift what a guest does.
 */
#ifndef VMM_FUZZ_INPUT_H
#define VMM_FUZZ_INPUT_H

#include <stdatomic.h>

#include <tdxsim/fuzz.h>

enum party {
    PARTY_GUEST,
    PARTY_FAULTS,
    PARTY_SCHEDULE,
    PARTY_CALLER,
};

struct record {
    uint8_t party; /* Its low bits; and in the rest, which guest. */
    uint8_t action;
    uint8_t detail;
    uint8_t pick[5]; /* Each stands for an operand. */
    uint64_t value;  /* For a pick that asks for any number. */
};

struct hostile_guest {
    const struct tdxsim_fuzz *fuzz;
    uint64_t tdvpr;
};

struct tdxsim_fuzz {
    struct tdxsim *sim;
    struct tdxsim_range *ranges; /* At least one. */
    size_t range_count;
    struct hostile_guest guests[TDXSIM_FUZZ_MAX_GUESTS];
    unsigned guest_count;
    _Atomic size_t next_choice;
    size_t record_count;
    struct record records[];
};

#define PARTY_SLOTS 8U

/* Guests get most of the records. */
static inline enum party record_party(const struct record *record)
{
    unsigned slot = record->party % PARTY_SLOTS;

    return slot < PARTY_SLOTS - PARTY_CALLER ? PARTY_GUEST : (enum party)(PARTY_SLOTS - slot);
}

static inline unsigned record_guest(const struct record *record, unsigned guest_count)
{
    return record->party / PARTY_SLOTS % guest_count;
}

#endif
