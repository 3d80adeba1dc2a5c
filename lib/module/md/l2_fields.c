/*
 * The fields of L2 VMs that are more than storage. L1 and a migration see what L1 wrote; the host
 * mostly sees what the CPU is given, which also has the module's own needs in it.
 */
#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "module/hpa.h"
#include "module/md/vmcs_fields.h"
#include "module/virt/config.h"

#define TSC_FRACTION_BITS 48
#define NO_DEADLINE       UINT64_MAX

/* ---- CR0 and CR4, whose bits the module, L1 or the L2 VM may own ---- */

static struct cr_control base_control(const struct tdvps *tdvps, bool is_cr0)
{
    if (is_cr0)
        return (struct cr_control){tdvps->base_l2_cr0_guest_host_mask,
                                   tdvps->base_l2_cr0_read_shadow};
    return (struct cr_control){tdvps->base_l2_cr4_guest_host_mask, tdvps->base_l2_cr4_read_shadow};
}

tdx_status md_read_l2_cr(struct call *c, struct md_element *e)
{
    (void)c;
    if (!md_by_host(e))
        e->value = cr_as_seen(e->value, base_control(e->vcpu->tdvps, md_code(e) == VMCS_GUEST_CR0));
    return TDX_SUCCESS;
}

tdx_status md_write_l2_cr(struct call *c, struct md_element *e)
{
    return md_write_cr(c, e, base_control(e->vcpu->tdvps, md_code(e) == VMCS_GUEST_CR0));
}

/* Where L1's value of a mask or read shadow is kept. */
static uint64_t *l1_wish(struct tdvps *tdvps, uint32_t encoding, unsigned vm)
{
    switch (encoding) {
    case VMCS_CR0_MASK:
        return &tdvps->shadow_cr0_guest_host_mask[vm];
    case VMCS_CR0_SHADOW:
        return &tdvps->shadow_cr0_read_shadow[vm];
    case VMCS_CR4_MASK:
        return &tdvps->shadow_cr4_guest_host_mask[vm];
    default:
        return &tdvps->shadow_cr4_read_shadow[vm];
    }
}

/* A bit that either owns is out of the L2 VM's hands, and L1's shadow wins where both do. */
static void combine_controls(struct call *c, struct tdvps *tdvps, unsigned vm, bool is_cr0)
{
    uint32_t mask_field = is_cr0 ? VMCS_CR0_MASK : VMCS_CR4_MASK;
    uint32_t shadow_field = is_cr0 ? VMCS_CR0_SHADOW : VMCS_CR4_SHADOW;
    struct cr_control base = base_control(tdvps, is_cr0);
    struct cr_control l1 = {*l1_wish(tdvps, mask_field, vm), *l1_wish(tdvps, shadow_field, vm)};

    hw_vmwrite(c->lp, mask_field, base.mask | l1.mask);
    hw_vmwrite(c->lp, shadow_field, cr_as_seen(base.shadow & base.mask, l1));
}

tdx_status md_read_l2_cr_control(struct call *c, struct md_element *e)
{
    (void)c;
    if (!md_by_host(e))
        e->value = *l1_wish(e->vcpu->tdvps, md_code(e), e->vm);
    return TDX_SUCCESS;
}

tdx_status md_write_l2_cr_control(struct call *c, struct md_element *e)
{
    bool is_cr0 = md_code(e) == VMCS_CR0_MASK || md_code(e) == VMCS_CR0_SHADOW;

    *l1_wish(e->vcpu->tdvps, md_code(e), e->vm) = e->value;
    if (!md_by_migration(e))
        combine_controls(c, e->vcpu->tdvps, e->vm, is_cr0);
    e->done = true;
    return TDX_SUCCESS;
}

