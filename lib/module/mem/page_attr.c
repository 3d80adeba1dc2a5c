/* TDG.MEM.PAGE.ATTR.RD and TDG.MEM.PAGE.ATTR.WR: L1 decides what its L2 VMs may do with a page. */
#include "module/mem/guest_steps.h"
#include "module/mem/track.h"

#define FATAL_RD_ALIAS_MISSING 2
#define FATAL_WR_ALIAS_MISSING 3

#define MAPPING_PENDING BIT(62) /* In RCX, on return. */

/* R8 has a mask of the attributes to write for each VM, and this in the place of VALID. */
#define ATTR_FLUSH GPA_ATTR_VALID

/* What a write comes to in each L2 VM. */
struct attr_change {
    uint64_t attrs; /* As they will be; or as they are, for a VM whose new ones are illegal. */
    unsigned illegal_vm;
    struct sept_entry alias[TD_MAX_VMS]; /* Without a slot, if there is nothing to store. */
};

static void answer(struct call *c, const struct sept_entry *entry, uint64_t attrs)
{
    c->out->rcx = align_down(entry->gpa, level_bytes(entry->level)) | entry->level |
                  (entry->value & SEPTE_PENDING ? MAPPING_PENDING : 0);
    c->out->rdx = attrs;
}

/* A call that fails has no answer. One that exits to the host keeps its operands, to run again. */
static tdx_status finish(struct call *c, tdx_status status, uint64_t attrs)
{
    if (status != TDX_SUCCESS && status != CALL_DIVERTED) {
        c->out->rcx = 0;
        c->out->rdx = attrs;
    }
    return status;
}

static tdx_status read_attrs(struct call *c)
{
    struct sept_entry entry;

    TRY(gpa_check_private(c, c->td, c->in.rcx, OPERAND_RCX));
    sept_walk(c, c->td, 0, c->in.rcx, SEPT_LEVEL_4K, &entry);
    TRY(sept_lock_as_guest(c, &entry));
    if (!sept_allows(c, entry.value))
        return vp_exit_ept_violation(c, entry.gpa, 0, TDXSIM_EEQ_NONE);

    answer(c, &entry, sept_alias_attrs(c, c->td, &entry, FATAL_RD_ALIAS_MISSING));
    return TDX_SUCCESS;
}

tdx_status tdg_mem_page_attr_rd(struct call *c)
{
    return finish(c, read_attrs(c), 0);
}

static tdx_status check_vm_operands(struct call *c, unsigned vm)
{
    bool is_l2 = vm > 0 && vm <= td_l2_vms(c->td);
    uint16_t attr = gpa_attr_get(c->in.rdx, vm);

    if (!is_l2 && (attr || gpa_attr_get(c->in.r8, vm))) {
        uint64_t operand = attr ? OPERAND_RDX : OPERAND_R8;

        return REFUSE(c, TDX_OPERAND_INVALID | operand,
                      "the 16 bits of {operand} for VM {d} must be 0: it is not one of the TD's "
                      "{d} L2 VM(s)",
                      operand, vm, td_l2_vms(c->td));
    }
    if (attr && !(attr & GPA_ATTR_VALID))
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RDX,
                      "the attributes {x} for VM {d} lack VALID (bit 15)", attr, vm);
    return TDX_SUCCESS;
}

static tdx_status find_free_alias(struct call *c, const struct sept_entry *l1, unsigned vm,
                                  struct sept_entry *alias)
{
    if (sept_walk_for_guest(c, c->td, vm, l1->gpa, l1->level, alias))
        return TDX_SUCCESS;
    if (atomic_load(&c->td->tdcs->vm_ctls[vm]) & TD_VM_CTLS_EXIT_ON_L2_WALK_FAILURE)
        return guest_exit_on_entry(c, TDXSIM_EEQ_GPA_DETAILS, alias);
    return sept_refuse_l2_walk(c, alias);
}

static tdx_status plan(struct call *c, const struct sept_entry *l1, unsigned vm,
                       struct attr_change *change)
{
    uint16_t mask = gpa_attr_get(c->in.r8, vm) | GPA_ATTR_VALID;
    uint16_t attr = gpa_attr_get(c->in.rdx, vm) & mask;
    bool aliased = l1->value & SEPTE_ALIAS(vm);
    uint16_t current = 0;

