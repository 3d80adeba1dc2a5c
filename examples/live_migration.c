/*
 * Migrates a TD between two processes, each with a platform of its own, over a socket pair. The
 * guest keeps writing to its memory all the while, and checks that memory once it has arrived.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <tdxsim/migrate.h>

#define COUNT_GPA 0x1000U
#define DATA_GPA  0x200000U
#define PAGES     1024U
#define STRIDE    37U /* From one page that is written to the next. */

struct host {
    const char *name;
    struct tdxsim *sim;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *migtd;
    struct tdxsim_progress shown;
};

static void check(struct host *host, enum tdxsim_result result)
{
    if (result == TDXSIM_OK)
        return;
    fprintf(stderr, "%s: %s\n", host->name, tdxsim_last_error(host->sim));
    exit(EXIT_FAILURE);
}

/* ---- The guest. A C stack does not migrate, so it keeps its count in its own memory. ---- */

static uint64_t gpa_of(uint64_t write)
{
    return DATA_GPA + write * STRIDE % PAGES * TDXSIM_PAGE_SIZE;
}

static uint64_t write_next_page(struct tdxsim_guest *guest)
{
    uint64_t count;

    tdxsim_guest_read(guest, COUNT_GPA, &count, sizeof(count));
    count++;
    tdxsim_guest_write(guest, gpa_of(count), &count, sizeof(count));
    tdxsim_guest_write(guest, COUNT_GPA, &count, sizeof(count));
    return count;
}

static void keep_writing(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    for (;;) {
        write_next_page(guest);
        tdxsim_ghci_call(guest, &(struct tdxsim_regs){.r11 = TDXSIM_GHCI_HLT});
    }
}

/* Each of the last writes went to another page, and must still be there. */
static void check_pages(struct tdxsim_guest *guest, void *whole)
{
    uint64_t count = write_next_page(guest);
    unsigned good = 0;

    for (uint64_t write = count, found; write > 0 && count - write < PAGES; write--) {
        tdxsim_guest_read(guest, gpa_of(write), &found, sizeof(found));
        good += found == write;
    }
    printf("guest: %u of %u pages are as I left them, after %" PRIu64 " writes\n", good, PAGES,
           count);
    *(bool *)whole = good == PAGES;
}

/* ---- The hosts ---- */

static void boot(struct host *host, uint64_t seed)
{
    struct tdxsim_error error;

    if (tdxsim_create(&TDXSIM_CONFIG(.seed = seed), &host->sim, &error) != TDXSIM_OK) {
        fprintf(stderr, "%s: %s\n", host->name, error.message);
        exit(EXIT_FAILURE);
    }
    check(host, tdxsim_vmm_create(host->sim, &host->vmm));
    check(host, tdxsim_migtd_create(host->vmm, NULL, &host->migtd));
}

static void shut_down(struct host *host, struct tdxsim_td *td)
{
    check(host, tdxsim_td_destroy(td));
    check(host, tdxsim_td_destroy(host->migtd));
    tdxsim_vmm_destroy(host->vmm);
    tdxsim_destroy(host->sim);
}

/* Each run ends at the guest's next HLT, or at once if the TD is paused. */
static void run_guest(struct host *host, struct tdxsim_td *td, unsigned writes)
{
    while (writes--)
        check(host, tdxsim_td_run(td, 0, 0, NULL, NULL));
}

static enum tdxsim_action on_progress(void *arg, const struct tdxsim_progress *now)
{
    struct host *host = arg;

    if (now->phase != host->shown.phase || now->round != host->shown.round)
        printf("%-9s round %u: %4" PRIu64 " pages sent, %4" PRIu64 " to go, %3" PRIu64
               " blocked writes\n",
               tdxsim_phase_name(now->phase), now->round, now->pages, now->pages_left, now->faults);
    host->shown = *now;
    run_guest(host, now->td, 8);
    return TDXSIM_CONTINUE;
}

static void source(int socket)
{
    struct host host = {.name = "source"};
    struct tdxsim_migration *migration;
    struct tdxsim_td *td;

    boot(&host, 1);
    check(&host,
          tdxsim_td_create(host.vmm, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_MIGRATABLE), &td));
    check(&host, tdxsim_td_add(td, COUNT_GPA, NULL, TDXSIM_PAGE_SIZE, false));
    check(&host, tdxsim_migtd_bind(host.migtd, td));
    check(&host, tdxsim_td_finalize(td));
    check(&host,
          tdxsim_guest_attach(host.sim, tdxsim_td_tdvpr(td, 0),
                              &TDXSIM_PROGRAM(.main = keep_writing, .on_ve = tdxsim_ghci_on_ve)));
    run_guest(&host, td, PAGES);

    check(&host, tdxsim_migration_export(
                     td,
                     &TDXSIM_MIGRATION_CONFIG(.migtd = host.migtd,
                                              .transport = tdxsim_socket_transport(socket),
                                              .on_progress = on_progress, .arg = &host,
                                              .streams = 2, .settle_pages = 48),
                     &migration));
    check(&host, tdxsim_migration_run(migration, NULL));
    check(&host, tdxsim_migration_free(migration));
    shut_down(&host, td);
}

static bool destination(int socket)
{
    struct host host = {.name = "destination"};
    struct tdxsim_progress progress = TDXSIM_PROGRESS_INIT;
    struct tdxsim_migration *migration;
    bool whole = false;

    boot(&host, 2);
    check(&host, tdxsim_migration_import(
                     host.vmm,
                     &TDXSIM_MIGRATION_CONFIG(.migtd = host.migtd,
                                              .transport = tdxsim_socket_transport(socket)),
                     &migration));
    check(&host, tdxsim_migration_run(migration, &progress));
    check(&host, tdxsim_migration_free(migration));

    check(&host, tdxsim_guest_attach(host.sim, tdxsim_td_tdvpr(progress.td, 0),
                                     &TDXSIM_PROGRAM(.main = check_pages, .arg = &whole)));
    run_guest(&host, progress.td, 1);
    shut_down(&host, progress.td);
    return whole;
}

int main(void)
{
    int ends[2];
    int status = 0;
    pid_t child = socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 ? fork() : -1;

    if (child < 0) {
        perror("live_migration");
        return EXIT_FAILURE;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    close(ends[child == 0]);
    if (child == 0)
        return destination(ends[0]) ? EXIT_SUCCESS : EXIT_FAILURE;

    source(ends[1]);
    return waitpid(child, &status, 0) == child && status == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