void md_finish_vcpu_import(struct call *c, struct td *td, struct vcpu *vcpu)
{
    for (unsigned vm = 1; vm <= td_l2_vms(td); vm++) {
        vcpu_load_vmcs(c, vcpu, vm);
        combine_controls(c, vcpu->tdvps, vm, true);
        combine_controls(c, vcpu->tdvps, vm, false);
    }
}

/* ---- Execution controls: a debugger is held to the CPU's capabilities, others to the TD's ---- */

static uint64_t capability(const struct md_element *e, uint64_t native, uint64_t shown)
{
    return e->actor == TDXSIM_ACTOR_DEBUG_HOST ? native : shown;
}

tdx_status md_write_l2_proc_controls(struct call *c, struct md_element *e)
{
    return md_check_controls(c, e,
                             capability(e, c->global->caps.msr.vmx_true_procbased_ctls,
                                        e->td->tdcs->virtual_ia32_vmx_true_procbased_ctls));
}

tdx_status md_write_l2_proc2_controls(struct call *c, struct md_element *e)
{
    return md_check_controls(c, e,
                             capability(e, c->global->caps.msr.vmx_procbased_ctls2,
                                        e->td->tdcs->virtual_ia32_vmx_procbased_ctls2));
}

tdx_status md_write_l2_proc3_controls(struct call *c, struct md_element *e)
{
    uint64_t allowed = capability(e, c->global->caps.msr.vmx_procbased_ctls3,
                                  e->td->tdcs->virtual_ia32_vmx_procbased_ctls3);

    if (e->value & e->mask & ~allowed)
        return REFUSE_VALUE(c, "tertiary controls {x} go beyond IA32_VMX_PROCBASED_CTLS3, {x}",
                            e->value & e->mask, allowed);
    return TDX_SUCCESS;
}

/* ---- Addresses ---- */

tdx_status md_write_l2_eptp(struct call *c, struct md_element *e)
{
    if ((e->value & EPTP_SHADOW_STACK) && !(e->td->tdcs->xfam & XCR0_CET_S))
        return REFUSE_VALUE(c, "supervisor shadow-stack control needs CET in the TD's XFAM");
    return TDX_SUCCESS;
}

tdx_status md_read_l2_shared_eptp(struct call *c, struct md_element *e)
{
    (void)c;
    e->value = e->vcpu->tdvps->shadow_shared_eptp[e->vm];
    return TDX_SUCCESS;
}

tdx_status md_read_l2_vapic(struct call *c, struct md_element *e)
{
    (void)c;
    e->value = e->vcpu->tdvps->l2_vapic_gpa[e->vm];
    return TDX_SUCCESS;
}

/* The VMCS gets an HPA, when the VM is next entered. */
tdx_status md_write_l2_vapic(struct call *c, struct md_element *e)
{
    (void)c;
    e->vcpu->tdvps->l2_vapic_gpa[e->vm] = e->value;
    e->vcpu->tdvps->l2_vapic_hpa[e->vm] = VCPU_NO_ADDRESS;
    e->done = true;
    return TDX_SUCCESS;
}

/* In an array of the TDVPS, slots for L1 and for VMs that the TD lacks are stored and not used. */
static bool indexes_an_l2_vm(const struct md_element *e)
{
    return e->index != 0 && e->index <= td_l2_vms(e->td);
}

/* Without a shared EPT the VMCS points to an empty one. */
tdx_status md_write_l2_ctls(struct call *c, struct md_element *e)
{
    uint64_t eptp = e->vcpu->tdvps->shadow_shared_eptp[e->index];

    if (!indexes_an_l2_vm(e))
        return TDX_SUCCESS;
    if (!(e->value & L2_CTL_SHARED_EPTP) || eptp == NULL_PA)
        eptp = td_page_hpa(e->td, TDCS_PAGE_ZERO);
    vcpu_load_vmcs(c, e->vcpu, e->index);
    hw_vmwrite(c->lp, VMCS_SHARED_EPTP, eptp);
    return TDX_SUCCESS;
}

