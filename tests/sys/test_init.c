/* Bring-up: what the module needs of the platform, and when memory becomes usable. */
#include <tdxsim/abi/sys.h>

#include "sys/platform.h"

#define MSR_TSC_ADJUST  0x3bU
#define MSR_MISC_ENABLE 0x1a0U
#define LIMIT_CPUID     (UINT64_C(1) << 22)

/* One TDMR of 2 GiB from 4 GiB, which ends with the SEAM range. Its PAMT lies below it. */
#define TDMR_BASE (4 * SIZE_1G)
#define PAMT_BASE (16 * SIZE_2M)
#define PAMT_1G   (PAMT_BASE + 5 * SIZE_2M)

#define MSR(number, value) "{\"msrs\": {\"" #number "\": \"" #value "\"}}"
#define LEAF(leaf)         "\"leaf\": \"" #leaf "\""
#define CPUID(row, a, b, c, d)                                                                     \
    "{\"cpuid\": [{" row ", \"eax\": \"" #a "\", \"ebx\": \"" #b "\", \"ecx\": \"" #c              \
    "\", \"edx\": \"" #d "\"}]}"

static void assert_reason(struct world *w, const char *reason)
{
    if (!runs_an_image(w))
        assert_contains(tdxsim_why(w->sim), reason);
}

static void a_platform_that_lacks_something_is_told_what(void **state)
{
    static const struct {
        const char *change;
        uint64_t status;
        const char *reason;
    } cases[] = {
        {MSR(0x10a, 0x6c28fdea), TDXSIM_TDX_INCORRECT_MSR_VALUE | 0x10a, "bit 0 to be 1"},
        {MSR(0x99, 0x41), TDXSIM_TDX_INCORRECT_MSR_VALUE | 0x99, "cache sub-blocks"},
        {MSR(0x48c, 0x10f0106d341c1), TDXSIM_TDX_INCORRECT_MSR_VALUE | 0x48c, "bit 21 to be 1"},
        {MSR(0x1a0, 0xc50089), TDXSIM_TDX_LIMIT_CPUID_MAXVAL_SET, "limits the CPUID leaves"},
        {MSR(0xfe, 0xd50a), TDXSIM_TDX_SMRR_NOT_SUPPORTED, "(SMRR) is clear"},
        {MSR(0xfe, 0x9d0a), TDXSIM_TDX_SMRR_LOCK_NOT_SUPPORTED, "(SMRR lock) is clear"},
        {MSR(0x1f3, 0xf8000800), TDXSIM_TDX_SMRR_NOT_LOCKED, "did not lock"},
        {MSR(0x1f2, 0x78001006), TDXSIM_TDX_INVALID_SMRR_CONFIGURATION, "one aligned block"},
        {MSR(0x1f2, 0x70000006), TDXSIM_TDX_SMRR_OVERLAPS_CMR, "overlaps CMR 0"},
        {CPUID(LEAF(0x0), 0x1e, 0x756e6547, 0x6c65746e, 0x49656e69),
         TDXSIM_TDX_CPUID_LEAF_NOT_SUPPORTED | 0x1f, "needs leaf 0x1f"},
        {CPUID(LEAF(0xa), 0x8300804, 0x0, 0xf, 0x8604), TDXSIM_TDX_INCORRECT_CPUID_VALUE,
         "perfmon version 4"},
        {CPUID(LEAF(0x4) ", \"subleaf\": \"0x3\"", 0xfc0fc163, 0x380003f, 0x7fff, 0x4),
         TDXSIM_TDX_INVALID_WBINVD_SCOPE, "must span one package"},
    };
    struct world *w = *state;

    for (size_t i = 0; i < sizeof(cases) / sizeof(*cases); i++) {
        power_on(w, &TDXSIM_CONFIG(.profile_json = cases[i].change));
        assert_gives(w, HOST(w, SYS_INIT, .rcx = 0), cases[i].status);
        assert_reason(w, cases[i].reason);
        world_destroy(w);
    }
}

static void an_lp_that_differs_is_refused_until_it_is_put_right(void **state)
{
    struct world *w = *state;
    uint64_t misc_enable = 0;

    power_on(w, &TDXSIM_CONFIG());
    assert_works(w, SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_SYS_INIT));
    assert_ok(w->sim, tdxsim_rdmsr(w->sim, HOST_LP, MSR_MISC_ENABLE, &misc_enable));
    assert_ok(w->sim, tdxsim_wrmsr(w->sim, HOST_LP, MSR_MISC_ENABLE, misc_enable | LIMIT_CPUID));
    assert_ok(w->sim, tdxsim_wrmsr(w->sim, HOST_LP, MSR_TSC_ADJUST, 1));

    assert_gives(w, HOST(w, SYS_LP_INIT, .rcx = 0), TDXSIM_TDX_LIMIT_CPUID_MAXVAL_SET);
    assert_ok(w->sim, tdxsim_wrmsr(w->sim, HOST_LP, MSR_MISC_ENABLE, misc_enable));
    assert_gives(w, HOST(w, SYS_LP_INIT, .rcx = 0), TDXSIM_TDX_INCONSISTENT_MSR | MSR_TSC_ADJUST);
    assert_reason(w, "on this LP");
    assert_ok(w->sim, tdxsim_wrmsr(w->sim, HOST_LP, MSR_TSC_ADJUST, 0));
    assert_works(w, HOST(w, SYS_LP_INIT, .rcx = 0));
}

