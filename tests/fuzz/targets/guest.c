/* A guest's calls and instructions in any order, in L1 and L2, with a little of its host. */
#include "fuzz/rig/migration.h"
#include "fuzz/rig/play.h"

static const struct scene scenes[] = {
    {scene_running, TD_PLAIN},
    {scene_running, TD_RICH},
    {scene_running, TD_RICH | IN_L2},
    {scene_running, TD_PARTITIONED},
    {scene_running, TD_PARTITIONED | IN_L2},
    {scene_running, TD_DEBUG},
    {scene_running, TD_DEBUG | IN_L2},
    {scene_running, TD_COUNTED},
    {scene_running, TD_COUNTED | IN_L2},
    {scene_running, TD_EXTENDED, EVERY_EXTENSION},
    {scene_migrating, TD_MIGRATABLE_PARTITIONED | AT_STEP(STEP_EPOCH)},
    {scene_running, TD_PARTITIONED | WITH_GIANT | WITH_DYNAMIC_PAMT},
};

static const struct repertoire moves[] = {
    {88, move_tdcall},  {28, move_instruction}, {12, move_cpuid},    {28, move_msr},
    {24, move_access},  {20, move_vm_exit},     {24, move_seamcall}, {6, move_reshape},
    {16, move_disturb}, {2, move_store},        {8, NULL},
};

static const struct game game = {scenes, COUNT_OF(scenes), moves};

DEFINE_FUZZ_TARGET(game)