/* ---- MSR bitmaps. The row's storage is the shadow page, which holds what L1 wrote. ---- */

static uint64_t *bitmap_word(struct call *c, const struct md_element *e)
{
    return vcpu_map(c, e->vcpu, tdvps_l2_page(e->vm, TDVPS_L2_MSR_BITMAPS),
                    e->index * sizeof(uint64_t), sizeof(uint64_t));
}

tdx_status md_read_l2_msr_bitmaps(struct call *c, struct md_element *e)
{
    if (md_by_host(e))
        e->value = *bitmap_word(c, e);
    return TDX_SUCCESS;
}

/* An access exits if either the TD's bitmap or L1's says so. */
tdx_status md_write_l2_msr_bitmaps(struct call *c, struct md_element *e)
{
    uint64_t hpa = td_page_hpa(e->td, TDCS_PAGE_MSR_BITMAPS) + e->index * sizeof(uint64_t);
    const uint64_t *td_word = hw_map_ro(c->lp, hpa, sizeof(*td_word));

    *bitmap_word(c, e) = *td_word | e->value;
    return TDX_SUCCESS;
}

/* ---- Times, which L1 gives in the TD's ticks and the CPU wants in its own ---- */

/* (ticks << 48) / TSC_MULTIPLIER, by long division. False if that does not fit in 64 bits. */
static bool to_native_ticks(const struct td *td, uint64_t ticks, uint64_t *native)
{
    uint64_t divisor = td->tdcs->tsc_multiplier;

    if (ticks >> (64 - TSC_FRACTION_BITS) >= divisor)
        return false;

    uint64_t quotient = ticks / divisor;
    uint64_t rest = ticks % divisor;
    for (unsigned bit = 0; bit < TSC_FRACTION_BITS; bit++) {
        bool goes = rest >= divisor - rest;

        rest = goes ? rest - (divisor - rest) : 2 * rest;
        quotient = 2 * quotient + goes;
    }
    *native = quotient;
    return true;
}

static uint32_t *ple_shadow(const struct md_element *e)
{
    struct tdvps *tdvps = e->vcpu->tdvps;

    return md_code(e) == VMCS_PLE_GAP ? &tdvps->shadow_ple_gap[e->vm]
                                      : &tdvps->shadow_ple_window[e->vm];
}

tdx_status md_read_l2_ple(struct call *c, struct md_element *e)
{
    (void)c;
    if (e->actor == TDXSIM_ACTOR_GUEST || (md_by_migration(e) && !e->writing))
        e->value = *ple_shadow(e);
    return TDX_SUCCESS;
}

/* The shadow keeps even a value that is refused. */
tdx_status md_write_l2_ple(struct call *c, struct md_element *e)
{
    uint64_t ticks = e->value;

    if (md_by_host(e))
        return TDX_SUCCESS;
    *ple_shadow(e) = ticks;
    if (!to_native_ticks(e->td, ticks, &e->value) || e->value > UINT32_MAX)
        return REFUSE_VALUE(c, "{d} of the TD's ticks are more than 32 bits of the CPU's", ticks);
    return TDX_SUCCESS;
}

tdx_status md_write_tsc_deadline(struct call *c, struct md_element *e)
{
    if (!indexes_an_l2_vm(e) || e->value == NO_DEADLINE)
        return TDX_SUCCESS;

    uint64_t now = hw_rdtsc(c->lp);
    uint64_t deadline = now;
    if (e->value > virt_tsc(e->td, now) &&
        (!to_native_ticks(e->td, e->value - e->td->tdcs->tsc_offset, &deadline) || deadline == 0 ||
         (int64_t)(deadline - now) < 0))
        return REFUSE(c, TDX_OPERAND_INVALID, "TSC deadline {x} is too far off for the CPU's TSC",
                      e->value);
    e->vcpu->tdvps->shadow_tsc_deadline[e->index] = deadline;
    return TDX_SUCCESS;
}
