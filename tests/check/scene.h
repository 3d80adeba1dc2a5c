/* A TD that the checker has watched from the start, and assertions on what it finds. */
#ifndef CHECK_SCENE_H
#define CHECK_SCENE_H

#include <tdxsim/check.h>

#include "support/support.h"

#define SCENE_GPA UINT64_C(0x40000000)

/* Its Secure EPT has the tables for SCENE_GPA. Either argument may be NULL. */
struct world scene_create(const struct tdxsim_config *config, const struct tdxsim_td_config *td);

/* Tears the TD down, after which there must be nothing to find. */
void scene_finish(struct world *world);

/* Adds a pending page at `gpa` by a raw call, and gives its address. */
uint64_t scene_augment(struct world *world, uint64_t gpa);
void scene_block_and_track(struct world *world, uint64_t mapping);
void scene_remove(struct world *world, uint64_t mapping);
uint64_t with_keyid(struct world *world, uint64_t pa, unsigned keyid);

/* There is one finding, of `check`. It is given with `words` in its text, and forgotten later. */
const struct tdxsim_finding *sole_finding(struct world *world, uint32_t check, const char *words);
void expect_finding(struct world *world, uint32_t check, const char *words);
void expect_nothing(struct world *world);

/* A backtrace starts in `function`. */
void assert_blames(const struct tdxsim_call_site *site, const char *function);

#define SUCCEED(w, ...) assert_ok((w)->sim, tdxsim_vmm_call((w)->vmm, 0, REGS(__VA_ARGS__)))

#endif
