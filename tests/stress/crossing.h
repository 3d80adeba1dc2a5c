/* One act run from start to end in the middle of another, on either core. */
#ifndef STRESS_CROSSING_H
#define STRESS_CROSSING_H

#include "stress/scene.h"

struct crossing {
    struct outcome outer; /* On LP 0 */
    struct outcome inner; /* On LP 1 */
};

/*
 * Rewinds the scene and runs `inner` at lock operation number `point` of `outer`, or for 0 just
 * before `outer`. Returns false if there is no such point, or if their guests cannot both be
 * entered.
 */
bool cross(const struct scene *scene, const struct act *outer, const struct act *inner,
           unsigned point, struct crossing *crossing);

#endif
