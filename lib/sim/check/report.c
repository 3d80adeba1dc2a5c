/*
 * Reports are noted in the middle of an action and delivered after it, because whoever hears of one
 * may call the platform. Naming their places is slow, so it waits until somebody reads them.
 */
#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>

#include "sim/check/backtrace.h"
#include "sim/check/checker.h"

#define EXHIBITS      3U
#define SUMMARY_BYTES 640U

struct call_site {
    struct tdxsim_call_site shown;
    char title[PHRASE_BYTES];
    struct tdxsim_place places[BACKTRACE_MAX_PLACES];
};

/* What tells one mistake from another: a loop that makes it many times is printed once. */
struct mistake {
    struct mistake *next;
    enum tdxsim_check check;
    const struct site *offender, *giver;
};

struct report {
    struct report *next;
    struct charge charge;
    struct tdxsim_finding finding;
    char summary[SUMMARY_BYTES];
    char *text;
    struct call_site sites[EXHIBITS];
};

const char *loan_describe(const struct loan *loan, char text[PHRASE_BYTES])
{
    struct prose prose = prose_start(text, PHRASE_BYTES);

    if (loan->type == TDXSIM_PT_REG)
        prose_add(&prose, "the private page at GPA 0x%" PRIx64, loan->gpa);
    else if (loan->type == TDXSIM_PT_EPT)
        prose_add(&prose, "a Secure EPT page");
    else
        prose_add(&prose, "%s %s page", loan->type == TDXSIM_PT_TDR ? "the" : "a",
                  tdxsim_page_type_name(loan->type));
    if (loan->tdr)
        prose_add(&prose, " of TD 0x%" PRIx64, loan->tdr);
    return text;
}

void report_add(struct checker *checker, const struct charge *charge, const char *format, ...)
{
    struct reports *reports = &checker->reports;
    va_list args;

    if (checker->settings.ignore & charge->check)
        return;
    reports->counts[__builtin_ctz(charge->check)]++;
    if (reports->kept_count == TDXSIM_MAX_FINDINGS && !checker->log &&
        !checker->settings.on_finding)
        return;

    struct report *report = calloc(1, sizeof(*report));
    if (!report) {
        checker->short_of_memory = true;
        return;
    }
    report->charge = *charge;
    va_start(args, format);
    vsnprintf(report->summary, sizeof(report->summary), format, args);
    va_end(args);
    *reports->last_waiting = report;
    reports->last_waiting = &report->next;
}

static void print_place(FILE *out, size_t index, const struct tdxsim_place *place)
{
    fprintf(out, "    #%zu %s%s", index, place->function, *place->function ? " at " : "");
    if (place->line)
        fprintf(out, "%s:%" PRIu64 "\n", place->file, place->line);
    else
        fprintf(out, "%s+0x%" PRIx64 "\n", place->object, place->offset);
}

static const struct tdxsim_call_site *present(struct symbols *symbols, struct exhibit exhibit,
                                              const char *usual_lead, struct call_site *call,
                                              FILE *out)
{
    const struct site *site = exhibit.site;
    struct prose title = prose_start(call->title, sizeof(call->title));

    if (!site)
        return NULL;
    prose_add(&title, "%s %s", exhibit.lead ? exhibit.lead : usual_lead, site->what);
    if (site->lp != TDXSIM_ANY_LP)
        prose_add(&title, " on LP %u", site->lp);
    call->shown = (struct tdxsim_call_site){call->title, call->places,
                                            backtrace_places(symbols, site, call->places)};

    if (out) {
        fprintf(out, "  %s%s\n", call->title, call->shown.place_count ? ":" : ".");
        for (size_t i = 0; i < call->shown.place_count; i++)
            print_place(out, i, &call->places[i]);
    }
    return &call->shown;
}