    if (!(attr & GPA_ATTR_VALID) || (!aliased && !gpa_attr_is_present(attr)))
        return TDX_SUCCESS;
    if (aliased) {
        sept_find_alias(c, c->td, l1, vm, FATAL_WR_ALIAS_MISSING, &change->alias[vm]);
        current = alias_attr(change->alias[vm].value, l1->value);
        attr |= (uint16_t)(current & ~mask);
    }

    /* PROVISIONAL: aliases of MMIO are a feature of their own, which is not enumerated. */
    if (septe_is_mmio(l1->value))
        return REFUSE(c, TDX_PAGE_ATTR_INVALID, "GPA {x} is MMIO, which an L2 VM cannot be given",
                      l1->gpa);
    if (gpa_attr_is_present(attr) && !gpa_attr_is_legal(attr)) {
        change->illegal_vm = vm;
        attr = current;
    } else if (!aliased) {
        TRY(find_free_alias(c, l1, vm, &change->alias[vm]));
    }
    change->attrs = gpa_attr_set(change->attrs, vm, attr);
    return TDX_SUCCESS;
}

/*
 * As in Intel's module, a new alias takes the L1 entry's address bits whole, with any count that an
 * interrupted TDG.MEM.PAGE.ACCEPT left in them.
 */
static void apply(struct sept_entry *l1, unsigned vm, struct attr_change *change)
{
    struct sept_entry *alias = &change->alias[vm];
    uint16_t attr = gpa_attr_get(change->attrs, vm);

    if (!(l1->value & SEPTE_ALIAS(vm))) {
        sept_store(alias, alias_page(l1->value, attr, septe_is_pending(l1->value)));
        sept_store(l1, l1->value | SEPTE_ALIAS(vm));
    } else if (gpa_attr_is_present(attr)) {
        sept_store(alias, alias_with_attr(alias->value, attr));
    } else {
        sept_store(alias, ALIAS_FREE);
        sept_store(l1, l1->value & ~SEPTE_ALIAS(vm));
        change->attrs = gpa_attr_set(change->attrs, vm, GPA_ATTR_VALID);
    }
}

static tdx_status write_attrs(struct call *c, struct attr_change *change)
{
    struct sept_entry entry;
    bool reached = false;

    for (unsigned vm = 0; vm < TD_MAX_VMS; vm++)
        TRY(check_vm_operands(c, vm));
    TRY(guest_walk_mapping(c, SEPT_LEVEL_1G, &entry, &reached));
    if (!reached)
        return guest_exit_on_entry(c, TDXSIM_EEQ_ATTR_WR, &entry);
    TRY(guest_lock_page(c, &entry, TDX_PAGE_SIZE_MISMATCH));
    if (!sept_allows(c, entry.value))
        return guest_exit_on_entry(c, TDXSIM_EEQ_ATTR_WR, &entry);

    for (unsigned vm = 1; vm < TD_MAX_VMS; vm++)
        TRY(plan(c, &entry, vm, change));
    if (change->illegal_vm)
        return REFUSE(c, TDX_PAGE_ATTR_INVALID,
                      "the attributes for VM {d} would be illegal: W and PWA need R, and SVE and "
                      "bits 14:8 must be 0",
                      change->illegal_vm);

    for (unsigned vm = 1; vm < TD_MAX_VMS; vm++) {
        if (change->alias[vm].slot)
            apply(&entry, vm, change);
        if (gpa_attr_get(c->in.r8, vm) & ATTR_FLUSH)
            track_flush_vm(c, c->td, vm);
    }
    answer(c, &entry, change->attrs);
    return TDX_SUCCESS;
}

tdx_status tdg_mem_page_attr_wr(struct call *c)
{
    struct attr_change change = {.attrs = c->in.rdx};
    tdx_status status = write_attrs(c, &change);

    return finish(c, status, status == TDX_PAGE_ATTR_INVALID ? change.attrs : 0);
}
