#include "diff/pair.h"

#include <string.h>

#include <tdxsim/abi/migration.h>
#include <tdxsim/host.h>
#include <tdxsim/status.h>

#define GPA_LIST_LAST_SHIFT 55

enum tdxsim_result pair_open(struct pair *pair, const struct setup *setup,
                             const struct core *theirs, struct tdxsim_error *error)
{
    pair->sim[OURS] = pair->sim[THEIRS] = NULL;

    enum tdxsim_result result = setup_open(setup, &(struct core){0}, NULL, &pair->sim[OURS], error);
    if (result == TDXSIM_OK)
        result = setup_open(setup, theirs, NULL, &pair->sim[THEIRS], error);
    if (result != TDXSIM_OK)
        pair_close(pair);
    return result;
}

void pair_close(struct pair *pair)
{
    for (unsigned side = 0; side < SIDES; side++) {
        tdxsim_destroy(pair->sim[side]);
        pair->sim[side] = NULL;
    }
}

bool pair_agrees(struct pair *pair, const struct op *op)
{
    for (unsigned side = 0; side < SIDES; side++)
        op_perform(pair->sim[side], op, &pair->outcome[side]);
    return !outcomes_differ(op, &pair->outcome[OURS], &pair->outcome[THEIRS], &pair->difference);
}

static bool refused_a_new_page(struct tdxsim *sim, const struct op *import)
{
    uint64_t list[TDXSIM_MIG_LIST_ENTRIES];

    if (tdxsim_read(sim, import->lp, TDXSIM_MIG_ADDRESS(import->regs.rcx), list, sizeof(list)) !=
        TDXSIM_OK)
        return false;
    for (size_t i = 0; i <= import->regs.rcx >> GPA_LIST_LAST_SHIFT; i++) {
        if (TDXSIM_GPA_ENTRY_STATUS(list[i]) == TDXSIM_GPA_STATUS_NEW_PAGE_NOT_AVAILABLE)
            return true;
    }
    return false;
}

bool pair_met_accident(struct pair *pair, const struct op *op)
{
    const char *why = tdxsim_why(pair->sim[THEIRS]);

    if (op->kind != OP_SEAMCALL)
        return false;

    /* A new module may happen to map an interrupted stream where the old one did, and go on. */
    if (pair->outcome[THEIRS].result != TDXSIM_SHUTDOWN)
        return pair->outcome[OURS].result == TDXSIM_SHUTDOWN &&
               (op->regs.r10 & TDXSIM_MIG_RESUME) &&
               strstr(tdxsim_why(pair->sim[OURS]), "after a module update");

    /* After a new page with a bad address, it unmaps a pointer that it has never set. */
    if (op->regs.rax == TDXSIM_TDH_IMPORT_MEM)
        return refused_a_new_page(pair->sim[OURS], op);

    /* Its cipher library refuses a context that is mapped elsewhere than when it was interrupted.
     */
    return (op->regs.r10 & TDXSIM_MIG_RESUME) && strstr(why, "(fatal_error+") &&
           (strstr(why, "called from tdh_export_state_") ||
            strstr(why, "called from tdh_import_state_"));
}

bool pair_save(struct pair *pair, struct pair_snapshot *snapshot)
{
    *snapshot = (struct pair_snapshot){0};
    return tdxsim_snapshot_take(pair->sim[OURS], &snapshot->of[OURS]) == TDXSIM_OK &&
           tdxsim_snapshot_take(pair->sim[THEIRS], &snapshot->of[THEIRS]) == TDXSIM_OK;
}

bool pair_restore(struct pair *pair, const struct pair_snapshot *snapshot)
{
    return tdxsim_snapshot_restore(pair->sim[OURS], snapshot->of[OURS]) == TDXSIM_OK &&
           tdxsim_snapshot_restore(pair->sim[THEIRS], snapshot->of[THEIRS]) == TDXSIM_OK;
}

void pair_forget(struct pair *pair, struct pair_snapshot *snapshot)
{
    for (unsigned side = 0; side < SIDES; side++) {
        tdxsim_snapshot_free(pair->sim[side], snapshot->of[side]);
        snapshot->of[side] = NULL;
    }
}
