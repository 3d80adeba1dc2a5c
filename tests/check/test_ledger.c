/*
 * The checker works out from operands alone which pages the module has. Here that is held against
 * the module's own PAMT, all along traces that move pages in every way there is.
 */
#include <inttypes.h>
#include <stdio.h>

#include "check/scene.h"
#include "sim/check/check.h"
#include "sim/platform.h"
#include "sim/trace/player.h"

#define MAX_PAGES 256U /* That are checked in each look at the whole ledger. */
#define FIRST_PAGE                                                                                 \
    0x10000000U /* Below it the traces reserve areas, which dynamic PAMT calls PAMT. */
#define PAGE_FRAME BITS(51, PAGE_SHIFT)

struct audit {
    struct tdxsim *sim;
    uint64_t line;
    uint64_t agreed; /* Pages that both said the module has. */
};

/* Asks past the watchers and the trace's conditions. */
static void audit_page(struct audit *audit, uint64_t pa)
{
    const struct loan *loan = ledger_find(check_ledger(audit->sim), pa);
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = pa};
    struct action action = {.op = ACTION_SEAMCALL, .lp = 3, .regs = &regs};

    if (pa < FIRST_PAGE || sim_perform_bare(audit->sim, &action) != TDXSIM_OK ||
        regs.rax != TDXSIM_TDX_SUCCESS || regs.rcx == TDXSIM_PT_RSVD)
        return;

    /* With dynamic PAMT, a page with no entry of its own may be described by its range's. */
    uint64_t type = regs.rcx >> 63 ? TDXSIM_PT_NDA : regs.rcx;
    if (type != (loan_is_open(loan) ? loan->type : TDXSIM_PT_NDA) ||
        (type != TDXSIM_PT_NDA && type != TDXSIM_PT_TDR && regs.rdx != loan->tdr))
        fail_msg("line %" PRIu64 ": 0x%" PRIx64 " is %s, but the ledger has %s", audit->line, pa,
                 tdxsim_page_type_name(type),
                 loan_is_open(loan) ? tdxsim_page_type_name(loan->type) : "nothing");
    audit->agreed += type != TDXSIM_PT_NDA;
}

/* Every page that the call names, in a register or in the lists of an import. */
static void audit_call(struct audit *audit, const struct trace_step *step)
{
    const uint64_t lists[] = {step->regs.r9, step->regs.r13};

    for (unsigned i = 1; i < COUNT_OF(step->regs.gpr); i++) {
        audit_page(audit, step->regs.gpr[i] & PAGE_FRAME);
        audit_page(audit, step->expected.regs.gpr[i] & PAGE_FRAME);
    }
    for (unsigned i = 0; (uint16_t)step->regs.rax == TDXSIM_TDH_IMPORT_MEM && i < 2 * 512; i++) {
        uint64_t entry = 0;

        mktme_peek(audit->sim->machine->mktme, (lists[i / 512] & PAGE_FRAME) + i % 512 * 8, &entry,
                   8);
        if (entry)
            audit_page(audit, entry & PAGE_FRAME);
    }
}

static void audit_ledger(struct audit *audit)
{
    uint64_t pa = 0;

    for (unsigned i = 0; i < MAX_PAGES && ledger_next(check_ledger(audit->sim), &pa, LEDGER_END);
         i++, pa += PAGE_BYTES)
        audit_page(audit, pa);
}

static bool moves_pages(const struct trace_step *step)
{
    return step->kind == STEP_ACTION && step->action.op == ACTION_SEAMCALL &&
           (uint16_t)step->regs.rax != TDXSIM_TDH_SYS_TDMR_INIT &&
           (uint16_t)step->regs.rax != TDXSIM_TDH_VP_ENTER;
}

static void the_ledger_agrees_with_the_pamt(void **state)
{
    char path[512];
    char differences[1024];
    struct trace_reader reader;
    struct trace_step *step;
    struct tdxsim_error error;
    struct player *player;

    snprintf(path, sizeof(path), TDXSIM_SOURCE_DIR "/tests/conformance/%s.jsonl", (char *)*state);
    assert_int_equal(trace_open(&reader, path, NULL, 0, &error), TDXSIM_OK);
    assert_int_equal(player_create(&reader, 0, NULL, &player, &error), TDXSIM_OK);

    struct audit audit = {player_platform(player)};
    assert_ok(audit.sim,
              tdxsim_check_start(audit.sim, &TDXSIM_CHECKER(.ignore = TDXSIM_CHECK_ALL)));
    while (trace_next(&reader, &step, &error) == TDXSIM_OK && step) {
        struct prose report = prose_start(differences, sizeof(differences));

        audit.line = step->line;
        check_at_line(audit.sim, path, step->line);
        assert_int_equal(player_play(player, step, &report, &error), TDXSIM_OK);
        assert_string_equal(differences, "");
        if (moves_pages(step))
            audit_call(&audit, step);
        if (step->line % 64 == 0)
            audit_ledger(&audit);
        trace_step_free(step);
    }
    assert_true(audit.agreed > 100);
    player_destroy(player);
    trace_close(&reader);
}

#define ALONG(trace)                                                                               \
    {                                                                                              \
        "the_ledger_agrees_with_the_pamt along " trace, the_ledger_agrees_with_the_pamt,           \
            .initial_state = (trace)                                                               \
    }

int main(void)
{
    const struct CMUnitTest tests[] = {
        ALONG("base-memory"),      ALONG("base-memory-walk"), ALONG("l2-memory-walk"),
        ALONG("ext-dynamic-pamt"), ALONG("mig-live-target"),  ALONG("mig-abort-target"),
        ALONG("mig-l2-target"),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
