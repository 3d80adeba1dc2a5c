/* Playing an input: its scene, its moves, and then the invariants. */
#ifndef FUZZ_RIG_PLAY_H
#define FUZZ_RIG_PLAY_H

#include "fuzz/rig/move.h"
#include "fuzz/rig/rig.h"

/* A state that inputs start from. It is built once. */
struct scene {
    void (*build)(struct rig *rig, unsigned variant);
    unsigned variant;
    uint32_t extensions;
};

/* A move's `kind` picks a row, by weight. */
struct repertoire {
    unsigned weight;
    void (*play)(struct rig *rig, const struct move *move); /* NULL repeats the move before. */
};

struct game {
    const struct scene *scenes;
    unsigned scene_count;
    const struct repertoire *moves; /* Their weights add up to 256. */
    /* Either may be NULL. */
    void (*begin)(struct rig *rig, unsigned variant);
    void (*end)(struct rig *rig);
};

/*
 * Builds every scene ahead, so that no input gets the credit for that code and a fork server does
 * not repeat it. It does nothing if a trace is to be recorded.
 */
void play_prepare(const struct game *game);

void play(const struct game *game, const uint8_t *data, size_t size);

/* The entry points of a target that plays `game`. */
#define DEFINE_FUZZ_TARGET(game)                                                                   \
    int LLVMFuzzerInitialize(int *argc, char ***argv)                                              \
    {                                                                                              \
        (void)argc;                                                                                \
        (void)argv;                                                                                \
        play_prepare(&(game));                                                                     \
        return 0;                                                                                  \
    }                                                                                              \
    int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)                                   \
    {                                                                                              \
        play(&(game), data, size);                                                                 \
        return 0;                                                                                  \
    }

/* ---- The host's moves ---- */

void move_seamcall(struct rig *rig, const struct move *move);
/* Blocks a range and tracks it, and then removes, splits, merges or moves it. */
void move_reshape(struct rig *rig, const struct move *move);
/* As many steps of a TD's teardown, or of a module update, as the move says. */
void move_wind_up(struct rig *rig, const struct move *move);
void move_update(struct rig *rig, const struct move *move);
/* Changes a word of a buffer. */
void move_store(struct rig *rig, const struct move *move);
/* Interrupts, time, MSRs, and damage to memory. */
void move_disturb(struct rig *rig, const struct move *move);
/* Changes a word of a private page, as a probe that replays ciphertext can. */
void move_forge(struct rig *rig, const struct move *move);

/* ---- A guest's moves. Each enters its VCPU if need be. ---- */

void move_tdcall(struct rig *rig, const struct move *move);
void move_instruction(struct rig *rig, const struct move *move);
void move_cpuid(struct rig *rig, const struct move *move);
void move_msr(struct rig *rig, const struct move *move);
void move_access(struct rig *rig, const struct move *move);
void move_vm_exit(struct rig *rig, const struct move *move);

#endif
