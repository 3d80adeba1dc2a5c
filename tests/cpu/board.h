/* A platform whose module nobody has initialised, for tests of the hardware under it. */
#ifndef TESTS_CPU_BOARD_H
#define TESTS_CPU_BOARD_H

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "support/support.h"

#define RAM        UINT64_C(0x200000)
#define SEAM_RANGE UINT64_C(0x17c000000)

#define WITH_KEYID(keyid, pa) ((uint64_t)(keyid) << 46 | (pa))
#define FIRST_PRIVATE_KEYID   32

/* The test's teardown destroys it. */
struct tdxsim *board(void **state, const struct tdxsim_config *config);
int board_clear(void **state);

#define TEST(test) cmocka_unit_test_teardown(test, board_clear)

/* Each fails the test unless the instruction completes. */
uint64_t board_load(struct tdxsim *sim, unsigned lp, uint64_t hpa);
void board_store(struct tdxsim *sim, unsigned lp, uint64_t hpa, uint64_t value);
uint64_t board_msr(struct tdxsim *sim, unsigned lp, uint32_t msr);

#endif
