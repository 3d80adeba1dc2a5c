/*
 * Control pages that hold anything at all. Under logical integrity a line can decrypt to garbage
 * with no machine check, and the module may then do what it likes, but the process must live.
 */
#include <stdlib.h>
#include <string.h>

#include "cpu/machine.h"
#include "mktme/mktme.h"
#include "module/state.h"
#include "module/tdcs.h"
#include "module/vp/vcpu.h"
#include "sim/platform.h"
#include "sim/splitmix.h"
#include "stress/scene.h"

#define DEFAULT_ROUNDS  200U /* For each scene. The first argument gives another number. */
#define ACTS_PER_ROUND  4U
#define STEPS_PER_ACT   4U
#define SHARED_BIT      47
#define WORDS_PER_ROUND 4U
#define MAX_WORDS       16384U
#define PAGE_WORDS      (PAGE / sizeof(uint64_t))

/* As mig/machine.c lays memory out. */
#define MEGA      (UINT64_C(1) << 20)
#define PAMT_1G   (32 * MEGA)
#define PAMT_2M   (33 * MEGA)
#define PAMT_4K   (34 * MEGA)
#define PAMT_POOL (64 * MEGA)
#define PAGE_POOL (128 * MEGA)

static unsigned long rounds = DEFAULT_ROUNDS;

struct vandal {
    uint64_t random;
    struct tdxsim *sim;
    struct mktme_port port;

    /* The words that are worth changing, by their addresses with KeyID. */
    uint64_t words[MAX_WORDS];
    unsigned count;

    unsigned countdown; /* Of lock operations, to a change in the middle of a call. */
    unsigned long calls, shutdowns, refusals;
};

static uint64_t draw(struct vandal *v, uint64_t limit)
{
    return splitmix_next(&v->random) % limit;
}

static uint64_t load(struct vandal *v, uint64_t hpa)
{
    uint64_t word = 0;

    mktme_read(&v->port, hpa, &word, sizeof(word));
    return word;
}

/* Notes the words that differ from the one before, which leaves out runs of zeros and free entries.
 */
static void survey_page(struct vandal *v, uint64_t hpa, unsigned most)
{
    uint64_t page[PAGE_WORDS];

    if (mktme_read(&v->port, hpa, page, sizeof(page)) != MKTME_OK)
        return;
    for (unsigned i = 0; i < PAGE_WORDS && most > 0 && v->count < MAX_WORDS; i++) {
        if (i == 0 || page[i] != page[i - 1]) {
            v->words[v->count++] = hpa + i * sizeof(uint64_t);
            most--;
        }
    }
}

static void survey(struct vandal *v, const struct host *host)
{
    const struct machine *machine = v->sim->machine;
    const uint64_t module_key = (uint64_t)machine->first_private_keyid << machine->keyid_shift;

    v->count = 0;
    survey_page(v, PAMT_1G | module_key, 2);
    survey_page(v, PAMT_2M | module_key, PAGE_WORDS);
    for (uint64_t hpa = PAMT_POOL; hpa < host->next_pamt_page; hpa += PAGE)
        survey_page(v, hpa | module_key, 64);
    for (uint64_t hpa = PAGE_POOL; hpa < host->next_page; hpa += PAGE) {
        const struct tdxsim_regs page =
            SEAMCALL(v->sim, 0, .rax = TDXSIM_TDH_PHYMEM_PAGE_RDMD, .rcx = hpa);

        if (page.rcx != TDXSIM_PT_TDR && page.rcx != TDXSIM_PT_TDCX &&
            page.rcx != TDXSIM_PT_TDVPR && page.rcx != TDXSIM_PT_EPT)
            continue;
        if (!host->dynamic_pamt && v->count < MAX_WORDS)
            v->words[v->count++] = (PAMT_4K | module_key) + hpa / PAGE * 2 * sizeof(uint64_t);

        uint16_t keyid = (uint16_t)machine->first_private_keyid;

        if (page.rcx != TDXSIM_PT_TDR)
            mktme_read(&v->port, (page.rdx | module_key) + offsetof(struct tdr, hkid), &keyid,
                       sizeof(keyid));
        survey_page(v, hpa | (uint64_t)keyid << machine->keyid_shift,
                    page.rcx == TDXSIM_PT_EPT ? 8 : 128);
    }
}

static uint64_t any_word(struct vandal *v)
{
    const uint64_t hpa = v->words[draw(v, v->count)];

    return hpa - hpa % PAGE + (hpa + draw(v, 2) * draw(v, 8) * sizeof(uint64_t)) % PAGE;
}

