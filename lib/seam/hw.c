/* The built-in module's instructions: the CPU's own, with faults that unwind. */
#include "seam/hw.h"

#include "cpu/host.h"
#include "cpu/mca.h"
#include "cpu/msr.h"
#include "cpu/vmx.h"
#include "seam/seamops.h"
#include "seam/state.h"
#include "seam/unwind.h"

_Static_assert(HW_NOTE_ARGS == LP_NOTE_ARGS, "a note is copied whole");

RARE _Noreturn void hw_shutdown(struct lp *lp)
{
    lp->state.mode = LP_SEAM_ROOT;
    UNWIND_TO(lp->seam->unwind);
}

/* #MC and #PF shut SEAM down with no handler. A failed VMX instruction counts as #UD. */
RARE static _Noreturn void fault(struct lp *lp, enum tdxsim_result result)
{
    const struct seam_core *core = seam_current_core(lp);
    struct seam_lp *own = lp->seam;

    if (result < TDXSIM_OK) {
        own->failure = result;
    } else if (result != TDXSIM_MC && result != TDXSIM_PF && core->exception &&
               !own->in_exception) {
        own->in_exception = true;
        core->exception(lp, result == TDXSIM_GP ? VECTOR_GP : VECTOR_UD);
    }
    hw_shutdown(lp);
}

static void require(struct lp *lp, enum tdxsim_result result)
{
    if (unlikely(result != TDXSIM_OK))
        fault(lp, result);
}

/* For an instruction that may have changed what a page's lines load as. */
static void require_and_catch_up(struct lp *lp, enum tdxsim_result result)
{
    mktme_port_catch_up(&lp->port);
    require(lp, result);
}

/* For the hw_try_ forms, which report what a handler could recover from. */
static bool succeeded(struct lp *lp, enum tdxsim_result result)
{
    if (unlikely(result == TDXSIM_MC || result < TDXSIM_OK))
        fault(lp, result);
    return result == TDXSIM_OK;
}

const struct hw_context *hw_context(struct lp *lp)
{
    return &lp->seam->context;
}

void hw_note(struct lp *lp, const char *format, const uint64_t args[HW_NOTE_ARGS])
{
    lp->note.format = format;
    memcpy(lp->note.args, args, sizeof(lp->note.args));
}

void hw_lock_hint(struct lp *lp, enum hw_lock_event event, const struct hw_lock *lock)
{
    const struct machine_observer *observer = &lp->machine->observer;

    if (observer->lock)
        observer->lock(observer->context, lp, event, lock);
    mktme_port_catch_up(&lp->port);
}

/*
 * ---- Memory ----
 *
 * The port catches up as the module is entered, after each instruction that can change a page's key
 * or leave poison, and wherever the scheduler may have let others run. So a mapping need not ask.
 * What another thread does to memory meanwhile takes effect at the next of those points.
 */

/* The module lets addresses of 52 bits through, which a CPU with fewer cannot map. */
static void require_physical(struct lp *lp, uint64_t hpa)
{
    if (unlikely(hpa >> lp->machine->address_bits))
        fault(lp, lp_explain(lp, TDXSIM_PF,
                             "#PF in the module: {x} is beyond the CPU's {d} address bits", hpa,
                             lp->machine->address_bits));
}

static void *require_mapped(struct lp *lp, void *bytes)
{
    mktme_port_catch_up(&lp->port);
    if (!bytes)
        fault(lp, mca_consume(lp, false));
    return bytes;
}

APART static void *map_slowly(struct lp *lp, uint64_t hpa, size_t size, enum mktme_access access)
{
    require_physical(lp, hpa);
    return require_mapped(lp, mktme_map_slow(&lp->port, hpa, size, access));
}

APART static const void *missed_ro(struct lp *lp, uint64_t hpa, size_t size)
{
    const void *bytes = mktme_port_try_spare(&lp->port, hpa, false);

    return bytes ? bytes : map_slowly(lp, hpa, size, MKTME_LOAD);
}

APART static void *missed_rw(struct lp *lp, uint64_t hpa, size_t size)
{
    void *bytes = mktme_port_try_spare(&lp->port, hpa, true);

    return bytes ? bytes : map_slowly(lp, hpa, size, MKTME_UPDATE);
}

APART static void *missed_own(struct lp *lp, uint64_t hpa, size_t size)
{
    lp->port.past_fence = true;

    void *bytes = mktme_port_try_spare(&lp->port, hpa, true);

    if (!bytes)
        bytes = mktme_map_slow(&lp->port, hpa, size, MKTME_UPDATE);
    lp->port.past_fence = false;
    return require_mapped(lp, bytes);
}

const void *hw_map_ro(struct lp *lp, uint64_t hpa, size_t size)
{
    if (mktme_port_was_open(&lp->port, hpa, false))
        return mktme_port_bytes(&lp->port, hpa);
    return missed_ro(lp, hpa, size);
}

