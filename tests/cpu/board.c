#include "cpu/board.h"

struct tdxsim *board(void **state, const struct tdxsim_config *config)
{
    struct tdxsim_error error;
    struct tdxsim *sim = NULL;

    board_clear(state);
    if (tdxsim_create(config, &sim, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
    *state = sim;
    return sim;
}

int board_clear(void **state)
{
    tdxsim_destroy(*state);
    *state = NULL;
    return 0;
}

uint64_t board_load(struct tdxsim *sim, unsigned lp, uint64_t hpa)
{
    uint64_t value = 0;

    assert_ok(sim, tdxsim_read(sim, lp, hpa, &value, sizeof(value)));
    return value;
}

void board_store(struct tdxsim *sim, unsigned lp, uint64_t hpa, uint64_t value)
{
    assert_ok(sim, tdxsim_write(sim, lp, hpa, &value, sizeof(value)));
}

uint64_t board_msr(struct tdxsim *sim, unsigned lp, uint32_t msr)
{
    uint64_t value = 0;

    assert_ok(sim, tdxsim_rdmsr(sim, lp, msr, &value));
    return value;
}