/* Random bits would seldom get past the first check, so most changes are small or plausible. */
static void spoil_word(struct vandal *v)
{
    const uint64_t hpa = any_word(v);
    uint64_t word = load(v, hpa);

    switch (draw(v, 6)) {
    case 0:
        word = splitmix_next(&v->random);
        break;
    case 1:
        word = draw(v, 2) ? UINT64_MAX : 0;
        break;
    case 2:
        word = load(v, any_word(v));
        break;
    case 3:
        word ^= (1 + draw(v, 0xff)) << 8 * draw(v, 8);
        break;
    default:
        word ^= UINT64_C(1) << draw(v, 64);
    }
    mktme_write(&v->port, hpa, &word, sizeof(word));
}

static void spoil(struct vandal *v)
{
    /* Now and then a great many, since most words matter to few calls. */
    for (uint64_t left = 1 + draw(v, draw(v, 4) ? WORDS_PER_ROUND : v->count / 32); left; left--)
        spoil_word(v);
}

static void at_lock(void *context, struct lp *lp, int event, const struct hw_lock *lock)
{
    struct vandal *v = context;

    (void)lp;
    (void)event;
    (void)lock;
    if (v->countdown-- == 0)
        spoil(v);
}

/* Whoever runs on LP 0 executes any instruction, with operands that mean something to several. */
static enum tdxsim_result wander(struct vandal *v)
{
    static const uint64_t operands[] = {0,     1,     4,     0xd,   0x30,  0x10a,
                                        0x1d9, 0x480, 0x802, 0x808, 0x80b, 0x83f};
    const size_t count = sizeof(operands) / sizeof(*operands);
    const enum tdxsim_op op = (enum tdxsim_op)draw(v, TDXSIM_OP_BOUNDARY + 1);
    uint8_t byte = 0;
    struct tdxsim_insn insn = TDXSIM_INSN(.op = op, .count = 1, .into = &byte, .from = &byte);

    if (op >= TDXSIM_OP_READ && op <= TDXSIM_OP_FETCH)
        insn.address = GPA(draw(v, 6)) | draw(v, 2) << SHARED_BIT;
    return tdxsim_step(v->sim, 0, &insn,
                       REGS(.rax = operands[draw(v, count)], .rcx = operands[draw(v, count)]));
}

static void play(struct vandal *v, const struct act *act)
{
    struct outcome outcome = act_enter(v->sim, act, 0);

    if (outcome.result == TDXSIM_ENTERED) {
        if (draw(v, 4) == 0)
            spoil(v);
        outcome = act_run(v->sim, act, 0);
    }
    for (unsigned i = 0; i < STEPS_PER_ACT && sim_lp_in_guest(&v->sim->lps[0]); i++)
        assert_int_not_equal(wander(v), TDXSIM_E_MEMORY);
    if (outcome.result < TDXSIM_OK)
        fail_msg("%s: %s", act->name, tdxsim_last_error(v->sim));
    assert_non_null(tdxsim_why(v->sim));
    act_leave(v->sim, 0);
    v->calls++;
    v->shutdowns += outcome.result == TDXSIM_SHUTDOWN;
    v->refusals += outcome.result == TDXSIM_OK && (outcome.regs.rax & TDXSIM_STATUS_ERROR);
}

static void vandalise(const struct scene *scene, void *arg)
{
    struct vandal *v = arg;

    v->sim = scene->host->sim;
    mktme_port_init(&v->port, v->sim->machine->mktme, 0);
    survey(v, scene->host);
    scene_rewind(scene);

    const struct outcome before = act_play(v->sim, &scene->acts[0], 0);

    for (unsigned long round = 0; round < rounds; round++) {
        scene_rewind(scene);
        v->countdown = (unsigned)draw(v, 64);
        if (draw(v, 4) == 0)
            v->sim->machine->observer = (struct machine_observer){.context = v, .lock = at_lock};
        else
            spoil(v);
        for (unsigned i = 0; i < ACTS_PER_ROUND; i++)
            play(v, &scene->acts[draw(v, scene->count)]);
        v->sim->machine->observer = (struct machine_observer){0};
    }

    /* No harm has reached beyond the simulated memory. */
    scene_rewind(scene);

    const struct outcome after = act_play(v->sim, &scene->acts[0], 0);

    assert_int_equal(after.result, before.result);
    assert_memory_equal(&after.regs, &before.regs, sizeof(after.regs));
}

static void survive(struct rig *rig, bool dynamic_pamt)
{
    struct vandal *v = calloc(1, sizeof(*v));

    assert_non_null(v);
    v->random = rounds + dynamic_pamt;
    scenes_visit(rig, dynamic_pamt, vandalise, v);
    print_message("%lu calls: %lu shut SEAM down, %lu were refused\n", v->calls, v->shutdowns,
                  v->refusals);
    assert_in_range(v->shutdowns, 1, v->calls / 4);
    free(v);
}

static void no_content_of_a_control_page_harms_the_process(void **state)
{
    survive(*state, false);
}

static void nor_does_any_with_dynamic_pamt(void **state)
{
    survive(*state, true);
}

