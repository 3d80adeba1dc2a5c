/* What the parts of the checker share. The platform's `watch_mutex` guards it. */
#ifndef SIM_CHECK_CHECKER_H
#define SIM_CHECK_CHECKER_H

#include <stdio.h>

#include <tdxsim/abi/sys.h>
#include <tdxsim/check.h>

#include "sim/check/ledger.h"
#include "sim/check/site.h"
#include "sim/check/symbols.h"
#include "sim/platform.h"
#include "sim/prose.h"

#define CHECK_KINDS   8U
#define PAMT_LEVELS   3U
#define RECENT_STORES 512U
#define PHRASE_BYTES  160U

/* A run of TD exits that are all the same EPT fault. */
struct stall {
    uint32_t count;
    uint64_t gpa;
    uint32_t op; /* The instruction that faults, and its address or RCX. */
    uint64_t operand;
    const struct site *guest;
    struct tdxsim_regs exit;
    const struct site *entry; /* The latest TDH.VP.ENTER. */
};

struct vcpu_record {
    uint64_t tdvpr, tdr;
    struct stall stall;
    struct tdxsim_exposure exposure;
};

/* What the checker knows of the platform, and so its part of a snapshot. */
struct knowledge {
    struct ledger ledger;
    struct vcpu_record *vcpus;
    size_t vcpu_count;
    uint16_t module_keyid;
    bool dynamic_pamt;
    bool l2_tables; /* Until there are any, nobody searches the ledger for one. */
    const struct site *configured;
    bool pamt_in_use; /* Until the first TDH.SYS.TDMR.INIT, a host may give up and clear it. */
    unsigned pamt_count;
    struct tdxsim_range pamts[PAMT_LEVELS * TDXSIM_MAX_TDMRS];
};

struct recent_store {
    struct tdxsim_range range;
    const struct site *site;
    pthread_t thread;
};

struct mistake;
struct report;

struct reports {
    struct report *waiting, **last_waiting;
    bool delivering; /* The thread that sets it has `printed` and `repeats` to itself. */
    pthread_mutex_t symbols_mutex;
    struct symbols symbols;
    struct mistake *printed;
    uint64_t repeats;
    uint64_t counts[CHECK_KINDS];
    size_t kept_count;
    struct report *kept[TDXSIM_MAX_FINDINGS];
};

struct checker {
    struct watcher watcher;
    struct tdxsim *sim;
    struct tdxsim_checker settings;
    FILE *log; /* Where reports are printed, or NULL. */
    bool short_of_memory;

    struct knowledge known;
    struct sites sites;
    struct reports reports;
    uint64_t store_count;
    struct recent_store stores[RECENT_STORES]; /* A ring. */
    const struct site *held[];                 /* By LP: where its held call was started. */
};

/* A completed action, with the registers from before it. */
struct event {
    const struct action *action;
    const struct tdxsim_regs *in;
    const struct tdxsim_regs *out;
    enum tdxsim_result result;
};

static inline uint64_t checker_pa(const struct checker *checker, uint64_t hpa)
{
    return hpa & checker->sim->machine->address_mask;
}

static inline uint64_t checker_page(const struct checker *checker, uint64_t hpa)
{
    return align_down(checker_pa(checker, hpa), PAGE_BYTES);
}

/* RAX without the version. */
static inline uint64_t event_leaf(const struct event *event)
{
    return event->in->rax & ~BITS(23, 16);
}

/* These two are NULL if memory is short, and then the next action is refused. */
const struct site *checker_site(struct checker *checker, const char *what, unsigned lp);
struct loan *checker_edit(struct checker *checker, uint64_t pa);

/* The site of a SEAMCALL or a guest's instruction. */
const struct site *checker_call_site(struct checker *checker, const struct event *event);

/* ---- report.c ---- */

/* A site, and the words that lead up to its name: "The page was taken back by". */
struct exhibit {
    const struct site *site;
    const char *lead;
};

/* An exhibit with no site is left out. `offender` and `giver` need no lead. */
struct charge {
    enum tdxsim_check check;
    uint64_t tdr, address;
    struct exhibit offender, giver, related;
};

PRINTF_LIKE(3)
void report_add(struct checker *checker, const struct charge *charge, const char *format, ...);

/* Prints waiting reports and tells the callback of them. Call it without `watch_mutex`. */
void reports_deliver(struct checker *checker);
const struct tdxsim_finding *reports_kept(struct checker *checker, size_t index);
void reports_open(struct checker *checker);
void reports_forget(struct checker *checker);
void reports_close(struct checker *checker);

/* Such as "a Secure EPT page of TD 0x1000". Returns `text`. */
const char *loan_describe(const struct loan *loan, char text[PHRASE_BYTES]);

/* ---- The checks, each in the file that its prefix names ---- */

void custody_follow(struct checker *checker, const struct event *event);

void reuse_follow(struct checker *checker, const struct action *action);
void reuse_by_pointer(struct checker *checker, uint64_t pa);
void reuse_by_module(struct checker *checker, struct tdxsim_range range, const struct loan *next);
/* The lines of a page, or of all of a TD's, under one KeyID have reached memory. */
void reuse_page_written_back(struct checker *checker, uint64_t hpa);
void reuse_td_written_back(struct checker *checker, uint64_t tdr);

void vcpus_follow(struct checker *checker, const struct event *event);
struct vcpu_record *vcpus_find(const struct checker *checker, uint64_t tdvpr);
/* Such as "VCPU 1 of TD 0x1000". Returns the TDR. */
uint64_t vcpu_describe(struct checker *checker, uint64_t tdvpr, char text[PHRASE_BYTES]);
void exposure_follow(struct checker *checker, const struct event *event, struct vcpu_record *vcpu);

void stale_note_store(struct checker *checker, struct tdxsim_range range, const struct site *site);
void stale_judge(struct checker *checker, unsigned lp, uint64_t gpa, uint64_t hpa);

void leaks_report(struct checker *checker);

#endif
