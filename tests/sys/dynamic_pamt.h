/* A module that was configured by raw calls, with one TDMR and a dynamic PAMT. */
#ifndef SYS_DYNAMIC_PAMT_H
#define SYS_DYNAMIC_PAMT_H

#include "platform.h"

#define TDMR_BASE (4 * SIZE_1G)

#define MODULE_KEYID 32U
#define TD_KEYID     33U

/* In RCX of the PAMT leaves. */
#define LEVEL_2M 1U

void boot_with_dynamic_pamt(struct world *w);

#endif
