/* Each invariant fails when what it guards is broken, and a finding leaves a trace that replays. */
#include "support/support.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tdxsim/trace.h>

#include "fuzz/invariants/census.h"
#include "fuzz/rig/scenes.h"
#include "mktme/mktme.h"
#include "module/keyid.h"
#include "module/pamt_tree.h"
#include "module/vp/vcpu.h"
#include "seam/state.h"
#include "sim/platform.h"

#define TDR      ARENA /* A scene's first page. */
#define TD_KEYID (RIG_MODULE_KEYID + 1)

static struct rig rig;

static uint64_t under(unsigned keyid, uint64_t pa)
{
    return pa | (uint64_t)keyid << rig.sim->machine->keyid_shift;
}

static uint64_t tdcs(size_t offset)
{
    return under(TD_KEYID, TDR + PAGE_BYTES + offset);
}

static uint64_t pamt_entry_of(uint64_t page)
{
    return under(RIG_MODULE_KEYID,
                 PAMT_4K + (page - TDMR_BASE) / PAGE_BYTES * sizeof(struct pamt_entry));
}

/* Stores as the module would, under the memory's own key. */
static void forge(uint64_t hpa, uint8_t byte)
{
    struct lp *lp = machine_lp(rig.sim->machine, HOST_LP);

    lp->port.past_fence = true;
    mktme_write(&lp->port, hpa, &byte, sizeof(byte));
    lp->port.past_fence = false;
    lp_finish(lp, TDXSIM_OK);
}

/* Has a child process break something and check the invariants, and reads what it says. */
static void expect_finding(void (*harm)(void), const char *words)
{
    char said[1024] = "";
    int ends[2];
    int status;

    assert_int_equal(pipe(ends), 0);
    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        dup2(ends[1], STDERR_FILENO);
        harm();
        check_invariants(&rig);
        _exit(0);
    }
    close(ends[1]);

    FILE *from = fdopen(ends[0], "r");
    size_t length = fread(said, 1, sizeof(said) - 1, from);
    fclose(from);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_contains(said, words);
    assert_true(*words ? WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT : !status && !length);
}

static void do_nothing(void)
{
}

static void a_sound_platform_passes(void **state)
{
    (void)state;
    expect_finding(do_nothing, "");
}

static void free_a_mapped_page(void)
{
    uint64_t entry = MUST_CALL(&rig, HOST_LP, .rax = TDXSIM_TDH_MEM_SEPT_RD, .rdx = TDR).rcx;

    forge(pamt_entry_of(entry & BITS(40, PAGE_SHIFT)) + offsetof(struct pamt_entry, type), PT_NDA);
}

static void assign_a_page_inside_a_large_one(void)
{
    forge(pamt_entry_of(arena_block(1)) + offsetof(struct pamt_entry, type), PT_TDR);
}

static void assign_a_page_inside_a_giant(void)
{
    rig_create(&rig, 0, false);
    scene_running(&rig, TD_PLAIN | WITH_GIANT);
    forge(pamt_entry_of(GIANT_END - PAGE_BYTES) + offsetof(struct pamt_entry, type), PT_TDR);
}

static void ownership_is_checked(void **state)
{
    (void)state;
    expect_finding(free_a_mapped_page, "the PAMT disagrees");
    expect_finding(assign_a_page_inside_a_large_one, "holds 1 pages of others");
    expect_finding(assign_a_page_inside_a_giant, "the 1 GiB page holds 1 pages of others");
}

static void miscount_children(void)
{
    forge(under(RIG_MODULE_KEYID, TDR + offsetof(struct tdr, chldcnt)), 0);
}

static void free_the_keyid(void)
{
    forge(rig.sim->seam->state.global_hpa + GLOBAL_PAGE_KOT * PAGE_BYTES +
              TD_KEYID * sizeof(struct kot_entry),
          KOT_FREE);
}

static void counts_are_checked(void **state)
{
    (void)state;
    expect_finding(miscount_children, "pages, but has");
    expect_finding(free_the_keyid, "has KeyID 33");
}

static void keep_the_tree_lock(void)
{
    forge(tdcs(offsetof(struct tdcs, secure_ept_lock)), LOCK_READER);
}

static void keep_a_page_lock(void)
{
    forge(pamt_entry_of(arena_page(BLOCK_PAGES - 1)), LOCK_WRITER);
}

