#include "dynamic_pamt.h"

#define PAMT_BASE SIZE_1G

void boot_with_dynamic_pamt(struct world *w)
{
    const uint64_t info_hpa = SPARE_RAM + TDXSIM_TDMR_INFO_ALIGN;
    const struct tdxsim_tdmr_info tdmr = {
        .base = TDMR_BASE,
        .size = SIZE_1G,
        .pamt_1g_base = PAMT_BASE,
        .pamt_1g_size = SIZE_4K,
        .pamt_2m_base = PAMT_BASE + SIZE_4K,
        .pamt_2m_size = 2 * SIZE_4K,
        .pamt_4k_base = PAMT_BASE + 3 * SIZE_4K,
        .pamt_4k_size = SIZE_1G / SIZE_4K / 8,
    };

    power_on(w, NULL);
    init_processors(w);
    assert_ok(w->sim, tdxsim_write(w->sim, 0, SPARE_RAM, &info_hpa, sizeof(info_hpa)));
    assert_ok(w->sim, tdxsim_write(w->sim, 0, info_hpa, &tdmr, sizeof(tdmr)));
    assert_works(w, HOST(w, SYS_CONFIG, .rcx = SPARE_RAM, .rdx = 1,
                         .r8 = MODULE_KEYID | TDXSIM_SYS_CONFIG_DYNAMIC_PAMT));
    assert_works(w, SEAMCALL(w->sim, 0, .rax = TDXSIM_TDH_SYS_KEY_CONFIG));
    assert_works(w, SEAMCALL(w->sim, LAST_LP, .rax = TDXSIM_TDH_SYS_KEY_CONFIG));

    for (uint64_t done = TDMR_BASE; done < TDMR_BASE + SIZE_1G;) {
        struct tdxsim_regs regs = HOST(w, SYS_TDMR_INIT, .rcx = TDMR_BASE);

        assert_works(w, regs);
        done = regs.rdx;
    }
}