static void configure(struct world *w)
{
    const uint64_t pointer = SPARE_RAM + SIZE_4K;
    const struct tdxsim_tdmr_info tdmr = {
        .base = TDMR_BASE,
        .size = 2 * SIZE_1G,
        .pamt_4k_base = PAMT_BASE,
        .pamt_4k_size = 4 * SIZE_2M,
        .pamt_2m_base = PAMT_BASE + 4 * SIZE_2M,
        .pamt_2m_size = 4 * SIZE_4K,
        .pamt_1g_base = PAMT_1G,
        .pamt_1g_size = SIZE_4K,
        .reserved = {{2 * SIZE_1G - 32 * SIZE_2M, 32 * SIZE_2M}},
    };
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    init_processors(w);
    assert_ok(w->sim, tdxsim_platform_info(w->sim, &info));
    assert_ok(w->sim, tdxsim_write(w->sim, 0, SPARE_RAM, &pointer, sizeof(pointer)));
    assert_ok(w->sim, tdxsim_write(w->sim, 0, pointer, &tdmr, sizeof(tdmr)));
    assert_works(w,
                 HOST(w, SYS_CONFIG, .rcx = SPARE_RAM, .rdx = 1, .r8 = info.first_private_keyid));
    assert_works(w, HOST(w, SYS_KEY_CONFIG, .rcx = 0));
    assert_gives(w, SEAMCALL(w->sim, LAST_LP, .rax = TDXSIM_TDH_SYS_KEY_CONFIG),
                 TDXSIM_TDX_KEY_CONFIGURED);
    assert_gives(w, HOST(w, SYS_TDMR_INIT, .rcx = TDMR_BASE), TDXSIM_TDX_SYS_NOT_READY);
    assert_works(w, SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_SYS_KEY_CONFIG));
}

static void init_first_gibibyte(struct world *w)
{
    for (uint64_t next = TDMR_BASE; next == TDMR_BASE;) {
        assert_gives(w, HOST(w, PHYMEM_PAGE_RDMD, .rcx = TDMR_BASE),
                     TDXSIM_TDX_OPERAND_ADDR_RANGE_ERROR | TDXSIM_OPERAND_RCX);
        next = HOST(w, SYS_TDMR_INIT, .rcx = TDMR_BASE).rdx;
    }
}

static void each_gibibyte_is_usable_as_soon_as_it_is_initialised(void **state)
{
    struct world *w = *state;

    power_on(w, &TDXSIM_CONFIG());
    configure(w);
    init_first_gibibyte(w);
    assert_works(w, HOST(w, PHYMEM_PAGE_RDMD, .rcx = TDMR_BASE + SIZE_1G - SIZE_4K));
    assert_gives(w, HOST(w, PHYMEM_PAGE_RDMD, .rcx = TDMR_BASE + SIZE_1G),
                 TDXSIM_TDX_OPERAND_ADDR_RANGE_ERROR | TDXSIM_OPERAND_RCX);
}

/* The host has used the memory that it then gives to the PAMT. */
static enum tdxsim_result use_pamt_after_eviction(struct world *w, bool write_back)
{
    power_on(w, &TDXSIM_CONFIG(.flags = TDXSIM_DIRTY_LINES));
    assert_ok(w->sim, tdxsim_fill(w->sim, 0, SIZE_2M + 1, 0xaa, PAMT_1G + SIZE_4K - SIZE_2M));
    if (write_back)
        assert_ok(w->sim, tdxsim_wbinvd(w->sim, 0));
    configure(w);
    init_first_gibibyte(w);
    assert_ok(w->sim, tdxsim_evict(w->sim, PAMT_1G, SIZE_4K, NULL));

    const enum tdxsim_result result =
        tdxsim_seamcall(w->sim, 0, REGS(.rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = TDMR_BASE));

    world_destroy(w);
    return result;
}

static void the_host_must_write_back_its_caches_before_the_pamt_is_built(void **state)
{
    assert_int_equal(use_pamt_after_eviction(*state, true), TDXSIM_OK);
    assert_int_equal(use_pamt_after_eviction(*state, false), TDXSIM_SHUTDOWN);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_platform_that_lacks_something_is_told_what),
        TEST(an_lp_that_differs_is_refused_until_it_is_put_right),
        TEST(each_gibibyte_is_usable_as_soon_as_it_is_initialised),
        TEST(the_host_must_write_back_its_caches_before_the_pamt_is_built),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