static void locks_are_checked(void **state)
{
    (void)state;
    expect_finding(keep_the_tree_lock, "the Secure EPT lock");
    expect_finding(keep_a_page_lock, "the PAMT lock");
}

static void show_a_register(void)
{
    rig_do(&rig, &(struct deed){.insn = &TDXSIM_INSN(.op = TDXSIM_OP_TDCALL),
                                .regs = {.rcx = TDXSIM_GHCI_MASK, .r12 = guest_secret(&rig, 0)}});
}

static void show_a_word(void)
{
    const uint64_t secret = guest_secret(&rig, 0);

    rig_do(&rig, &(struct deed){.insn = &TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .from = &secret,
                                                     .address = rig.book.shared_bit,
                                                     .count = sizeof(secret))});
}

static void secrets_are_checked(void **state)
{
    (void)state;
    expect_finding(show_a_register, "in the host's R12");
    expect_finding(show_a_word, "in host memory");
}

/* The TD's records are sound, but no LP can flush its VCPU. */
static void tie_a_vcpu_to_no_real_lp(void)
{
    forge(under(TD_KEYID, rig.book.tdvprs.items[1] + offsetof(struct tdvps, assoc_lpid)), RIG_LPS);
}

static void teardown_is_checked(void **state)
{
    (void)state;
    expect_finding(tie_a_vcpu_to_no_real_lp, "TDH.MNG.VPFLUSHDONE had to succeed");
}

static void shut_down_while_recording(void)
{
    rig_create(&rig, 0, false);
    scene_created(&rig, TD_PLAIN);
    tdxsim_poison(rig.sim, TDR);
    TRY_CALL(&rig, HOST_LP, .rax = TDXSIM_TDH_MR_FINALIZE, .rcx = TDR);
}

static void crash(void *context, struct lp *lp, int event, const struct hw_lock *lock)
{
    (void)context, (void)lp, (void)event, (void)lock;
    finding("a crash in the module");
}

static void crash_while_recording(void)
{
    rig_create(&rig, 0, false);
    scene_created(&rig, TD_PLAIN);
    rig.sim->machine->observer.lock = crash;
    TRY_CALL(&rig, HOST_LP, .rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = TDR);
}

static void on_end(void *arg, struct tdxsim *sim)
{
    *(bool *)arg = seam_is_shut_down(sim->seam);
}

static void record_and_replay(void (*harm)(void), const char *words, struct tdxsim_replay *replay)
{
    char path[64];

    scratch_file(path, NULL, 0);
    setenv("TDXSIM_TRACE", path, true);
    expect_finding(harm, words);
    unsetenv("TDXSIM_TRACE");
    assert_int_equal(tdxsim_replay(path, replay, NULL), TDXSIM_OK);
    unlink(path);
}

static void a_finding_leaves_a_trace_that_repeats_it(void **state)
{
    bool shut_down = false;
    struct tdxsim_replay replay =
        TDXSIM_REPLAY(.flags = TDXSIM_BUILTIN_CORE, .on_end = on_end, .arg = &shut_down);

    (void)state;
    record_and_replay(shut_down_while_recording, "SEAM shut down", &replay);
    assert_int_equal(replay.failed, 0);
    assert_true(shut_down);
}

/* The call is recorded as a shutdown, so it is the one step that a sound module gets wrong. */
static void the_trace_of_a_crash_ends_with_its_call(void **state)
{
    struct tdxsim_replay replay = TDXSIM_REPLAY(.flags = TDXSIM_BUILTIN_CORE);

    (void)state;
    record_and_replay(crash_while_recording, "a crash in the module", &replay);
    assert_int_equal(replay.failed, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_sound_platform_passes),
        cmocka_unit_test(ownership_is_checked),
        cmocka_unit_test(counts_are_checked),
        cmocka_unit_test(locks_are_checked),
        cmocka_unit_test(secrets_are_checked),
        cmocka_unit_test(teardown_is_checked),
        cmocka_unit_test(a_finding_leaves_a_trace_that_repeats_it),
        cmocka_unit_test(the_trace_of_a_crash_ends_with_its_call),
    };

    rig_create(&rig, 0, false);
    scene_running(&rig, TD_PLAIN);
    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    tdxsim_destroy(rig.sim);
    return failed;
}
