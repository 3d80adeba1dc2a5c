/*
 * What the generator believes about the platform. It learns that from the answers, so it need not
 * predict them; and a wrong belief costs no more than a refused call.
 */
#ifndef CLI_DIFF_GEN_WORLD_H
#define CLI_DIFF_GEN_WORLD_H

#include <tdxsim/abi/sys.h>
#include <tdxsim/status.h>

#include "diff/bench.h"
#include "diff/gen/dice.h"
#include "diff/gen/generate.h"
#include "diff/gen/layout.h"

#define LPS            4U
#define LPS_IN_PACKAGE 2U
#define MAX_TDS        8U
#define MAX_VCPUS      4U
#define MAX_L2_VMS     3U
#define LEDGER_SIZE    512U

struct vcpu {
    struct td *td;
    uint64_t tdvpr;
    unsigned lp; /* Where it is meant to run. */
    bool booted;
    bool l2_ready[1 + MAX_L2_VMS];
};

struct td {
    uint64_t tdr; /* 0 if the slot is free. */
    uint64_t keyid;
    uint64_t attributes, config_flags;
    unsigned l2_vms, ept_levels;
    unsigned streams;
    struct td *servtd;
    uint64_t binding, uuid[4];
    unsigned vcpu_count;
    struct vcpu vcpus[MAX_VCPUS];
};

/* Plain data, which a detour saves and restores. */
struct beliefs {
    bool dynamic_pamt, has_huge_page;
    uint64_t next_small, next_large, next_keyid;
    uint64_t freed;     /* A page that the module has given back, or 0. */
    uint64_t focus_gpa; /* Unless 0, where most GPAs are taken from. */
    struct td tds[MAX_TDS];
    struct {
        struct vcpu *vcpu; /* NULL while the host runs. */
        unsigned vm;
    } lps[LPS];
    /* The last pages that the module took, each with the slot of its TD in the low bits. */
    uint64_t ledger[LEDGER_SIZE];
    unsigned ledger_count;
    unsigned noise; /* The chance, in percent, that a spoiled call precedes a sound one. */
};

struct world {
    struct bench *bench;
    struct dice *dice;
    enum focus focus;
    struct tdxsim_tdsysinfo sysinfo;
    struct outcome last; /* Of a SEAMCALL or step, without its data. */
    struct beliefs now;
};

static inline bool is_live(const struct world *w)
{
    return bench_is_live(w->bench);
}

/* Whatever is done between these two is compared, and then undone. */
struct detour {
    struct bench_mark mark;
    struct beliefs beliefs;
};

void detour_begin(struct world *w, struct detour *detour);
void detour_end(struct world *w, struct detour *detour);

/* ---- Pages and TDs ---- */

uint64_t fresh_page(struct world *w); /* One that the module has never had. */
uint64_t free_page(struct world *w);
uint64_t free_large_page(struct world *w);
uint64_t used_page(struct world *w);

/* Each gives NULL if there is none. */
struct td *td_at(struct world *w, uint64_t tdr);
struct vcpu *vcpu_at(struct world *w, uint64_t tdvpr);
struct td *any_td(struct world *w);
struct vcpu *any_vcpu(struct world *w, struct td *td);

/* Mostly from a small set, so that calls meet each other's pages. */
uint64_t any_gpa(struct world *w, unsigned level);
uint64_t shared_gpa(struct world *w, const struct td *td);

/* Takes note of what a SEAMCALL or step did. */
void learn(struct world *w, const struct op *op, const struct outcome *outcome);

/* One of several things to do, chosen by weight. */
#define CHOOSE(dice, table)                                                                        \
    (&(table)[choose_index(dice, &(table)[0].weight, sizeof((table)[0]), COUNT_OF(table))])

size_t choose_index(struct dice *dice, const unsigned *weights, size_t stride, size_t count);

#endif
