/* The EPT walk, the exits and #VE that it ends in, and the TLB in front of it. */
#include "cpu/ept.h"

#include "cpu/address.h"
#include "cpu/mca.h"
#include "cpu/msr.h"
#include "cpu/vmx.h"

#define TABLE_ENTRIES     512
#define LAST_LEAF_LEVEL   2
#define NARROW_SHARED_BIT 47
#define WIDE_SHARED_BIT   51
#define VE_INFO_BUSY      UINT32_MAX

enum walk_outcome {
    WALK_MAPPED,
    WALK_ABSENT,
    WALK_MISCONFIGURED,
    WALK_UNREADABLE,
};

struct walk {
    enum walk_outcome outcome;
    uint64_t entry; /* The last one that was read. */
    uint64_t rights;
    uint64_t hpa; /* Of the 4 KiB page. */
};

bool ept_pointer_is_valid(const struct lp *lp, uint64_t eptp)
{
    uint64_t capabilities = msr_value(lp, MSR_VMX_EPT_VPID_CAP);
    uint64_t type = field_get(eptp, EPTP_MEMORY_TYPE);
    uint64_t levels = field_get(eptp, EPTP_LEVELS) + 1;
    uint64_t needed = (type == MEMORY_TYPE_WB ? VMX_EPT_CAP_WB : VMX_EPT_CAP_UC) |
                      (levels == 5 ? VMX_EPT_CAP_5_LEVELS : VMX_EPT_CAP_4_LEVELS) |
                      (eptp & EPTP_ACCESSED_DIRTY ? VMX_EPT_CAP_ACCESSED_DIRTY : 0) |
                      (eptp & EPTP_SHADOW_STACK ? VMX_EPT_CAP_SHADOW_STACK : 0);

    return (type == MEMORY_TYPE_WB || type == MEMORY_TYPE_UC) && (levels == 4 || levels == 5) &&
           (capabilities & needed) == needed && !(eptp & BITS(11, 8)) &&
           eptp >> lp->machine->address_bits == 0;
}

static uint64_t rights_mask(const struct vmcs *vmcs)
{
    return EPT_RWX | (vmcs_proc2(vmcs) & PROC2_MODE_BASED_EXECUTE ? EPT_USER_EXECUTE : 0);
}

static bool is_misconfigured(const struct lp *lp, uint64_t entry, unsigned level, bool shared)
{
    uint64_t address = entry & EPT_ADDRESS;
    uint64_t type = field_get(entry, EPT_MEMORY_TYPE);

    if (!(entry & EPT_READ) &&
        ((entry & EPT_WRITE) || !(msr_value(lp, MSR_VMX_EPT_VPID_CAP) & VMX_EPT_CAP_EXECUTE_ONLY)))
        return true;
    if (shared ? !address_is_shared(lp->machine, address) : address >> lp->machine->address_bits)
        return true;
    if (level > 0 && !(entry & EPT_LEAF))
        return entry & (EPT_MEMORY_TYPE | EPT_IGNORE_PAT);
    return level > LAST_LEAF_LEVEL || !is_aligned(address, level_bytes(level)) ||
           type == MEMORY_TYPE_UC_MINUS || (type > MEMORY_TYPE_WC && type < MEMORY_TYPE_WT);
}

/* In the Secure EPT the CPU supplies the KeyID; in the shared one the entries do. */
static uint64_t target_of(const struct lp *lp, uint64_t entry, bool shared)
{
    const struct machine *machine = lp->machine;

    if (shared)
        return entry & EPT_ADDRESS;
    return (entry & EPT_ADDRESS & machine->address_mask) | vmcs_get(lp->vmcs, VMCS_HKID)
                                                               << machine->keyid_shift;
}

static bool read_entry(struct lp *lp, uint64_t hpa, uint64_t *entry)
{
    const _Atomic uint64_t *word;

    if (unlikely(address_in_seam_range(lp->machine, hpa))) {
        *entry = UINT64_MAX;
        return true;
    }
    word = mktme_map_ro(&lp->port, hpa, sizeof(*word));
    if (word)
        *entry = atomic_load_explicit(word, memory_order_acquire);
    return word != NULL;
}