void *hw_map_rw(struct lp *lp, uint64_t hpa, size_t size)
{
    if (mktme_port_was_open(&lp->port, hpa, true))
        return mktme_port_bytes(&lp->port, hpa);
    return missed_rw(lp, hpa, size);
}

void *hw_map_own(struct lp *lp, uint64_t hpa, size_t size)
{
    if (mktme_port_was_open_past_fence(&lp->port, hpa))
        return mktme_port_bytes(&lp->port, hpa);
    return missed_own(lp, hpa, size);
}

const void *hw_glance(struct lp *lp, uint64_t page_hpa)
{
    return map_slowly(lp, page_hpa, PAGE_BYTES, MKTME_GLANCE);
}

void *hw_map_overwrite(struct lp *lp, uint64_t page_hpa)
{
    return map_slowly(lp, page_hpa, PAGE_BYTES, MKTME_OVERWRITE);
}

void hw_fill(struct lp *lp, uint64_t hpa, uint64_t size, uint64_t low, uint64_t high)
{
    require_physical(lp, hpa);
    require_and_catch_up(lp, mca_check(lp, mktme_fill(&lp->port, hpa, size, low, high)));
}

void hw_copy_page(struct lp *lp, uint64_t to_hpa, uint64_t from_hpa)
{
    require_physical(lp, from_hpa);
    require_and_catch_up(lp, mca_check(lp, mktme_copy_page(&lp->port, to_hpa, from_hpa)));
}

void hw_clflush(struct lp *lp, uint64_t hpa, uint64_t size)
{
    cpu_clflush(lp, hpa, size);
    mktme_port_catch_up(&lp->port);
}

/* ---- Registers ---- */

struct tdxsim_cpuid hw_cpuid(struct lp *lp, uint32_t leaf, uint32_t subleaf)
{
    return cpu_cpuid(lp, leaf, subleaf);
}

APART static uint64_t rdmsr_slowly(struct lp *lp, uint32_t msr)
{
    uint64_t value;

    require(lp, cpu_rdmsr(lp, msr, &value));
    return value;
}

uint64_t hw_rdmsr(struct lp *lp, uint32_t msr)
{
    unsigned slot = msr_slot_index(msr);

    return msr_reads_plainly(slot) ? lp->state.msrs[slot] : rdmsr_slowly(lp, msr);
}

APART static bool wrmsr_slowly(struct lp *lp, uint32_t msr, uint64_t value, bool must_succeed)
{
    enum tdxsim_result result = cpu_wrmsr(lp, msr, value);

    mktme_port_catch_up(&lp->port); /* One MSR writes caches back. */
    if (must_succeed)
        require(lp, result);
    return result == TDXSIM_OK;
}

static inline bool wrmsr(struct lp *lp, uint32_t msr, uint64_t value, bool must_succeed)
{
    unsigned slot = msr_slot_index(msr);

    if (unlikely(!msr_writes_plainly(lp->machine, slot, value)))
        return wrmsr_slowly(lp, msr, value, must_succeed);
    lp->state.msrs[slot] = value;
    return true;
}

void hw_wrmsr(struct lp *lp, uint32_t msr, uint64_t value)
{
    wrmsr(lp, msr, value, true);
}

bool hw_try_wrmsr(struct lp *lp, uint32_t msr, uint64_t value)
{
    return wrmsr(lp, msr, value, false);
}

uint64_t hw_rdtsc(struct lp *lp)
{
    return cpu_rdtsc(lp);
}

bool hw_rdrand(struct lp *lp, uint64_t *value)
{
    return cpu_random(lp, value);
}

bool hw_rdseed(struct lp *lp, uint64_t *value)
{
    return cpu_random(lp, value);
}

uint64_t hw_get(struct lp *lp, enum hw_register reg)
{
    if (reg >= HW_DR0 && reg <= HW_DR3)
        return lp->state.dr[reg - HW_DR0];
    if (reg == HW_CR2)
        return lp->state.cr2;
    if (reg == HW_DR6)
        return lp->state.dr6;
    return reg == HW_XCR0 ? lp->state.xcr0 : cpu_get_cr8(lp);
}

APART static void set_checked(struct lp *lp, enum hw_register reg, uint64_t value)
{
    require(lp, reg == HW_DR6 ? cpu_set_dr6(lp, value) : cpu_set_cr8(lp, value));
}

void hw_set(struct lp *lp, enum hw_register reg, uint64_t value)
{
    if (reg >= HW_DR0 && reg <= HW_DR3)
        lp->state.dr[reg - HW_DR0] = value;
    else if (reg == HW_CR2)
        lp->state.cr2 = value;
    else if (reg == HW_XCR0)
        require(lp, value == lp->state.xcr0 ? TDXSIM_OK : cpu_xsetbv(lp, value));
    else if (reg == HW_CR8 || value != lp->state.dr6)
        set_checked(lp, reg, value);
}

void hw_get_xmm(struct lp *lp, unsigned index, uint64_t value[2])
{
    cpu_get_xmm(lp, index, value);
}

void hw_set_xmm(struct lp *lp, unsigned index, const uint64_t value[2])
{
    cpu_set_xmm(lp, index, value);
}

