/* The checker as a watcher of the platform, and its API. */
#include "sim/check/checker.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "sim/check/check.h"
#include "sim/sized.h"

#define DEFAULT_MAX_FAULTS 8U

static struct checker *checker_of(struct tdxsim *sim)
{
    return sim ? (struct checker *)sim->watchers[WATCHER_CHECKER] : NULL;
}

const struct site *checker_site(struct checker *checker, const char *what, unsigned lp)
{
    const struct site *site = site_here(&checker->sites, what, lp);

    checker->short_of_memory |= !site;
    return site;
}

static const char *call_name(const struct action *action, uint64_t rax)
{
    if (action_is_call(action))
        return tdxsim_leaf_name(action->insn ? TDXSIM_SIDE_GUEST : TDXSIM_SIDE_HOST, rax);
    return "an instruction of the guest";
}

const struct site *checker_call_site(struct checker *checker, const struct event *event)
{
    unsigned lp = event->action->lp;

    if (checker->sim->lps[lp].hold && checker->held[lp])
        return checker->held[lp];
    return checker_site(checker, call_name(event->action, event->in->rax), lp);
}

struct loan *checker_edit(struct checker *checker, uint64_t pa)
{
    struct loan *loan = ledger_edit(&checker->known.ledger, pa);

    checker->short_of_memory |= !loan;
    return loan;
}

static enum tdxsim_result on_before(struct watcher *watcher, const struct action *action)
{
    struct checker *checker = (struct checker *)watcher;

    (void)action;
    if (!checker->short_of_memory)
        return TDXSIM_OK;
    checker->short_of_memory = false;
    return sim_fail(checker->sim, TDXSIM_E_MEMORY,
                    "the checker ran out of memory, and may have missed something");
}

static void on_after(struct watcher *watcher, const struct action *action,
                     const struct tdxsim_regs *in, enum tdxsim_result result)
{
    struct checker *checker = (struct checker *)watcher;
    const struct event event = {action, in, action->regs, result};

    if (action->op == ACTION_SEAMCALL && result == TDXSIM_OK)
        custody_follow(checker, &event);
    if (action->regs)
        vcpus_follow(checker, &event);
    else if (result == TDXSIM_OK)
        reuse_follow(checker, action);
}

static void on_stored(struct watcher *watcher, uint64_t pa, const uint8_t line[LINE_BYTES],
                      bool was_private)
{
    (void)line;
    (void)was_private;
    reuse_by_pointer((struct checker *)watcher, pa);
}

static void on_stale(struct watcher *watcher, unsigned lp, uint64_t gpa, uint64_t hpa)
{
    stale_judge((struct checker *)watcher, lp, gpa, hpa);
}

static void on_settled(struct watcher *watcher)
{
    reports_deliver((struct checker *)watcher);
}

static bool copy_knowledge(struct knowledge *to, const struct knowledge *from)
{
    struct vcpu_record *vcpus = malloc((from->vcpu_count + 1) * sizeof(*vcpus));

    if (!vcpus)
        return false;
    *to = *from;
    to->ledger = ledger_share(&from->ledger);
    to->vcpus = vcpus;
    for (size_t i = 0; i < from->vcpu_count; i++)
        vcpus[i] = from->vcpus[i];
    return true;
}

static void clear_knowledge(struct knowledge *known)
{
    ledger_clear(&known->ledger);
    free(known->vcpus);
    *known = (struct knowledge){0};
}

static void *on_save(struct watcher *watcher)
{
    struct knowledge *saved = malloc(sizeof(*saved));

    if (saved && copy_knowledge(saved, &((struct checker *)watcher)->known))
        return saved;
    free(saved);
    return NULL;
}

static enum tdxsim_result on_restore(struct watcher *watcher, const void *saved)
{
    struct checker *checker = (struct checker *)watcher;

    checker->store_count = 0;
    clear_knowledge(&checker->known);
    if (saved && !copy_knowledge(&checker->known, saved))
        return sim_out_of_memory(checker->sim);
    return TDXSIM_OK;
}

static void on_discard(struct watcher *watcher, void *saved)
{
    (void)watcher;
    clear_knowledge(saved);
    free(saved);
}

static void set_log(struct checker *checker, FILE *log)
{
    if (checker->log && checker->log != stderr)
        fclose(checker->log);
    checker->log = log;
}

static void on_destroy(struct watcher *watcher)
{
    struct checker *checker = (struct checker *)watcher;

    leaks_report(checker);
    reports_deliver(checker);
    reports_close(checker);
    set_log(checker, NULL);
    clear_knowledge(&checker->known);
    sites_free(&checker->sites);
    free(checker);
}

static enum tdxsim_result create(struct tdxsim *sim)
{
    struct checker *checker = calloc(1, sizeof(*checker) + sim->lp_count * sizeof(*checker->held));

    if (!checker)
        return sim_out_of_memory(sim);
    checker->sim = sim;
    reports_open(checker);
    checker->watcher = (struct watcher){
        .before = on_before,
        .after = on_after,
        .settled = on_settled,
        .stored = on_stored,
        .stale = on_stale,
        .save = on_save,
        .restore = on_restore,
        .discard = on_discard,
        .destroy = on_destroy,
    };
    sim_watch(sim, WATCHER_CHECKER, &checker->watcher);
    return TDXSIM_OK;
}

enum tdxsim_result tdxsim_check_start(struct tdxsim *sim, const struct tdxsim_checker *checker)
{
    struct tdxsim_checker settings;

