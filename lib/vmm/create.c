/* Creating a TD: its key, control structures, parameters and VCPUs. */
#include <stdlib.h>

#include "vmm/td.h"

#define MAX_VCPUS      UINT16_MAX
#define CPUID_TSC_LEAF 0x15

enum tdxsim_result vmm_td_abandon(struct tdxsim_td **td, enum tdxsim_result result)
{
    struct tdxsim *sim = td_platform(*td);
    struct tdxsim_error cause;

    error_set(&cause, result, "%s", tdxsim_last_error(sim));
    tdxsim_td_destroy(*td);
    *td = NULL;
    return sim_fail(sim, result, "%s", cause.message);
}

static enum tdxsim_result create_control_structures(struct tdxsim_td *td)
{
    struct tdxsim_vmm *vmm = td->vmm;

    PASS(vmm_take_keyid(vmm, &td->keyid));
    PASS(vmm_td_alloc_at_home(td, PAGE_BYTES, &td->tdr));
    PASS(vmm_td_alloc(td, &td->kept, PAGE_BYTES, &td->staging));
    PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_MNG_CREATE, .rcx = td->tdr, .rdx = td->keyid));
    td->stage = STAGE_KEYED;
    PASS(vmm_call_packages(vmm,
                           &(struct tdxsim_regs){.rax = TDXSIM_TDH_MNG_KEY_CONFIG, .rcx = td->tdr},
                           TDXSIM_TDX_SUCCESS));

    uint64_t size = 0;
    PASS(vmm_size_with_l2(vmm, vmm->module.tdcs_base_size, TDXSIM_MD_SYS_TDCS_SIZE_PER_L2_VM,
                          td->l2_vms, &size));
    for (uint64_t page; size >= PAGE_BYTES; size -= PAGE_BYTES) {
        PASS(vmm_td_alloc(td, &td->given, PAGE_BYTES, &page));
        PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_MNG_ADDCX, .rcx = page, .rdx = td->tdr));
    }
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_create_empty(struct tdxsim_vmm *vmm, unsigned l2_vms,
                                          struct tdxsim_td **td)
{
    NEED(tdxsim_vmm_platform(vmm), vmm && td);
    *td = NULL;
    if (l2_vms > MAX_L2_VMS)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT, "a TD has at most %u L2 VMs, not %u",
                        MAX_L2_VMS, l2_vms);

    PASS(turn_take(vmm->sim, &vmm->turn, "the host's pool"));
    *td = calloc(1, sizeof(**td));
    if (*td) {
        **td = (struct tdxsim_td){.vmm = vmm, .next = vmm->tds, .l2_vms = l2_vms};
        vmm->tds = *td;
    }
    turn_end(&vmm->turn);
    if (!*td)
        return sim_out_of_memory(vmm->sim);

    enum tdxsim_result result = create_control_structures(*td);
    return result == TDXSIM_OK ? result : vmm_td_abandon(td, result);
}

enum tdxsim_result vmm_td_set_geometry(struct tdxsim_td *td, uint64_t eptp_controls,
                                       uint64_t config_flags, unsigned vcpus)
{
    td->shared_bit = config_flags & TDXSIM_CONFIG_GPAW ? BIT(51) : BIT(47);
    td->private_ept.levels = td->shared_ept.levels = field_get(eptp_controls, BITS(5, 3)) + 1;
    td->vcpus = calloc(vcpus + 1, sizeof(*td->vcpus));
    /* The root of the Secure EPT is a TDCS page; which one is the module's business. */
    if (!td->vcpus || !slot_make_table(&td->private_ept.root, td->tdr))
        return sim_out_of_memory(td->vmm->sim);
    td->vcpu_count = vcpus;
    return vmm_td_shared_table(td, &td->shared_ept.root);
}

