/* Playing a trace's steps on a platform. */
#ifndef SIM_TRACE_PLAYER_H
#define SIM_TRACE_PLAYER_H

#include "sim/trace/compare.h"

#define TRACE_MAX_SNAPSHOTS 4096U /* Alive at once. */

struct player;

/* Creates the platform that the trace describes, with more flags and a module image or NULL. */
enum tdxsim_result player_create(struct trace_reader *reader, uint32_t flags, const char *module,
                                 struct player **player, struct tdxsim_error *error);
void player_destroy(struct player *player);
struct tdxsim *player_platform(const struct player *player);

/*
 * Plays a step and adds any differences to `report`. A result below zero says that the step itself
 * is at fault. If player_held() then gives the step, it has become the player's to free.
 */
enum tdxsim_result player_play(struct player *player, struct trace_step *step, struct prose *report,
                               struct tdxsim_error *error);

/* The step that started the call which is held on `lp`, or NULL. */
struct trace_step *player_held(const struct player *player, unsigned lp);

#endif
