/* Choosing the TDs to dump, and leaving no mark on the platform. */
#include <tdxsim/dump.h>

#include <errno.h>
#include <string.h>

#include "sim/check/check.h"
#include "sim/dump/survey.h"
#include "sim/platform.h"

#define GRAPH_START                                                                                \
    "digraph tds {\n  rankdir=LR;\n"                                                               \
    "  node [shape=box, style=filled, fillcolor=white, fontname=monospace];\n"

/* The lowest TDR from `from` on that the roster or the checker knows; or TDXSIM_ALL_TDS. */
static uint64_t next_td(struct tdxsim *sim, uint64_t from)
{
    const struct ledger *ledger = check_ledger(sim);
    uint64_t lowest = TDXSIM_ALL_TDS;
    const struct loan *loan;

    for (size_t i = 0; i < sim->roster.count; i++) {
        if (sim->roster.vcpus[i]->facts.tdr >= from)
            lowest = min_u64(lowest, sim->roster.vcpus[i]->facts.tdr);
    }
    for (uint64_t pa = from; ledger && (loan = ledger_next(ledger, &pa, lowest));
         pa += PAGE_BYTES) {
        if (loan_is_open(loan) && loan->type == TDXSIM_PT_TDR)
            return pa;
    }
    return lowest;
}

/* Reading an entry takes its lock, which clears host priority, and may meet poison. */
static enum tdxsim_result survey_unseen(struct tdxsim *sim, uint64_t tdr, struct survey *survey)
{
    unsigned lp = 0;

    while (lp < sim->lp_count && sim_lp_in_guest(&sim->lps[lp]))
        lp++;
    if (lp == sim->lp_count)
        return sim_fail(sim, TDXSIM_E_STATE, "cannot dump a TD while every LP is in a guest");

    struct seam_snapshot *before = seam_snapshot_take(sim->seam);
    if (!before)
        return sim_out_of_memory(sim);
    enum tdxsim_result result = survey_take(sim, lp, tdr, survey);
    if (seam_snapshot_restore(sim->seam, before) != TDXSIM_OK)
        result = sim_out_of_memory(sim);
    seam_snapshot_free(before);
    return result;
}

static enum tdxsim_result dump_one(struct tdxsim *sim, uint64_t tdr, enum tdxsim_dump_format format,
                                   FILE *out, unsigned *count)
{
    struct survey survey = {0};
    enum tdxsim_result result = survey_unseen(sim, tdr, &survey);

    if (result == TDXSIM_OK && format == TDXSIM_DUMP_TEXT) {
        fputs((*count)++ ? "\n" : "", out);
        survey_print_text(&survey, out);
    } else if (result == TDXSIM_OK) {
        fputs((*count)++ ? "" : GRAPH_START, out);
        survey_print_graphviz(&survey, out);
    }
    survey_free(&survey);
    return result;
}

enum tdxsim_result tdxsim_dump_td(struct tdxsim *sim, uint64_t tdr, enum tdxsim_dump_format format,
                                  FILE *out)
{
    bool all = tdr == TDXSIM_ALL_TDS;
    unsigned count = 0;

    NEED(sim, sim && out);
    if ((unsigned)format > TDXSIM_DUMP_GRAPHVIZ)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "%u is not a tdxsim_dump_format", format);
    if (sim->tasks)
        return sim_fail(sim, TDXSIM_E_STATE, "cannot dump a TD while the scheduler runs");
    PASS(sim_check_idle(sim, "dump a TD"));
    PASS(watched_sync_pins(sim));

    tdr = all ? next_td(sim, 0) : tdr;
    if (tdr == TDXSIM_ALL_TDS)
        return sim_fail(sim, TDXSIM_E_STATE, "the platform has no TD to dump");
    do {
        PASS(dump_one(sim, tdr, format, out, &count));
    } while (all && (tdr = next_td(sim, tdr + PAGE_BYTES)) != TDXSIM_ALL_TDS);

    fputs(format == TDXSIM_DUMP_GRAPHVIZ ? "}\n" : "", out);
    if (fflush(out) != 0 || ferror(out))
        return sim_fail(sim, TDXSIM_E_IO, "cannot write the dump: %s", strerror(errno));
    return TDXSIM_OK;
}
