/* Control pages that hold anything at all. The module may go astray, but the process must not. */
#include "fuzz/rig/migration.h"
#include "fuzz/rig/play.h"

static const struct scene scenes[] = {
    {scene_created, TD_RICH | WITH_DYNAMIC_PAMT, EVERY_EXTENSION},
    {scene_building, TD_DEBUG},
    {scene_running, TD_PLAIN | WITH_DYNAMIC_PAMT},
    {scene_running, TD_RICH},
    {scene_running, TD_PARTITIONED | WITH_SPLIT_PAGE},
    {scene_running, TD_DEBUG | IN_L2},
    {scene_running, TD_COUNTED},
    {scene_running, TD_EXTENDED, EVERY_EXTENSION},
    {scene_migrating, TD_MIGRATABLE},
    {scene_migrating, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_FIRST_PAGES)},
    {scene_migrating, TD_MIGRATABLE | AT_STEP(STEP_TD_STATE)},
    {scene_migrating, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_VCPU_STATE)},
};

static const struct repertoire moves[] = {
    {96, move_forge}, {76, move_seamcall}, {10, move_reshape}, {2, move_wind_up},
    {2, move_update}, {4, move_disturb},   {34, move_tdcall},  {8, move_instruction},
    {4, move_cpuid},  {6, move_msr},       {6, move_access},   {6, move_vm_exit},
    {2, NULL},
};

static const struct game game = {scenes, COUNT_OF(scenes), moves};

DEFINE_FUZZ_TARGET(game)
