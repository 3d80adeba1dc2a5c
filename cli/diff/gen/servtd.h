/* Service TDs: binding them, and what they read and write in their targets. */
#ifndef CLI_DIFF_GEN_SERVTD_H
#define CLI_DIFF_GEN_SERVTD_H

#include "diff/gen/world.h"

void bind_servtd(struct world *w, struct td *target, struct td *servtd);

/* One call from `vcpu`, on a TD that it serves or does not. */
void serve_some_td(struct world *w, struct vcpu *vcpu);

/* The service TD of `from` reads its key, which is left in `key`, and gives it to `to`. */
void hand_key_over(struct world *w, struct td *from, struct td *to, uint64_t key[4]);

#endif
