/* Logging consumed poison in the machine-check MSRs. */
#include "cpu/mca.h"

#include "cpu/apic.h"
#include "cpu/msr.h"

#define BANK_FETCH_UNIT    0
#define BANK_DATA_CACHE    1
#define BANK_MSRS          4
#define ERROR_FETCH        0x150
#define ERROR_DATA_LOAD    0x134
#define MISC_PHYSICAL_LINE 0x86 /* A physical address, good down to bit 6. */

#define STATUS_ACTION_REQUIRED                                                                     \
    (MC_STATUS_VAL | MC_STATUS_UC | MC_STATUS_EN | MC_STATUS_MISCV | MC_STATUS_ADDRV |             \
     MC_STATUS_S | MC_STATUS_AR)

static const char *const causes[] = {
    [MKTME_WAS_POISONED] = "machine check: the line at {x} holds poison",
    [MKTME_NOT_OWNED] = "machine check: the private line at {x} was last written under a shared "
                        "KeyID",
    [MKTME_BAD_MAC] = "machine check: the line at {x} fails its integrity check, so another key "
                      "wrote it or it was tampered with",
};

static void log_error(struct lp *lp, bool fetch)
{
    uint32_t bank = MSR_MC0_CTL + BANK_MSRS * (fetch ? BANK_FETCH_UNIT : BANK_DATA_CACHE);
    uint64_t *status = msr_slot(lp, bank + 1);

    if (*status & MC_STATUS_VAL) {
        *status |= MC_STATUS_OVER;
        return;
    }
    *status = STATUS_ACTION_REQUIRED | (fetch ? ERROR_FETCH : ERROR_DATA_LOAD);
    *msr_slot(lp, bank + 2) = lp->port.fault.hpa;
    *msr_slot(lp, bank + 3) = MISC_PHYSICAL_LINE;
}

enum tdxsim_result mca_consume(struct lp *lp, bool fetch)
{
    struct machine *machine = lp->machine;
    bool local = msr_value(lp, MSR_MCG_EXT_CTL) & MCG_EXT_CTL_LMCE;

    if (lp->port.fault.result != MKTME_POISON)
        return lp_refuse(lp, TDXSIM_E_MEMORY, "out of memory for simulated pages");
    log_error(lp, fetch);
    /* DEPARTURE: a machine check while MCIP is still set does not shut the LP down. */
    *msr_slot(lp, MSR_MCG_STATUS) = MCG_STATUS_MCIP | MCG_STATUS_RIPV | MCG_STATUS_EIPV |
                                    (local ? MCG_STATUS_LMCE : 0) |
                                    (lp->state.mode == LP_GUEST ? MCG_STATUS_SEAM_NR : 0);
    for (unsigned i = 0; !local && i < machine->lp_count; i++) {
        if (i != lp->index)
            apic_raise(&machine->lps[i], machine->profile.msmi ? LP_SIGNAL_MSMI : LP_SIGNAL_MC);
    }
    return lp_explain(lp, TDXSIM_MC, causes[lp->port.fault.cause], lp->port.fault.hpa, 0);
}
