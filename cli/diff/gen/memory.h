/* The host's side of a TD's memory: Secure EPT at every size, and PAMT. */
#ifndef CLI_DIFF_GEN_MEMORY_H
#define CLI_DIFF_GEN_MEMORY_H

#include "diff/gen/world.h"

/* Adds the tables above an entry of `level`, in L1 and in each L2 VM n with bit n in `vms`. */
void add_tables(struct world *w, struct td *td, uint64_t gpa, unsigned level, unsigned vms);

/* The same for a 4 KiB page, if the tables may well be there; and now and then not at all. */
void need_tables(struct world *w, struct td *td, uint64_t gpa, unsigned vms);

#define ALL_VMS 0xeU

/* TDH.MEM.PAGE.ADD of a new page, and TDH.MEM.PAGE.AUG, each with the tables that it needs. */
void add_page(struct world *w, struct td *td, uint64_t gpa);
void augment(struct world *w, struct td *td, uint64_t gpa, unsigned level);

/* TDH.MEM.TRACK, and at times too few exits for it to count. */
void track(struct world *w, struct td *td);

/* Does what the guest needs in order to reach the page. */
void resolve_violation(struct world *w, struct td *td, uint64_t gpa);

/* One operation that suits the state of some entry. */
void host_memory(struct world *w, struct td *td);

void split_and_merge(struct world *w, struct td *td);

/* Builds a large page from 512 small ones, or a huge one from 512 large ones. */
void merge_pages(struct world *w, struct td *td);

void exercise_pamt(struct world *w);

#endif
