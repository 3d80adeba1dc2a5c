/* A host's calls in any order, with a little of its guests. */
#include "fuzz/rig/migration.h"
#include "fuzz/rig/play.h"

static const struct scene scenes[] = {
    {scene_cold, 0},
    {scene_cold, 1},
    {scene_created, TD_PLAIN},
    {scene_created, TD_RICH | WITH_DYNAMIC_PAMT, EVERY_EXTENSION},
    {scene_building, TD_MIGRATABLE | WITH_NEIGHBOUR},
    {scene_building, TD_DEBUG},
    {scene_running, TD_PLAIN | WITH_NEIGHBOUR},
    {scene_running, TD_PLAIN | WITH_DYNAMIC_PAMT},
    {scene_running, TD_PARTITIONED},
    {scene_running, TD_PARTITIONED | WITH_SPLIT_PAGE | WITH_DYNAMIC_PAMT},
    {scene_running, TD_DEBUG | IN_L2},
    {scene_running, TD_EXTENDED, EVERY_EXTENSION},
    {scene_migrating, TD_MIGRATABLE},
    {scene_migrating, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_FIRST_PAGES)},
    {scene_migrating, TD_MIGRATABLE | AT_STEP(STEP_EPOCH) | WITH_DYNAMIC_PAMT},
    {scene_migrating, TD_MIGRATABLE | AT_STEP(STEP_TD_STATE)},
    {scene_migrating, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_LATE_PAGES)},
    {scene_running, TD_PLAIN | WITH_GIANT},
    {scene_running, TD_PARTITIONED | WITH_GIANT | WITH_DYNAMIC_PAMT},
};

static const struct repertoire moves[] = {
    {160, move_seamcall}, {24, move_reshape}, {20, move_store}, {4, move_wind_up}, {2, move_update},
    {12, move_disturb},   {20, move_tdcall},  {8, move_access}, {2, move_vm_exit}, {4, NULL},
};

static const struct game game = {scenes, COUNT_OF(scenes), moves};

DEFINE_FUZZ_TARGET(game)