static enum tdxsim_result read_config(struct tdxsim_vmm *vmm, const struct tdxsim_td_config *theirs,
                                      struct tdxsim_td_config *config)
{
    PASS(sim_sized_read(vmm->sim, config, sizeof(*config), theirs, "tdxsim_td_config"));
    if (config->vcpus > MAX_VCPUS || config->l2_vms > MAX_L2_VMS)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT,
                        "a TD has at most %u VCPUs and %u L2 VMs, not %u and %u", MAX_VCPUS,
                        MAX_L2_VMS, config->vcpus, config->l2_vms);
    if (config->order > TDXSIM_ORDER_SECTION)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT, "%u is not a tdxsim_measure_order",
                        config->order);
    if (!config->vcpus)
        config->vcpus = 1;
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_params(struct tdxsim_vmm *vmm, const struct tdxsim_td_config *config,
                                    struct tdxsim_td_params *params)
{
    struct tdxsim_td_config want;
    struct tdxsim_cpuid tsc;

    NEED(tdxsim_vmm_platform(vmm), vmm && params);
    PASS(read_config(vmm, config, &want));
    if (want.params) {
        *params = *want.params;
        return TDXSIM_OK;
    }

    PASS(vmm_expect(vmm, tdxsim_cpuid(vmm->sim, TDXSIM_ANY_LP, CPUID_TSC_LEAF, 0, &tsc), "CPUID"));
    bool wide = want.config_flags & TDXSIM_CONFIG_GPAW;
    *params = (struct tdxsim_td_params){
        .attributes = want.attributes,
        .xfam = want.xfam ? want.xfam : TDXSIM_XFAM_X87 | TDXSIM_XFAM_SSE | TDXSIM_XFAM_AVX,
        .max_vcpus = want.vcpus,
        .num_l2_vms = want.l2_vms,
        .eptp_controls = TDXSIM_EPTP_WB | (wide ? TDXSIM_EPTP_5_LEVEL : TDXSIM_EPTP_4_LEVEL),
        .config_flags = want.config_flags,
        .tsc_frequency = tsc.eax ? (uint64_t)tsc.ecx * tsc.ebx / tsc.eax / TDXSIM_TSC_UNIT_HZ : 0,
    };
    return TDXSIM_OK;
}

static uint64_t initial_rcx(const struct tdxsim_td_config *config)
{
    const struct tdxsim_section *section;

    for (unsigned i = 0;
         !config->initial_rcx && (section = tdxsim_firmware_section(config->firmware, i)); i++) {
        if (section->type == TDXSIM_SECTION_TD_HOB)
            return section->gpa;
    }
    return config->initial_rcx;
}

static enum tdxsim_result initialise(struct tdxsim_td *td, const struct tdxsim_td_config *config,
                                     const struct tdxsim_td_params *params)
{
    struct tdxsim_vmm *vmm = td->vmm;

    PASS(vmm_write(vmm, td->staging, params, sizeof(*params)));
    PASS(VMM_CALL(vmm, .rax = TDXSIM_TDH_MNG_INIT, .rcx = td->tdr, .rdx = td->staging));
    PASS(vmm_td_set_geometry(td, params->eptp_controls, params->config_flags, config->vcpus));

    for (unsigned i = 0; i < td->vcpu_count; i++) {
        struct vmm_vcpu *vcpu = &td->vcpus[i];
        struct tdxsim_regs init = {
            .rax = TDXSIM_TDH_VP_INIT | LEAF_VERSION(1), .rdx = initial_rcx(config), .r8 = i};
        unsigned lp = vmm_idle_lp(vmm);

        PASS(vmm_vcpu_create(td, vcpu));
        init.rcx = vcpu->tdvpr;
        PASS(tdxsim_vmm_call(vmm, lp, &init));
        PASS(vmm_vcpu_connect(td, vcpu, lp));
    }
    return config->firmware ? vmm_td_load(td, config->firmware, config->order) : TDXSIM_OK;
}

enum tdxsim_result tdxsim_td_create(struct tdxsim_vmm *vmm, const struct tdxsim_td_config *config,
                                    struct tdxsim_td **td)
{
    struct tdxsim_td_config want;
    struct tdxsim_td_params params;

    NEED(tdxsim_vmm_platform(vmm), vmm && td);
    *td = NULL;
    PASS(read_config(vmm, config, &want));
    PASS(tdxsim_td_params(vmm, config, &params));
    PASS(tdxsim_td_create_empty(vmm, params.num_l2_vms, td));

    enum tdxsim_result result = initialise(*td, &want, &params);
    return result == TDXSIM_OK ? result : vmm_td_abandon(td, result);
}