static struct walk walk_tables(struct lp *lp, uint64_t gpa)
{
    const struct vmcs *vmcs = lp->vmcs;
    unsigned shared_bit = vmcs_proc3(vmcs) & PROC3_GPAW ? WIDE_SHARED_BIT : NARROW_SHARED_BIT;
    unsigned level = field_get(vmcs_get(vmcs, VMCS_EPTP), EPTP_LEVELS) == 4 ? 4 : 3;
    bool shared = gpa & BIT(shared_bit);
    uint64_t table = target_of(lp, vmcs_get(vmcs, shared ? VMCS_SHARED_EPTP : VMCS_EPTP), shared);
    struct walk walk = {.outcome = WALK_ABSENT, .entry = EPT_SUPPRESS_VE};

    if (gpa >> shared_bit > 1)
        return walk;
    for (walk.rights = rights_mask(vmcs);; level--) {
        uint64_t index = gpa / level_bytes(level) % TABLE_ENTRIES;

        if (!read_entry(lp, table + index * sizeof(walk.entry), &walk.entry))
            return (struct walk){.outcome = WALK_UNREADABLE};
        walk.rights &= walk.entry;
        if (!(walk.entry & rights_mask(vmcs)))
            return walk;
        if (is_misconfigured(lp, walk.entry, level, shared))
            return (struct walk){.outcome = WALK_MISCONFIGURED};
        table = target_of(lp, walk.entry, shared);
        if (level == 0 || (walk.entry & EPT_LEAF))
            break;
    }
    walk.outcome = WALK_MAPPED;
    walk.hpa = table + align_down(gpa % level_bytes(level), PAGE_BYTES);
    return walk;
}

/* Returns TDXSIM_OK if the violation cannot become #VE after all. */
static enum tdxsim_result convert_to_ve(struct lp *lp, uint64_t gpa, uint64_t qualification)
{
    uint64_t hpa = align_down(vmcs_get(lp->vmcs, VMCS_VE_INFO_ADDR), PAGE_BYTES);
    struct vmx_ve_info *info;

    if (!(vmcs_proc2(lp->vmcs) & PROC2_EPT_VIOLATION_VE) ||
        !(vmcs_get(lp->vmcs, VMCS_GUEST_CR0) & CR0_PE) || lp->progress.vectoring)
        return TDXSIM_OK;
    info = mktme_map_rw(&lp->port, hpa, sizeof(*info));
    if (!info)
        return mca_consume(lp, false);
    if (info->busy)
        return TDXSIM_OK;
    info->exit_reason = EXIT_EPT_VIOLATION;
    info->busy = VE_INFO_BUSY;
    info->qualification = qualification;
    info->linear = gpa;
    info->gpa = gpa;
    info->eptp_index = vmcs_get(lp->vmcs, VMCS_EPTP_INDEX);
    return vmx_raise(lp, VECTOR_VE, 0, 0);
}

/* DEPARTURE: guests have no page tables, so a linear address is its own GPA. */
static enum tdxsim_result violation(struct lp *lp, uint64_t gpa, uint64_t access,
                                    const struct walk *walk)
{
    uint64_t qualification = access | field_set(0, EPT_QUAL_RIGHTS, walk->rights) |
                             (walk->rights & EPT_USER_EXECUTE ? EPT_QUAL_USER_EXECUTABLE : 0) |
                             EPT_QUAL_LINEAR_VALID | EPT_QUAL_FINAL_ADDRESS;

    if (!(walk->entry & EPT_SUPPRESS_VE)) {
        enum tdxsim_result result = convert_to_ve(lp, gpa, qualification);

        if (result != TDXSIM_OK)
            return result;
    }
    vmx_exit(lp, EXIT_EPT_VIOLATION, qualification, 0);
    vmcs_set(lp->vmcs, VMCS_GUEST_PHYSICAL_ADDR, gpa);
    vmcs_set(lp->vmcs, VMCS_GUEST_LINEAR_ADDR, gpa);
    return TDXSIM_RETRY;
}

/* ---- The TLB: direct-mapped, and tagged with the Secure EPT's root for both trees ---- */

static unsigned tlb_index(uint64_t root, uint64_t gpa)
{
    uint64_t page = gpa >> PAGE_SHIFT;

    return (page ^ page >> 9 ^ page >> 18 ^ page >> 28 ^ root >> PAGE_SHIFT) % LP_TLB_ENTRIES;
}

