/* The life of a TD, from TDH.MNG.CREATE to the last page that is reclaimed. */
#ifndef CLI_DIFF_GEN_TD_H
#define CLI_DIFF_GEN_TD_H

#include <tdxsim/abi/td_params.h>

#include "diff/gen/world.h"

struct td_plan {
    uint64_t attributes; /* DEBUG and MIGRATABLE. Others are added by chance. */
    unsigned l2_vms;
    unsigned vcpus;
    struct td *servtd; /* Bound before the TD is finalised, or NULL. */
};

struct td_plan any_plan(struct world *w);

/* A TD with its key and its TDCS, but no configuration; and a whole one. NULL if that failed. */
struct td *create_td(struct world *w, unsigned l2_vms);
struct td *build_td(struct world *w, const struct td_plan *plan);

/* A VCPU with its pages, not yet initialised; or NULL. */
struct vcpu *create_vcpu(struct world *w, struct td *td);

/* Asks the module how the TD is configured. */
void read_configuration(struct world *w, struct td *td);

void tear_down(struct world *w, struct td *td);

/* ---- TD_PARAMS ---- */

void sound_td_params(struct world *w, const struct td_plan *plan, struct tdxsim_td_params *params);
void spoil_td_params(struct world *w, struct tdxsim_td_params *params);

/* Writes event filters, and gives R8 of TDH.MNG.INIT. */
uint64_t write_event_filters(struct world *w, bool sound);

#endif
