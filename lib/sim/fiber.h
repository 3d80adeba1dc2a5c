/* Fibers: functions on stacks of their own that can stop half-way. ASan and TSan are told of each.
 */
#ifndef SIM_FIBER_H
#define SIM_FIBER_H

#include <stddef.h>

struct fiber;

/* `entry` must not return. NULL if memory is short. */
struct fiber *fiber_create(void (*entry)(void *arg), void *arg, size_t stack_size);

/* Runs the fiber until it suspends itself. Any thread, or another fiber, may call it. */
void fiber_resume(struct fiber *fiber);

/* Called on the fiber: goes back to fiber_resume(). */
void fiber_suspend(struct fiber *fiber);

/* Drops a fiber that is not running, wherever it stands. Takes NULL. */
void fiber_free(struct fiber *fiber);

#endif
