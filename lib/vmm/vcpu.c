/* A TD's VCPUs: creating them, moving them between LPs, and posting interrupts to them. */
#include "cpu/vmx_defs.h"
#include "vmm/td.h"

/* In the posted-interrupt descriptor, after the 256 request bits. */
#define DESCRIPTOR_CONTROL 32U
#define OUTSTANDING        BIT(0)

/* The class code of each VM's VMCS in a metadata field ID. */
#define VMCS_CLASS(vm) ((uint64_t)((vm) ? 28 + 8 * (vm) : 0) << 56)

unsigned vmm_idle_lp(struct tdxsim_vmm *vmm)
{
    struct tdxsim_lp_info info = {.size = sizeof(info)};

    for (unsigned lp = 0; lp < vmm->platform.lp_count; lp++) {
        if (tdxsim_lp_info(vmm->sim, lp, &info) == TDXSIM_OK && !info.in_guest)
            return lp;
    }
    return 0;
}

enum tdxsim_result vmm_vcpu_find(struct tdxsim_td *td, unsigned index, struct vmm_vcpu **vcpu)
{
    if (index >= td->vcpu_count || !td->vcpus[index].tdvpr)
        return sim_fail(td->vmm->sim, TDXSIM_E_ARGUMENT, "there is no VCPU %u: the TD has %u",
                        index, td->vcpu_count);
    *vcpu = &td->vcpus[index];
    return TDXSIM_OK;
}

enum tdxsim_result vmm_vcpu_create(struct tdxsim_td *td, struct vmm_vcpu *vcpu)
{
    struct tdxsim_vmm *vmm = td->vmm;
    uint64_t page;
    uint64_t size = 0;

    PASS(vmm_size_with_l2(vmm, vmm->module.tdvps_base_size, TDXSIM_MD_SYS_TDVPS_SIZE_PER_L2_VM,
                          td->l2_vms, &size));
    PASS(vmm_td_alloc(td, &td->given, PAGE_BYTES, &page));
    PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_VP_CREATE, .rcx = page, .rdx = td->tdr));
    vcpu->tdvpr = page;
    vcpu->last_lp = NO_LP;

    for (; size > PAGE_BYTES; size -= PAGE_BYTES) {
        PASS(vmm_td_alloc(td, &td->given, PAGE_BYTES, &page));
        PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_VP_ADDCX, .rcx = page, .rdx = vcpu->tdvpr));
    }
    return TDXSIM_OK;
}

static enum tdxsim_result write_vmcs(struct tdxsim_td *td, struct vmm_vcpu *vcpu, unsigned lp,
                                     uint64_t field, uint64_t value, uint64_t mask)
{
    struct tdxsim_regs regs = {
        .rax = TDXSIM_TDH_VP_WR, .rcx = vcpu->tdvpr, .rdx = field, .r8 = value, .r9 = mask};

    return tdxsim_vmm_call(td->vmm, lp, &regs);
}

enum tdxsim_result vmm_vcpu_connect(struct tdxsim_td *td, struct vmm_vcpu *vcpu, unsigned lp)
{
    vcpu->last_lp = lp;
    for (unsigned vm = 0; vm <= td->l2_vms; vm++)
        PASS(write_vmcs(td, vcpu, lp, VMCS_CLASS(vm) | VMCS_SHARED_EPTP, td->shared_ept.root.hpa,
                        UINT64_MAX));

    PASS(vmm_td_alloc(td, &td->kept, PAGE_BYTES, &vcpu->descriptor));
    PASS(write_vmcs(td, vcpu, lp, VMCS_POSTED_INTR_VECTOR, POSTED_VECTOR, UINT16_MAX));
    PASS(write_vmcs(td, vcpu, lp, VMCS_POSTED_INTR_DESC_ADDR, vcpu->descriptor, UINT64_MAX));
    PASS(write_vmcs(td, vcpu, lp, VMCS_PIN_CONTROLS, PIN_POSTED_INTERRUPTS, PIN_POSTED_INTERRUPTS));
    return vmm_vcpu_flush(td, vcpu);
}

enum tdxsim_result vmm_vcpu_flush(struct tdxsim_td *td, struct vmm_vcpu *vcpu)
{
    struct tdxsim_vmm *vmm = td->vmm;
    unsigned first = vcpu->last_lp == NO_LP ? 0 : vcpu->last_lp;

    /* A raw call may have tied it to any LP, so go on to the others. */
    for (unsigned i = 0; i < vmm->platform.lp_count; i++) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_FLUSH, .rcx = vcpu->tdvpr};
        enum tdxsim_result result = vmm_try(vmm, (first + i) % vmm->platform.lp_count, &regs);

        if (result == TDXSIM_E_STATE)
            continue;
        PASS(result);
        if (regs.rax == TDXSIM_TDX_SUCCESS)
            break;
        if (TDXSIM_STATUS_CODE(regs.rax) != TDXSIM_TDX_VCPU_NOT_ASSOCIATED)
            return vmm_failed(vmm, TDXSIM_TDH_VP_FLUSH, regs.rax);
    }
    vcpu->last_lp = NO_LP;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_flush(struct tdxsim_td *td, unsigned vcpu)
{
    struct vmm_vcpu *found = NULL;

    NEED(NULL, td);
    PASS(vmm_vcpu_find(td, vcpu, &found));
    return vmm_vcpu_flush(td, found);
}

static enum tdxsim_result set_bits(struct tdxsim_td *td, uint64_t hpa, uint64_t bits, uint64_t *old)
{
    return vmm_expect(td->vmm, tdxsim_lock_or(td->vmm->sim, TDXSIM_ANY_LP, hpa, bits, old),
                      "LOCK OR");
}

enum tdxsim_result vmm_vcpu_outstanding(struct tdxsim_td *td, struct vmm_vcpu *vcpu,
                                        bool *outstanding)
{
    uint64_t control = 0;

    if (vcpu->was_posted_to)
        PASS(set_bits(td, vcpu->descriptor + DESCRIPTOR_CONTROL, 0, &control));
    *outstanding = control & OUTSTANDING;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_interrupt(struct tdxsim_td *td, unsigned vcpu, uint8_t vector)
{
    struct vmm_vcpu *target = NULL;

    NEED(NULL, td);
    PASS(vmm_vcpu_find(td, vcpu, &target));
    target->was_posted_to = true;
    PASS(set_bits(td, target->descriptor + vector / 64 * sizeof(uint64_t), BIT(vector % 64), NULL));
    PASS(set_bits(td, target->descriptor + DESCRIPTOR_CONTROL, OUTSTANDING, NULL));

    /* The run loop sets `running` before it looks at the descriptor, so one of us notifies. */
    unsigned lp = target->running ? target->last_lp : NO_LP;
    return lp == NO_LP ? TDXSIM_OK
                       : tdxsim_send_ipi(td->vmm->sim, lp, TDXSIM_IPI_FIXED, POSTED_VECTOR);
}
