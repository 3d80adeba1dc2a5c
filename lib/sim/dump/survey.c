#include "sim/dump/survey.h"

#include <inttypes.h>
#include <stdlib.h>

#include "sim/check/check.h"
#include "sim/platform.h"

#define TABLE_ENTRIES 512U
#define HIGHEST_LEVEL 4U
#define PAGE_FRAME    BITS(51, PAGE_SHIFT)
#define SEPT_STATE    BITS(15, 8)
#define NON_LEAF      BIT(7) /* In a state. */

struct surveyor {
    struct tdxsim *sim;
    unsigned lp;
    struct survey *survey;
};

/* Gives false, and says why in the survey, if the call does not succeed. */
static bool ask(const struct surveyor *surveyor, struct tdxsim_regs *regs)
{
    struct action action = {.op = ACTION_SEAMCALL, .lp = surveyor->lp, .regs = regs};
    struct survey *survey = surveyor->survey;
    enum tdxsim_result result = action_types[ACTION_SEAMCALL].perform(
        surveyor->sim, machine_lp(surveyor->sim->machine, surveyor->lp), &action);

    survey->trouble[0] = '\0';
    if (result != TDXSIM_OK)
        snprintf(survey->trouble, sizeof(survey->trouble), "%s", tdxsim_result_name(result));
    else if (regs->rax != TDXSIM_TDX_SUCCESS)
        tdxsim_status_format(regs->rax, survey->trouble, sizeof(survey->trouble));
    return !survey->trouble[0];
}

/* Makes room for one more item at the end of an array. NULL if memory is short. */
static void *with_room(void *items, size_t count, size_t *room, size_t size)
{
    if (count < *room)
        return items;
    items = reallocarray(items, count * 2 + 16, size);
    if (items)
        *room = count * 2 + 16;
    return items;
}

static bool add_entry(struct survey *survey, struct survey_entry entry)
{
    struct survey_entry *last =
        survey->entry_count ? &survey->entries[survey->entry_count - 1] : NULL;
    uint64_t span = last ? last->count * level_bytes(last->level) : 0;

    if (last && !last->is_table && last->parent == entry.parent && last->state == entry.state &&
        last->gpa + span == entry.gpa &&
        (entry.hpa == SURVEY_UNKNOWN || last->hpa + span == entry.hpa)) {
        last->count++;
        return true;
    }

    struct survey_entry *entries =
        with_room(survey->entries, survey->entry_count, &survey->entry_room, sizeof(entry));
    if (!entries)
        return false;
    survey->entries = entries;
    entries[survey->entry_count++] = entry;
    return true;
}

static enum tdxsim_result walk(const struct surveyor *surveyor, uint64_t gpa, unsigned level)
{
    struct survey *survey = surveyor->survey;
    size_t parent = survey->entry_count;

    for (unsigned i = 0; i < TABLE_ENTRIES && !survey->trouble[0]; i++, gpa += level_bytes(level)) {
        struct tdxsim_regs regs = {
            .rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = gpa | level, .rdx = survey->tdr};

        if (!ask(surveyor, &regs)) {
            /* The root's entries end where the shared half begins. */
            if (!parent && i && regs.rax == (TDXSIM_TDX_OPERAND_INVALID | TDXSIM_OPERAND_RCX))
                survey->trouble[0] = '\0';
            break;
        }

        uint8_t state = field_get(regs.rdx, SEPT_STATE);
        bool is_table = level > 0 && (state & NON_LEAF);
        uint64_t hpa =
            is_table || state == TDXSIM_SEPT_STATE_REMOVED ? SURVEY_UNKNOWN : regs.rcx & PAGE_FRAME;
        if (state == TDXSIM_SEPT_STATE_FREE)
            continue;
        if (!add_entry(survey, (struct survey_entry){gpa, hpa, 1, level, state, is_table, parent}))
            return sim_out_of_memory(surveyor->sim);
        /* Not even TDH.MEM.SEPT.RD gets past a blocked table. */
        if (state == TDXSIM_SEPT_STATE_NL_MAPPED && is_table)
            PASS(walk(surveyor, gpa, level - 1));
    }
    return TDXSIM_OK;
}