    NEED(sim, sim);
    PASS(sim_sized_read(sim, &settings, sizeof(settings), checker, "tdxsim_checker"));
    PASS(sim_check_idle(sim, "start the checker"));
    if (!checker_of(sim))
        PASS(create(sim));
    if (!settings.max_faults)
        settings.max_faults = DEFAULT_MAX_FAULTS;
    checker_of(sim)->settings = settings;
    set_log(checker_of(sim), settings.print ? stderr : NULL);
    return TDXSIM_OK;
}

enum tdxsim_result check_start_as_asked(struct tdxsim *sim, const char *checks, const char *log,
                                        struct tdxsim_error *error)
{
    uint32_t wanted = 0;

    if (checks && tdxsim_check_parse(checks, &wanted, error) != TDXSIM_OK)
        return error_prefix(error, "TDXSIM_CHECK");
    if (!wanted)
        return TDXSIM_OK;
    if (tdxsim_check_start(sim, &TDXSIM_CHECKER(.ignore = ~wanted, .print = true)) != TDXSIM_OK)
        return error_out_of_memory(error);
    if (log)
        set_log(checker_of(sim), fopen(log, "ae"));
    if (!checker_of(sim)->log)
        return error_set(error, TDXSIM_E_IO, "TDXSIM_CHECK_LOG: cannot open %s: %s", log,
                         strerror(errno));
    return TDXSIM_OK;
}

void check_at_line(struct tdxsim *sim, const char *path, uint64_t line)
{
    if (checker_of(sim)) {
        checker_of(sim)->sites.trace = path;
        checker_of(sim)->sites.line = line;
    }
}

void check_before_hold(struct tdxsim *sim, const struct action *action)
{
    struct checker *checker = checker_of(sim);

    if (!checker)
        return;
    pthread_mutex_lock(&sim->watch_mutex);
    checker->held[action->lp] =
        checker_site(checker, call_name(action, action->regs->rax), action->lp);
    pthread_mutex_unlock(&sim->watch_mutex);
}

const struct ledger *check_ledger(struct tdxsim *sim)
{
    return checker_of(sim) ? &checker_of(sim)->known.ledger : NULL;
}

static enum tdxsim_result need_checker(struct tdxsim *sim)
{
    return checker_of(sim) ? TDXSIM_OK
                           : sim_fail(sim, TDXSIM_E_STATE,
                                      "the checker is off: call tdxsim_check_start() first");
}

/* Catches up with stores through pointers, and takes the mutex. NULL if the checker is off. */
static struct checker *open_checker(struct tdxsim *sim)
{
    struct checker *checker = checker_of(sim);

    if (!checker)
        return NULL;
    pthread_mutex_lock(&sim->watch_mutex);
    checker->short_of_memory |= watched_sync_pins(sim) != TDXSIM_OK;
    pthread_mutex_unlock(&sim->watch_mutex);
    reports_deliver(checker);
    pthread_mutex_lock(&sim->watch_mutex);
    return checker;
}

enum tdxsim_result tdxsim_check_leaks(struct tdxsim *sim)
{
    NEED(sim, sim);
    PASS(need_checker(sim));
    leaks_report(open_checker(sim));
    pthread_mutex_unlock(&sim->watch_mutex);
    reports_deliver(checker_of(sim));
    return TDXSIM_OK;
}

uint64_t tdxsim_check_count(struct tdxsim *sim, uint32_t checks)
{
    const struct checker *checker = open_checker(sim);
    uint64_t count = 0;

    if (!checker)
        return 0;
    for (unsigned kind = 0; kind < CHECK_KINDS; kind++)
        count += checks & BIT(kind) ? checker->reports.counts[kind] : 0;
    pthread_mutex_unlock(&sim->watch_mutex);
    return count;
}

const struct tdxsim_finding *tdxsim_check_finding(struct tdxsim *sim, size_t index)
{
    struct checker *checker = open_checker(sim);

    if (!checker)
        return NULL;

    const struct tdxsim_finding *finding = reports_kept(checker, index);
    pthread_mutex_unlock(&sim->watch_mutex);
    return finding;
}

void tdxsim_check_forget(struct tdxsim *sim)
{
    struct checker *checker = open_checker(sim);

    if (!checker)
        return;
    reports_forget(checker);
    pthread_mutex_unlock(&sim->watch_mutex);
}

enum tdxsim_result tdxsim_check_exposure(struct tdxsim *sim, uint64_t tdvpr,
                                         struct tdxsim_exposure *exposure)
{
    NEED(sim, sim && exposure);
    PASS(need_checker(sim));

    pthread_mutex_lock(&sim->roster.mutex);
    bool exists = roster_find(&sim->roster, tdvpr);
    pthread_mutex_unlock(&sim->roster.mutex);
    if (!exists)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "0x%" PRIx64 " is not the TDVPR page of a VCPU",
                        tdvpr);

    const struct vcpu_record *vcpu = vcpus_find(open_checker(sim), tdvpr);
    const struct tdxsim_exposure found = vcpu ? vcpu->exposure : TDXSIM_EXPOSURE_INIT;
    pthread_mutex_unlock(&sim->watch_mutex);
    return sim_sized_write(sim, exposure, &found, sizeof(found), "tdxsim_exposure");
}

enum tdxsim_result tdxsim_guest_exposure(struct tdxsim_guest *guest,
                                         struct tdxsim_exposure *exposure)
{
    struct tdxsim *sim = tdxsim_guest_platform(guest);

    NEED(sim, guest && exposure);
    return tdxsim_check_exposure(sim, sim->lps[tdxsim_guest_lp(guest)].vcpu & ~VCPU_RUNNING,
                                 exposure);
}