static void flip_ciphertext(struct tdxsim *sim, uint64_t pa)
{
    struct tdxsim_line line;

    assert_ok(sim, tdxsim_probe(sim, pa, &line));
    for (size_t i = 0; i < sizeof(line.ciphertext); i++)
        line.ciphertext[i] ^= 1;
    assert_ok(sim, tdxsim_tamper(sim, pa, &line));
}

static void the_module_never_reads_a_tampered_line_of_its_own(void **state)
{
    struct world w = world_create(&TDXSIM_CONFIG(.integrity = TDXSIM_INTEGRITY_LOGICAL), NULL);
    const uint64_t globals = hw_context(machine_lp(w.sim->machine, 0))->global_hpa;

    (void)state;
    flip_ciphertext(w.sim, globals + offsetof(struct module_global, tdmrs));
    assert_result(w.sim, tdxsim_seamcall(w.sim, 0, REGS(.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w.tdr)),
                  TDXSIM_SHUTDOWN);
    assert_contains(tdxsim_why(w.sim), "poison");
    world_destroy(&w);
}

static void the_xsave_header_stays_within_its_page(void **state)
{
    struct world w = world_create(NULL, NULL);
    const uint64_t key = (uint64_t)tdxsim_td_keyid(w.td) << w.sim->machine->keyid_shift;
    const uint64_t pointer = (w.tdvpr | key) + offsetof(struct tdvps, tdvps_page_pa[TDVPS_XBUFF]);
    struct mktme_port *port = &machine_lp(w.sim->machine, 0)->port;
    uint64_t page = 0;

    (void)state;
    assert_int_equal(mktme_read(port, pointer, &page, sizeof(page)), MKTME_OK);
    page += PAGE - XSAVE_XSTATE_BV - 1;
    assert_int_equal(mktme_write(port, pointer, &page, sizeof(page)), MKTME_OK);
    world_enter(&w, 0, 0);
    world_leave(&w, 0);
    world_destroy(&w);
}

/* Sets the pointer at `hpa` to a page of the module's own while the VCPU runs, and has it exit. */
static void exit_with_pointer(struct world *w, uint64_t hpa, uint64_t own_page)
{
    struct mktme *mktme = w->sim->machine->mktme;
    struct mktme_port *port = &machine_lp(w->sim->machine, 0)->port;
    uint8_t before[PAGE], after[PAGE];

    world_enter(w, 0, 0);
    assert_ok(w->sim, tdxsim_set_xmm(w->sim, 0, 0, (uint64_t[]){1, 2}));
    assert_int_equal(mktme_write(port, hpa, &own_page, sizeof(own_page)), MKTME_OK);
    assert_int_equal(mktme_peek(mktme, own_page, before, PAGE).result, MKTME_OK);
    tdxsim_tdcall(w->sim, 0, REGS(.rax = TDXSIM_TDG_VP_VMCALL));
    assert_int_equal(mktme_peek(mktme, own_page, after, PAGE).result, MKTME_OK);
    assert_memory_equal(before, after, PAGE);
}

static void no_pointer_leads_a_store_to_the_data_of_the_module(void **state)
{
    static const uint32_t modes[] = {0, TDXSIM_EAGER_ENCRYPTION, TDXSIM_DIRTY_LINES};

    (void)state;
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        struct world w = world_create(&TDXSIM_CONFIG(.flags = modes[i]), NULL);
        struct machine *machine = w.sim->machine;
        const uint64_t globals = hw_context(machine_lp(machine, 0))->global_hpa;
        const uint64_t tdvps = mktme_hpa(machine->mktme, w.tdvpr, tdxsim_td_keyid(w.td));
        struct tdxsim_snapshot *start;

        assert_ok(w.sim, tdxsim_snapshot_take(w.sim, &start));
        for (unsigned role = TDVPS_L1_VMCS; role < TDVPS_BASE_PAGES; role++) {
            for (unsigned page = 0; page < GLOBAL_PAGES; page++) {
                assert_ok(w.sim, tdxsim_snapshot_restore(w.sim, start));
                exit_with_pointer(
                    &w, tdvps + offsetof(struct tdvps, tdvps_page_pa) + role * sizeof(uint64_t),
                    globals + page * PAGE);
            }
        }
        world_destroy(&w);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(no_content_of_a_control_page_harms_the_process),
        RIG_TEST(nor_does_any_with_dynamic_pamt),
        cmocka_unit_test(the_module_never_reads_a_tampered_line_of_its_own),
        cmocka_unit_test(the_xsave_header_stays_within_its_page),
        cmocka_unit_test(no_pointer_leads_a_store_to_the_data_of_the_module),
    };

    /* The survey knows the built-in core's TDR. */
    unsetenv("TDXSIM_MODULE");
    if (argc > 1)
        rounds = strtoul(argv[1], NULL, 0);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