static void write_up(struct symbols *symbols, struct report *report)
{
    const struct charge *charge = &report->charge;
    const struct site *sites[] = {charge->offender.site, charge->giver.site, charge->related.site};
    struct tdxsim_finding *finding = &report->finding;
    size_t size;
    FILE *out = open_memstream(&report->text, &size);

    for (unsigned i = 0; i < EXHIBITS; i++) {
        if (sites[i])
            backtrace_prepare(symbols, sites[i]);
    }
    symbols_look_up(symbols);

    *finding = (struct tdxsim_finding){charge->check, report->summary, report->summary, charge->tdr,
                                       charge->address};
    if (out)
        fprintf(out, "tdxsim: %s: %s\n", tdxsim_check_name(charge->check), report->summary);
    finding->offender =
        present(symbols, charge->offender, "The offending call is", &report->sites[0], out);
    finding->giver =
        present(symbols, charge->giver, "The page was given away by", &report->sites[1], out);
    finding->related = present(symbols, charge->related, "See also", &report->sites[2], out);
    if (out && fclose(out) == 0)
        finding->text = report->text;
}

static const struct tdxsim_finding *finding_of(struct reports *reports, struct report *report)
{
    pthread_mutex_lock(&reports->symbols_mutex);
    if (!report->finding.text)
        write_up(&reports->symbols, report);
    pthread_mutex_unlock(&reports->symbols_mutex);
    return &report->finding;
}

static bool is_new(struct reports *reports, const struct charge *charge)
{
    struct mistake *mistake = reports->printed;

    for (; mistake; mistake = mistake->next) {
        if (mistake->check == charge->check && mistake->offender == charge->offender.site &&
            mistake->giver == charge->giver.site)
            return false;
    }
    mistake = malloc(sizeof(*mistake));
    if (mistake) {
        *mistake = (struct mistake){reports->printed, charge->check, charge->offender.site,
                                    charge->giver.site};
        reports->printed = mistake;
    }
    return true;
}

static void deliver(struct checker *checker, struct report *report)
{
    if (checker->log && is_new(&checker->reports, &report->charge)) {
        fputs(finding_of(&checker->reports, report)->text, checker->log);
        fflush(checker->log);
    } else if (checker->log) {
        checker->reports.repeats++;
    }
    if (checker->settings.on_finding)
        checker->settings.on_finding(checker->settings.arg, finding_of(&checker->reports, report));
}

static void free_report(struct report *report)
{
    free(report->text);
    free(report);
}

void reports_deliver(struct checker *checker)
{
    pthread_mutex_t *mutex = &checker->sim->watch_mutex;
    struct reports *reports = &checker->reports;

    pthread_mutex_lock(mutex);
    /* Whoever is delivering already will come to ours too. */
    while (reports->waiting && !reports->delivering) {
        struct report *report = reports->waiting;

        reports->waiting = report->next;
        if (!reports->waiting)
            reports->last_waiting = &reports->waiting;
        reports->delivering = true;
        pthread_mutex_unlock(mutex);
        deliver(checker, report);
        pthread_mutex_lock(mutex);
        reports->delivering = false;
        if (reports->kept_count < TDXSIM_MAX_FINDINGS)
            reports->kept[reports->kept_count++] = report;
        else
            free_report(report);
    }
    pthread_mutex_unlock(mutex);
}

const struct tdxsim_finding *reports_kept(struct checker *checker, size_t index)
{
    struct reports *reports = &checker->reports;

    return index < reports->kept_count ? finding_of(reports, reports->kept[index]) : NULL;
}

void reports_open(struct checker *checker)
{
    checker->reports.last_waiting = &checker->reports.waiting;
    pthread_mutex_init(&checker->reports.symbols_mutex, NULL);
}

void reports_forget(struct checker *checker)
{
    struct reports *reports = &checker->reports;

    while (reports->kept_count)
        free_report(reports->kept[--reports->kept_count]);
    for (unsigned kind = 0; kind < CHECK_KINDS; kind++)
        reports->counts[kind] = 0;
}

void reports_close(struct checker *checker)
{
    struct reports *reports = &checker->reports;

    if (checker->log && reports->repeats)
        fprintf(checker->log, "tdxsim: %" PRIu64 " more from the same places were not printed.\n",
                reports->repeats);
    reports_forget(checker);
    for (struct mistake *mistake = reports->printed, *next; mistake; mistake = next) {
        next = mistake->next;
        free(mistake);
    }
    symbols_free(&reports->symbols);
    pthread_mutex_destroy(&reports->symbols_mutex);
}