static bool add_page(struct survey *survey, uint64_t hpa, uint8_t type)
{
    struct survey_pages *last = survey->page_count ? &survey->pages[survey->page_count - 1] : NULL;

    if (last && last->type == type && last->hpa + last->count * PAGE_BYTES == hpa) {
        last->count++;
        return true;
    }

    struct survey_pages *pages =
        with_room(survey->pages, survey->page_count, &survey->page_room, sizeof(*pages));
    if (!pages)
        return false;
    survey->pages = pages;
    pages[survey->page_count++] = (struct survey_pages){hpa, 1, type};
    return true;
}

static void place_table(struct survey *survey, const struct loan *loan, uint64_t hpa)
{
    for (size_t i = 0; i < survey->entry_count; i++) {
        struct survey_entry *entry = &survey->entries[i];

        if (entry->is_table && entry->gpa == loan->gpa && entry->level == loan->level)
            entry->hpa = hpa;
    }
}

static bool list_from_ledger(struct survey *survey, const struct ledger *ledger)
{
    const struct loan *loan;

    for (uint64_t pa = 0; (loan = ledger_next(ledger, &pa, LEDGER_END)); pa += PAGE_BYTES) {
        if (!loan_is_open(loan) || loan->tdr != survey->tdr)
            continue;
        if (loan->type == TDXSIM_PT_EPT && loan->vm == 0)
            place_table(survey, loan, pa);
        if (!add_page(survey, pa, loan->type))
            return false;
    }
    return true;
}

static bool list_from_roster(struct survey *survey, const struct roster *roster)
{
    bool listed = add_page(survey, survey->tdr, TDXSIM_PT_TDR);

    for (size_t i = 0; listed && i < roster->count; i++) {
        if (roster->vcpus[i]->facts.tdr == survey->tdr)
            listed = add_page(survey, roster->vcpus[i]->facts.tdvpr, TDXSIM_PT_TDVPR);
    }
    return listed;
}

enum tdxsim_result survey_take(struct tdxsim *sim, unsigned lp, uint64_t tdr, struct survey *survey)
{
    const struct surveyor surveyor = {sim, lp, survey};
    const struct ledger *ledger = check_ledger(sim);
    const struct loan *loan = ledger ? ledger_find(ledger, tdr) : NULL;
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = tdr};

    *survey = (struct survey){tdr, .all_pages = loan_is_open(loan) && loan->tdr == tdr};
    /* With a module that no longer answers, the checker's word is enough. */
    if (!(ask(&surveyor, &regs) && regs.rcx == TDXSIM_PT_TDR) && !survey->all_pages)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "0x%" PRIx64 " is not the TDR page of a TD%s%s",
                        tdr, survey->trouble[0] ? ": TDH.PHYMEM.PAGE.RDMD gave " : "",
                        survey->trouble);

    regs = (struct tdxsim_regs){.rax = TDXSIM_TDH_MNG_RD, .rcx = tdr, .rdx = TDXSIM_MD_TD_OP_STATE};
    survey->state = ask(&surveyor, &regs) ? tdxsim_op_state_name(regs.r8) : NULL;
    regs = (struct tdxsim_regs){.rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = HIGHEST_LEVEL, .rdx = tdr};
    survey->top_level = ask(&surveyor, &regs) ? HIGHEST_LEVEL : HIGHEST_LEVEL - 1;
    survey->trouble[0] = '\0';
    PASS(walk(&surveyor, 0, survey->top_level));

    bool listed = survey->all_pages ? list_from_ledger(survey, ledger)
                                    : list_from_roster(survey, &sim->roster);
    return listed ? TDXSIM_OK : sim_out_of_memory(sim);
}

void survey_free(struct survey *survey)
{
    free(survey->entries);
    free(survey->pages);
}
