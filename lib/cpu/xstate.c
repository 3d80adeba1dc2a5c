/* The registers that XSAVES manages, and those MSRs that are among them. */
#include "cpu/xstate.h"

#include "cpu/host.h"
#include "cpu/setup.h"

#define XMM_BYTES         16
#define X87_CONTROL_RESET 0x37F

static const struct {
    uint32_t first;
    uint8_t count;
    uint64_t component;
    uint16_t offset;
    uint8_t stride;
} state_msrs[] = {
    {0x560, 2, XCR0_PT, 8, 8},  /* IA32_RTIT_OUTPUT_BASE and its mask */
    {0x571, 2, XCR0_PT, 24, 8}, /* IA32_RTIT_STATUS and IA32_RTIT_CR3_MATCH */
    {0x580, 4, XCR0_PT, 40, 8}, /* IA32_RTIT_ADDRn_A and _B */
    {0xD93, 1, XCR0_PASID, 0, 8},       {MSR_U_CET, 1, XCR0_CET_U, 0, 8},
    {MSR_PL3_SSP, 1, XCR0_CET_U, 8, 8}, {MSR_PL0_SSP, 3, XCR0_CET_S, 0, 8},
    {0x986, 4, XCR0_UINTR, 0, 8},   /* IA32_UINTR_HANDLER to IA32_UINTR_PD */
    {0x985, 1, XCR0_UINTR, 32, 8},  /* IA32_UINTR_RR */
    {0x98A, 1, XCR0_UINTR, 40, 8},  /* IA32_UINTR_TT */
    {0x1DD, 2, XCR0_LBR, 16, 8},    /* IA32_LER_FROM_IP and _TO_IP */
    {0x1E0, 1, XCR0_LBR, 32, 8},    /* IA32_LER_INFO */
    {0x1500, 32, XCR0_LBR, 40, 24}, /* IA32_LBR_n_FROM_IP, _TO_IP and _INFO */
    {0x1600, 32, XCR0_LBR, 48, 24},     {0x1200, 32, XCR0_LBR, 56, 24},
};

/* Where the MSR is in `lp->xstate`, or NULL. It puts the component in use if `writing`. */
static uint8_t *locate_msr(struct lp *lp, uint32_t msr, bool writing, bool *in_use)
{
    for (size_t i = 0; i < COUNT_OF(state_msrs); i++) {
        uint64_t bit = state_msrs[i].component;
        const struct xstate_component *component = &lp->machine->components[__builtin_ctzll(bit)];
        uint32_t index = msr - state_msrs[i].first;
        size_t offset = state_msrs[i].offset + (size_t)index * state_msrs[i].stride;

        if (index >= state_msrs[i].count || offset + sizeof(uint64_t) > component->size)
            continue;
        if (writing && !(lp->state.xinuse & bit)) {
            memset(lp->xstate + component->offset, 0, component->size);
            lp->state.xinuse |= bit;
        }
        *in_use = lp->state.xinuse & bit;
        return lp->xstate + component->offset + offset;
    }
    return NULL;
}

bool xstate_read_msr(struct lp *lp, uint32_t msr, uint64_t *value)
{
    bool in_use = false;
    const uint8_t *place = locate_msr(lp, msr, false, &in_use);

    *value = 0;
    if (in_use)
        memcpy(value, place, sizeof(*value));
    return place != NULL;
}

bool xstate_write_msr(struct lp *lp, uint32_t msr, uint64_t value)
{
    bool in_use = false;
    uint8_t *place = locate_msr(lp, msr, value != 0, &in_use);

    if (in_use)
        memcpy(place, &value, sizeof(value));
    return place != NULL;
}

void cpu_xrstors_init(struct lp *lp, uint64_t mask)
{
    struct lp_state *state = &lp->state;
    uint64_t stale = state->xinuse & mask & xstate_enabled(lp);

    if (likely(stale == 0))
        return;
    if (stale & XCR0_X87) {
        uint32_t mxcsr = state->x87.mxcsr;

        state->x87 = (struct lp_x87){.control = X87_CONTROL_RESET, .mxcsr = mxcsr};
    }
    if (stale & XCR0_SSE)
        state->x87.mxcsr = MXCSR_RESET;
    for (size_t i = 0; i < COUNT_OF(state->ymm); i++) {
        if (stale & XCR0_SSE)
            memset(state->ymm[i], 0, XMM_BYTES);
        if (stale & XCR0_AVX)
            memset(state->ymm[i] + XMM_BYTES, 0, XMM_BYTES);
    }
    state->xinuse &= ~stale;
}

void xstate_reset(struct lp *lp)
{
    lp->state.xcr0 = lp->machine->xcr0_supported & XCR0_USER_MASK;
    lp->state.x87 = (struct lp_x87){.control = X87_CONTROL_RESET, .mxcsr = MXCSR_RESET};
}

void cpu_get_xmm(const struct lp *lp, unsigned index, uint64_t value[2])
{
    memcpy(value, lp->state.ymm[index % COUNT_OF(lp->state.ymm)], XMM_BYTES);
}

void cpu_set_xmm(struct lp *lp, unsigned index, const uint64_t value[2])
{
    memcpy(lp->state.ymm[index % COUNT_OF(lp->state.ymm)], value, XMM_BYTES);
    if (value[0] | value[1])
        lp->state.xinuse |= XCR0_SSE;
}

static bool all_or_none(uint64_t value, uint64_t group)
{
    return (value & group) == 0 || (value & group) == group;
}

enum tdxsim_result cpu_xsetbv(struct lp *lp, uint64_t value)
{
    const uint64_t groups = XCR0_MPX | XCR0_AVX512 | XCR0_AMX;
    bool valid = (value & XCR0_X87) && !(value & ~lp->machine->xcr0_supported) &&
                 (value & (XCR0_SSE | XCR0_AVX)) != XCR0_AVX;

    if (valid && (value & groups))
        valid = (!(value & XCR0_AVX512) || (value & XCR0_AVX)) && all_or_none(value, XCR0_AVX512) &&
                all_or_none(value, XCR0_MPX) && all_or_none(value, XCR0_AMX);
    if (unlikely(!valid))
        return lp_explain(lp, TDXSIM_GP, "XCR0 does not take the value {x}", value, 0);
    lp->state.xcr0 = value;
    return TDXSIM_OK;
}
