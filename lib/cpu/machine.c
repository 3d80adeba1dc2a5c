/* Creating and destroying a machine, and the state in which its LPs start. */
#include "cpu/machine.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "cpu/msr.h"
#include "cpu/setup.h"

#define HOST_CR0  (CR0_PE | CR0_MP | CR0_ET | CR0_NE | CR0_WP | CR0_AM | CR0_PG)
#define HOST_CR4  (CR4_PAE | CR4_MCE | CR4_PGE | CR4_OSFXSR | CR4_VMXE | CR4_OSXSAVE)
#define HOST_EFER (EFER_SCE | EFER_LME | EFER_LMA | EFER_NXE)

enum tdxsim_result machine_error(struct tdxsim_error *error, enum tdxsim_result code,
                                 const char *format, ...)
{
    va_list args;

    if (!error)
        return code;
    error->code = code;
    va_start(args, format);
    vsnprintf(error->message, sizeof(error->message), format, args);
    va_end(args);
    return code;
}

enum tdxsim_result lp_refuse(struct lp *lp, enum tdxsim_result code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    vsnprintf(lp->error, sizeof(lp->error), format, args);
    va_end(args);
    return code;
}

/* Not a hardware reset: a 64-bit kernel has booted and executed VMXON. */
void lp_reset(struct lp *lp)
{
    struct lp_state *state = &lp->state;
    struct vmcs *host = &state->transfer_vmcs;

    memset(state, 0, sizeof(*state));
    state->vmx_on = true;
    state->vmxon_hpa = VMCS_NONE;
    state->host_vmcs_hpa = VMCS_NONE;
    state->vmcs_hpa = VMCS_NONE;
    state->dr6 = DR6_RESET;
    memcpy(state->msrs, lp->machine->msr_reset, sizeof(state->msrs));
    if (lp->index != 0)
        *msr_slot(lp, MSR_APIC_BASE) &= ~APIC_BASE_BSP;

    vmcs_set(host, VMCS_GUEST_RFLAGS, RFLAGS_FIXED | RFLAGS_IF);
    vmcs_set(host, VMCS_GUEST_CR0, HOST_CR0);
    vmcs_set(host, VMCS_GUEST_CR4, HOST_CR4);
    vmcs_set(host, VMCS_GUEST_EFER, HOST_EFER);
    vmcs_set(host, VMCS_GUEST_PAT, PAT_RESET);
    vmcs_set(host, VMCS_GUEST_DR7, DR7_RESET);
    xstate_reset(lp);
    random_reset(lp);
}

static bool create_lps(struct machine *machine)
{
    machine->lps = calloc(machine->lp_count, sizeof(*machine->lps));
    if (!machine->lps)
        return false;
    for (unsigned i = 0; i < machine->lp_count; i++) {
        struct lp *lp = &machine->lps[i];

        lp->machine = machine;
        lp->index = i;
        lp->package = machine->profile.lps[i].package;
        lp->x2apic_id = machine->profile.lps[i].x2apic_id;
        lp->transfer_vmcs_hpa = machine->seamrr.base + (lp->x2apic_id + UINT64_C(1)) * PAGE_BYTES;
        mktme_port_init(&lp->port, machine->mktme, lp->package);
        lp_reset(lp);
    }
    return true;
}

enum tdxsim_result machine_create(const struct cpu_profile *profile,
                                  const struct machine_options *options, struct machine **machine,
                                  struct tdxsim_error *error)
{
    struct machine *made = calloc(1, sizeof(*made));
    enum tdxsim_result result;

    if (!made)
        return machine_error(error, TDXSIM_E_MEMORY, "out of memory");
    made->seed = options->seed;
    made->dirty_lines = options->dirty_lines;
    made->pace = MACHINE_DEFAULT_PACE;
    result = profile_adopt(made, profile, options, error);
    if (result == TDXSIM_OK) {
        msr_lay_out(made);
        if (!create_lps(made))
            result = machine_error(error, TDXSIM_E_MEMORY, "out of memory");
    }
    if (result != TDXSIM_OK) {
        machine_destroy(made);
        return result;
    }
    *machine = made;
    return TDXSIM_OK;
}

void machine_destroy(struct machine *machine)
{
    if (!machine)
        return;
    for (unsigned i = 0; machine->lps && i < machine->lp_count; i++) {
        mktme_release(&machine->lps[i].port);
        lp_saved_release(machine->lps[i].saved);
    }
    free(machine->lps);
    mktme_destroy(machine->mktme);
    profile_release(&machine->profile);
    free(machine);
}