static void tlb_set_valid(struct lp *lp, unsigned index, bool valid)
{
    uint64_t *word = &lp->state.tlb_valid[index / 64];

    *word = field_set(*word, BIT(index % 64), valid);
}

void tlb_drop(struct lp *lp)
{
    memset(lp->state.tlb_valid, 0, sizeof(lp->state.tlb_valid));
}

void tlb_drop_context(struct lp *lp, uint64_t eptp)
{
    for (unsigned word = 0; word < COUNT_OF(lp->state.tlb_valid); word++) {
        for (uint64_t left = lp->state.tlb_valid[word]; left; left &= left - 1) {
            unsigned index = word * 64 + __builtin_ctzll(left);

            if (lp->tlb[index].root == (eptp & EPT_ADDRESS))
                tlb_set_valid(lp, index, false);
        }
    }
}

static void report_if_stale(struct lp *lp, uint64_t gpa, uint64_t right, uint64_t page_hpa)
{
    const struct machine_observer *observer = &lp->machine->observer;
    struct walk walk = walk_tables(lp, gpa);

    if (walk.outcome != WALK_MAPPED || walk.hpa != page_hpa || !(walk.rights & right))
        observer->stale_translation(observer->context, lp, gpa, page_hpa + gpa % PAGE_BYTES);
}

static enum tdxsim_result refill(struct lp *lp, uint64_t gpa, uint64_t access, uint64_t right,
                                 struct lp_tlb_entry *cached)
{
    struct walk walk;

    if (gpa >> lp->machine->address_bits)
        return vmx_raise(
            lp, VECTOR_PF,
            PF_ERROR_PRESENT | PF_ERROR_RESERVED | (access == EPT_WRITE ? PF_ERROR_WRITE : 0), gpa);
    walk = walk_tables(lp, gpa);
    if (walk.outcome == WALK_UNREADABLE)
        return mca_consume(lp, false);
    if (walk.outcome == WALK_MISCONFIGURED) {
        vmx_exit(lp, EXIT_EPT_MISCONFIG, 0, 0);
        vmcs_set(lp->vmcs, VMCS_GUEST_PHYSICAL_ADDR, gpa);
        return lp_explain(lp, TDXSIM_RETRY, "the EPT entry for GPA {x} is misconfigured", gpa, 0);
    }
    if (walk.outcome == WALK_ABSENT || !(walk.rights & right))
        return violation(lp, gpa, access, &walk);
    *cached = (struct lp_tlb_entry){
        .root = vmcs_get(lp->vmcs, VMCS_EPTP) & EPT_ADDRESS,
        .gpa = align_down(gpa, PAGE_BYTES),
        .hpa = walk.hpa,
        .rights = walk.rights,
    };
    return TDXSIM_OK;
}

enum tdxsim_result ept_translate(struct lp *lp, uint64_t gpa, uint64_t access, uint64_t *hpa)
{
    uint64_t root = vmcs_get(lp->vmcs, VMCS_EPTP) & EPT_ADDRESS;
    unsigned index = tlb_index(root, gpa);
    struct lp_tlb_entry *cached = &lp->tlb[index];
    bool found = (lp->state.tlb_valid[index / 64] & BIT(index % 64)) && cached->root == root &&
                 cached->gpa == align_down(gpa, PAGE_BYTES);
    uint64_t right = access;

    if (access == EPT_EXECUTE && (rights_mask(lp->vmcs) & EPT_USER_EXECUTE) &&
        vmx_guest_cpl(lp->vmcs) == 3)
        right = EPT_USER_EXECUTE;
    if (!found || !(cached->rights & right)) {
        enum tdxsim_result result = refill(lp, gpa, access, right, cached);

        /* A violation invalidates the translation that it concerns. */
        if (found || result == TDXSIM_OK)
            tlb_set_valid(lp, index, result == TDXSIM_OK);
        if (result != TDXSIM_OK)
            return result;
    } else if (unlikely(lp->machine->observer.stale_translation)) {
        report_if_stale(lp, gpa, right, cached->hpa);
    }
    *hpa = cached->hpa + gpa % PAGE_BYTES;
    return TDXSIM_OK;
}
