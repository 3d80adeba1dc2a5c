/* Calling the migration leaves, for either side. */
#include "vmm/migrate/migration.h"

#define RESUME_ATTEMPTS 10000U
#define STOP_ATTEMPTS   10000U /* About a millisecond each. */

static bool takes_gpa_list(uint64_t leaf)
{
    return leaf == TDXSIM_TDH_EXPORT_BLOCKW || leaf == TDXSIM_TDH_EXPORT_RESTORE ||
           leaf == TDXSIM_TDH_EXPORT_MEM || leaf == TDXSIM_TDH_IMPORT_MEM;
}

enum tdxsim_result migration_call(struct tdxsim_migration *m, unsigned lp, struct tdxsim_regs *regs)
{
    struct tdxsim_regs in = *regs;

    /* Resuming a state leaf on another LP would shut the module down. */
    if (lp == TDXSIM_ANY_LP && !takes_gpa_list(in.rax))
        lp = vmm_idle_lp(m->vmm);
    for (unsigned attempt = 0; attempt < RESUME_ATTEMPTS; attempt++) {
        *regs = in;
        PASS(vmm_try(m->vmm, lp, regs));

        uint64_t code = TDXSIM_STATUS_CODE(regs->rax);
        if (code == TDXSIM_TDX_SUCCESS)
            return TDXSIM_OK;
        if (code != TDXSIM_TDX_INTERRUPTED_RESUMABLE && code != TDXSIM_TDX_INTERRUPTED_BUSY)
            break;
        vmm_take_interrupts(m->vmm, lp);
        in.r10 |= TDXSIM_MIG_RESUME;
        if (takes_gpa_list(in.rax))
            in.rcx = regs->rcx;
    }
    return vmm_failed(m->vmm, in.rax, regs->rax);
}

enum tdxsim_result migration_call_list(struct tdxsim_migration *m, struct tdxsim_regs *regs)
{
    struct batch *batch = &m->batch;
    const uint64_t list = area_hpa(m, AREA_GPAS);
    const size_t size = batch->count * sizeof(batch->entries[0]);

    regs->rcx |= TDXSIM_GPA_LIST(list, batch->count);
    regs->rdx = m->td->tdr;
    PASS(vmm_write(m->vmm, list, batch->entries, size));

    enum tdxsim_result result = migration_call(m, TDXSIM_ANY_LP, regs);
    enum tdxsim_result read = vmm_read(m->vmm, list, batch->entries, size);
    return result == TDXSIM_OK ? read : result;
}

struct tdxsim_regs migration_memory_operands(const struct tdxsim_migration *m, uint64_t leaf,
                                             unsigned stream)
{
    return (struct tdxsim_regs){
        .rax = leaf,
        .rcx = m->td->l2_vms ? TDXSIM_GPA_LIST_WITH_ATTRS : 0,
        .r8 = mbmd_operand(m),
        .r9 = area_hpa(m, AREA_BUFFER_LIST),
        .r10 = stream,
        .r11 = area_hpa(m, AREA_MACS),
        .r12 = area_hpa(m, AREA_MACS + 1),
        .r13 = area_hpa(m, AREA_NEW_PAGES),
        .r14 = area_hpa(m, AREA_ATTRIBUTES),
    };
}

enum tdxsim_result migration_list_buffers(struct tdxsim_migration *m, unsigned count)
{
    uint64_t list[LIST_ENTRIES];

    for (unsigned i = 0; i < count; i++)
        list[i] = area_hpa(m, AREA_BUFFERS + i);
    return vmm_write(m->vmm, area_hpa(m, AREA_BUFFER_LIST), list, count * sizeof(list[0]));
}

enum tdxsim_result migration_entry_failed(struct tdxsim_migration *m, uint64_t leaf, uint64_t entry)
{
    return MIGRATION_FAIL(m, TDXSIM_E_CALL, "%s gave GPA 0x%" PRIx64 " the tdxsim_gpa_status %u",
                          tdxsim_leaf_name(TDXSIM_SIDE_HOST, leaf), TDXSIM_MIG_ADDRESS(entry),
                          TDXSIM_GPA_ENTRY_STATUS(entry));
}

enum tdxsim_result migration_add_streams(struct tdxsim_migration *m, uint32_t *count)
{
    struct tdxsim_td *td = m->td;

    /* The first one leads back. */
    for (uint64_t page; td->streams <= *count; td->streams++) {
        PASS(vmm_td_alloc(td, &td->given, PAGE_BYTES, &page));
        PASS(VMM_CALL(m->vmm, .rax = TDXSIM_TDH_MIG_STREAM_CREATE, .rcx = page, .rdx = td->tdr));
    }
    *count = td->streams - 1;
    return TDXSIM_OK;
}

static enum tdxsim_result wait_for_run_loops(struct tdxsim_td *td)
{
    for (unsigned attempt = 0; td->run_loops; attempt++) {
        if (attempt == STOP_ATTEMPTS)
            return sim_fail(td->vmm->sim, TDXSIM_E_STATE,
                            "the TD cannot be paused, because a tdxsim_td_run() does not return");
        for (unsigned i = 0; i < td->vcpu_count; i++) {
            unsigned lp = td->vcpus[i].running ? td->vcpus[i].last_lp : NO_LP;

            if (lp != NO_LP)
                PASS(tdxsim_send_ipi(td->vmm->sim, lp, TDXSIM_IPI_FIXED, KICK_VECTOR));
        }
        turn_give_way(td->vmm->sim, attempt);
    }
    return TDXSIM_OK;
}

enum tdxsim_result migration_stop_vcpus(struct tdxsim_migration *m)
{
    struct tdxsim_td *td = m->td;

    /* A run loop may need the turn to finish serving an exit. */
    td->paused = true;
    turn_end(&td->turn);

    enum tdxsim_result result = wait_for_run_loops(td);
    PASS(turn_take(m->vmm->sim, &td->turn, "this TD"));
    return result;
}
