/* Dirty cache lines, as the stores of this layer see them. */
#ifndef MKTME_CACHE_H
#define MKTME_CACHE_H

#include "mktme/visit.h"

/* Call it before the lines change. False, with the agent's fault set, if memory ran out. */
bool cache_note_store(const struct visit *visit, struct mem_frame *frame, uint64_t lines);

#endif
