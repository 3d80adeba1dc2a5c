/* The module's own EPT walk, for the memory operands of a guest. */
#include "module/mem/guest_access.h"

#include "module/fatal.h"
#include "module/mem/ept_format.h"
#include "module/mem/sept.h"
#include "module/vp/exit.h"

#define FATAL_TRANSLATION_MISCONFIGURED 17

static enum gpa_outcome violation_at(uint64_t entry, bool maps_page)
{
    bool decides_ve = maps_page || !(entry & EPT_RWX);

    return decides_ve && !(entry & EPT_SUPPRESS_VE) ? GPA_CONVERTIBLE_VIOLATION : GPA_VIOLATION;
}

/* Walks the Secure EPT, or else the shared EPT of the current VMCS, which has as many levels. */
static enum gpa_outcome translate(struct call *c, const struct td *td, bool shared, uint64_t gpa,
                                  unsigned access, struct gpa_translation *result)
{
    uint64_t entry = shared ? hw_vmread(c->lp, VMCS_SHARED_EPTP) : td_sept_root_hpa(td, 0);

    result->rights = EPT_RWX;
    for (unsigned level = sept_top_level(td);; level--) {
        uint64_t hpa = septe_slot_hpa(entry, level, gpa);
        const _Atomic uint64_t *slot =
            hw_map_ro(c->lp, shared ? hpa : td_hpa(c, td, hpa), sizeof(*slot));

        entry = result->entry = atomic_load(slot);
        result->rights &= (unsigned)entry;
        if (shared && shared_ept_is_misconfigured(c, entry, level))
            return GPA_MISCONFIGURATION;
        if (!shared && secure_ept_is_misconfigured(c, entry, level))
            module_fatal_eptp(c, FATAL_TRANSLATION_MISCONFIGURED, "the Secure EPT is misconfigured",
                              td->tdcs->eptp, level, gpa, entry);

        bool maps_page = level == SEPT_LEVEL_4K || (entry & EPT_LEAF);

        if (!(entry & EPT_RWX) || (entry & access) != access)
            return violation_at(entry, maps_page);
        if (maps_page) {
            result->hpa = septe_translate(entry, level, gpa);
            return GPA_TRANSLATED;
        }
    }
}

enum gpa_outcome gpa_translate_private(struct call *c, const struct td *td, uint64_t gpa,
                                       unsigned access, struct gpa_translation *result)
{
    enum gpa_outcome outcome = translate(c, td, false, gpa, access, result);

    if (outcome == GPA_TRANSLATED)
        result->hpa = td_hpa(c, td, result->hpa);
    return outcome;
}

static enum gpa_outcome translate_shared(struct call *c, uint64_t gpa, unsigned access,
                                         struct gpa_translation *result)
{
    enum gpa_outcome outcome = translate(c, c->td, true, gpa, access, result);

    if (outcome == GPA_TRANSLATED && !hpa_is_shared(c, result->hpa, PAGE_BYTES))
        return GPA_MISCONFIGURATION;
    return outcome;
}

bool gpa_resolve_private(struct call *c, const struct td *td, uint64_t gpa, uint64_t *hpa)
{
    struct gpa_translation result;

    if (!gpa_is_private(td, gpa) ||
        gpa_translate_private(c, td, gpa, EPT_RWX, &result) != GPA_TRANSLATED ||
        !septe_is_readable(result.entry) || septe_is_mmio(result.entry))
        return false;
    *hpa = result.hpa;
    return true;
}

static tdx_status fault_on_private(struct call *c, uint64_t gpa, uint64_t entry,
                                   uint64_t qualification)
{
    if (!septe_is_acceptable(entry))
        return vp_exit_ept_violation(c, gpa, qualification, TDXSIM_EEQ_NONE);
    if (atomic_load(&c->td->tdcs->td_ctls) & TD_CTLS_PENDING_VE_DISABLE)
        return vp_exit_ept_violation(c, gpa, qualification, TDXSIM_EEQ_PENDING);
    return vp_raise_ept_ve(c, gpa, qualification, VE_PENDING);
}

tdx_status guest_translate(struct call *c, uint64_t gpa, bool write, enum gpa_space space,
                           uint32_t operand, uint64_t *hpa)
{
    unsigned access = write ? EPT_READ | EPT_WRITE : EPT_READ;
    bool shared = gpa_is_shared(c->td, gpa);
    struct gpa_translation result;

    TRY(space == GPA_PRIVATE_ONLY ? gpa_check_private(c, c->td, gpa, operand)
                                  : gpa_check_valid(c, c->td, gpa, operand));

    enum gpa_outcome outcome = shared ? translate_shared(c, gpa, access, &result)
                                      : gpa_translate_private(c, c->td, gpa, access, &result);
    uint64_t qualification =
        field_set(write ? EPT_QUAL_WRITE : EPT_QUAL_READ, EPT_QUAL_RIGHTS, result.rights);

    if (outcome == GPA_TRANSLATED) {
        /* PROVISIONAL: the module keeps away from devices. */
        if (!shared && septe_is_mmio(result.entry))
            return REFUSE(c, TDX_OPERAND_INVALID | operand,
                          "GPA {x} in {operand} is MMIO, not memory", gpa, operand);
        *hpa = result.hpa;
        return TDX_SUCCESS;
    }
    if (!shared)
        return fault_on_private(c, gpa, result.entry, qualification);
    if (outcome == GPA_MISCONFIGURATION)
        return vp_exit_ept_misconfig(c, align_down(gpa, PAGE_BYTES));
    if (outcome == GPA_CONVERTIBLE_VIOLATION)
        return vp_raise_ept_ve(c, gpa, qualification, VE_ARCH);
    return vp_exit_ept_violation(c, gpa, qualification, TDXSIM_EEQ_NONE);
}

tdx_status guest_map_ro(struct call *c, uint64_t gpa, size_t size, enum gpa_space space,
                        uint32_t operand, const void **data)
{
    uint64_t hpa = 0;

    TRY(guest_translate(c, gpa, false, space, operand, &hpa));
    *data = hw_map_ro(c->lp, hpa, size);
    return TDX_SUCCESS;
}

tdx_status guest_map_rw(struct call *c, uint64_t gpa, size_t size, enum gpa_space space,
                        uint32_t operand, void **data)
{
    uint64_t hpa = 0;

    TRY(guest_translate(c, gpa, true, space, operand, &hpa));
    *data = hw_map_rw(c->lp, hpa, size);
    return TDX_SUCCESS;
}
