#include "rig.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

void rig_expect(const struct rig *rig, bool holds, const char *text, int line)
{
    if (holds)
        return;
    fprintf(stderr, "line %d, %s the fix: expected %s\nlast error: %s\nlast reason: %s\n", line,
            rig->fixed ? "with" : "without", text, tdxsim_last_error(rig->sim),
            tdxsim_why(rig->sim));
    exit(1);
}

void rig_power_on(struct rig *rig, struct tdxsim_config config)
{
    struct tdxsim_error error;

    rig_expect(rig, tdxsim_create(&config, &rig->sim, &error) == TDXSIM_OK, error.message,
               __LINE__);
    OK(rig, tdxsim_check_start(rig->sim, NULL));
}

void rig_boot(struct rig *rig)
{
    if (!rig->sim)
        rig_power_on(rig, TDXSIM_CONFIG());
    OK(rig, tdxsim_vmm_create(rig->sim, &rig->vmm));
}

void rig_build(struct rig *rig, struct tdxsim_td_config config)
{
    if (!rig->vmm)
        rig_boot(rig);
    OK(rig, tdxsim_td_create(rig->vmm, &config, &rig->td));
    OK(rig, tdxsim_td_add_tables(rig->td, GPA, 0));
    rig->tdr = tdxsim_td_tdr(rig->td);
}

void rig_launch(struct rig *rig, struct tdxsim_td_config config)
{
    rig_build(rig, config);
    OK(rig, tdxsim_td_finalize(rig->td));
}

void rig_finish(struct rig *rig)
{
    if (!rig->sim)
        return;
    OK(rig, tdxsim_td_destroy(rig->td));
    OK(rig, tdxsim_check_leaks(rig->sim));

    const struct tdxsim_finding *finding = tdxsim_check_finding(rig->sim, 0);
    if (finding)
        fputs(finding->text, stderr);
    EXPECT(rig, finding == NULL);
    tdxsim_vmm_destroy(rig->vmm);
    tdxsim_destroy(rig->sim);
    *rig = (struct rig){.fixed = rig->fixed};
}

uint64_t rig_page(struct rig *rig)
{
    uint64_t page = 0;

    OK(rig,
       rig->td ? tdxsim_td_alloc(rig->td, PAGE, &page) : tdxsim_vmm_alloc(rig->vmm, PAGE, &page));
    return page;
}

void rig_attach(struct rig *rig, unsigned vcpu, tdxsim_guest_main *main, void *arg)
{
    OK(rig,
       tdxsim_guest_attach(rig->sim, tdxsim_td_tdvpr(rig->td, vcpu),
                           &TDXSIM_PROGRAM(.main = main, .on_ve = tdxsim_ghci_on_ve, .arg = arg)));
}

void rig_expect_finding(struct rig *rig, uint32_t check, const char *function)
{
    const struct tdxsim_finding *finding = tdxsim_check_finding(rig->sim, 0);

    EXPECT(rig, finding && finding->check == check);
    fputs(finding->text, stdout);
    EXPECT(rig, tdxsim_check_count(rig->sim, TDXSIM_CHECK_ALL) == 1);

    /* Without addr2line, a function that was inlined goes by its caller's name. */
    const struct tdxsim_place *guilty = &finding->offender->places[0];
    EXPECT(rig, !guilty->line || strncmp(guilty->function, function, strlen(function)) == 0);
    tdxsim_check_forget(rig->sim);
}

static void run_from(struct rig *rig, struct tdxsim_snapshot *start,
                     struct tdxsim_scheduler *scheduler, const struct tdxsim_task tasks[2])
{
    OK(rig, tdxsim_snapshot_restore(rig->sim, start));
    OK(rig, tdxsim_scheduler_run(scheduler, rig->sim, tasks, 2));
}

bool rig_search(struct rig *rig, const struct tdxsim_task tasks[2], bool (*failed)(void *arg),
                void *arg)
{
    struct tdxsim_scheduler *search;
    struct tdxsim_scheduler *replay;
    struct tdxsim_snapshot *start;
    unsigned runs = 0;
    bool found;

    OK(rig, tdxsim_snapshot_take(rig->sim, &start));
    OK(rig, tdxsim_scheduler_create(&TDXSIM_SCHEDULE(.preemptions = 1), &search, NULL));
    do {
        run_from(rig, start, search, tasks);
        runs++;
        found = failed(arg);
    } while (!found && tdxsim_scheduler_next(search));

    if (found) {
        const char *schedule = tdxsim_scheduler_describe(search);

        printf("Run %u failed. Replaying its schedule, \"%s\":\n", runs, schedule);
        OK(rig, tdxsim_scheduler_create(
                    &TDXSIM_SCHEDULE(.search = TDXSIM_SEARCH_REPLAY, .replay = schedule), &replay,
                    NULL));
        run_from(rig, start, replay, tasks);
        EXPECT(rig, failed(arg));
        tdxsim_scheduler_destroy(replay);
    } else {
        printf("All %u schedules passed.\n", runs);
    }
    tdxsim_scheduler_destroy(search);
    OK(rig, tdxsim_snapshot_restore(rig->sim, start));
    return found;
}

void rig_print_status(struct rig *rig, const char *call, uint64_t status)
{
    const char *why = rig ? tdxsim_why(rig->sim) : "";
    char name[TDXSIM_STATUS_TEXT_SIZE];

    tdxsim_status_format(status, name, sizeof(name));
    printf("%s gave 0x%016" PRIX64 ", %s%s%s\n", call, status, name, *why ? ": " : "", why);
}

struct tdxsim_regs rig_seamcall(struct rig *rig, unsigned lp, struct tdxsim_regs regs)
{
    OK(rig, tdxsim_seamcall(rig->sim, lp, &regs));
    return regs;
}

int main(void)
{
    for (int fixed = false; fixed <= true; fixed++) {
        struct rig rig = {.fixed = fixed};

        puts(fixed ? "With the fix:" : "With the bug:");
        run(&rig);
        rig_finish(&rig);
    }
    puts("It runs clean.");
    return 0;
}