void hw_xsaves(struct lp *lp, const uint64_t page_hpas[HW_XSAVE_PAGES], uint64_t mask)
{
    require(lp, cpu_xsaves(lp, &(struct cpu_xsave_area){page_hpas, HW_XSAVE_PAGES}, mask));
}

bool hw_try_xrstors(struct lp *lp, const uint64_t page_hpas[HW_XSAVE_PAGES], uint64_t mask)
{
    return succeeded(lp,
                     cpu_xrstors(lp, &(struct cpu_xsave_area){page_hpas, HW_XSAVE_PAGES}, mask));
}

void hw_xrstors_init(struct lp *lp, uint64_t mask)
{
    cpu_xrstors_init(lp, mask);
}

/* ---- VMX ---- */

RARE static _Noreturn void access_failed(struct lp *lp, enum tdxsim_result result, uint32_t field)
{
    fault(lp, lp_explain(lp, result, "the module could not access VMCS field {x}", field, 0));
}

APART static uint64_t vmread_slowly(struct lp *lp, uint32_t field)
{
    uint64_t value;
    enum tdxsim_result result = cpu_vmread(lp, field, &value);

    if (result != TDXSIM_OK)
        access_failed(lp, result, field);
    return value;
}

uint64_t hw_vmread(struct lp *lp, uint32_t field)
{
    if (likely(lp->vmcs && vmcs_is_field(field)))
        return vmcs_get(lp->vmcs, field);
    return vmread_slowly(lp, field);
}

APART static void vmwrite_slowly(struct lp *lp, uint32_t field, uint64_t value)
{
    enum tdxsim_result result = cpu_vmwrite(lp, field, value);

    if (result != TDXSIM_OK)
        access_failed(lp, result, field);
}

void hw_vmwrite(struct lp *lp, uint32_t field, uint64_t value)
{
    if (likely(lp->vmcs && vmcs_is_field(field) && !vmcs_is_exit_information(field)))
        vmcs_set(lp->vmcs, field, value);
    else
        vmwrite_slowly(lp, field, value);
}

bool hw_try_vmread(struct lp *lp, uint32_t field, uint64_t *value)
{
    return cpu_vmread(lp, field, value) == TDXSIM_OK;
}

bool hw_try_vmwrite(struct lp *lp, uint32_t field, uint64_t value)
{
    return cpu_vmwrite(lp, field, value) == TDXSIM_OK;
}

void hw_vmptrld(struct lp *lp, uint64_t hpa)
{
    require(lp, cpu_vmptrld(lp, hpa));
}

void hw_vmptrld_seam(struct lp *lp)
{
    vmx_load_transfer_vmcs(lp);
}

void hw_vmclear(struct lp *lp, uint64_t hpa)
{
    require_and_catch_up(lp, cpu_vmclear(lp, hpa));
}

void hw_invept(struct lp *lp, unsigned type, uint64_t eptp)
{
    require(lp, cpu_invept(lp, type, eptp));
}

bool hw_try_invvpid(struct lp *lp, unsigned type, uint16_t vpid, uint64_t linear)
{
    return cpu_invvpid(lp, type, vpid, linear) == TDXSIM_OK;
}

bool hw_vmenter(struct lp *lp, bool launch)
{
    return succeeded(lp, cpu_vmenter(lp, launch));
}

void hw_seamret(struct lp *lp)
{
    enum tdxsim_result result = seam_seamret(lp);

    if (unlikely(result != TDXSIM_OK))
        fault(lp, lp_explain(lp, result, "SEAMRET while the transfer VMCS is not current", 0, 0));
}

/* ---- Keys and reports ---- */

uint64_t hw_pconfig(struct lp *lp, uint16_t keyid, uint32_t control, const uint8_t data_key[64],
                    const uint8_t tweak_key[64])
{
    struct cpu_key_program program = {keyid, control, control >> 16};
    uint64_t status;

    memcpy(program.data_key, data_key, sizeof(program.data_key));
    memcpy(program.tweak_key, tweak_key, sizeof(program.tweak_key));
    require_and_catch_up(lp, cpu_pconfig(lp, &program, &status));
    return status;
}

uint64_t hw_seamops_capabilities(struct lp *lp)
{
    (void)lp;
    return SEAMOPS_SUPPORTED;
}

uint64_t hw_seamdb_getref(struct lp *lp, struct hw_seamdb_ref *ref, uint64_t *db_size)
{
    return seamops_getref(lp->machine->seam, ref, db_size);
}

uint64_t hw_seamdb_report(struct lp *lp, uint8_t report[495], uint32_t type, const uint8_t data[64],
                          const uint8_t tee_info_hash[48], const struct hw_seamdb_ref *ref)
{
    return seamops_report(lp->machine->seam, report, type, data, tee_info_hash, ref);
}

uint64_t hw_seamverifyreport(struct lp *lp, const uint8_t report_mac[256])
{
    return seamops_verify(lp->machine->seam, report_mac);
}
