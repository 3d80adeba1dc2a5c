/* The built-in TDX module, as SEAM sees it. */
#ifndef MODULE_MODULE_H
#define MODULE_MODULE_H

#include "seam/core.h"

extern const struct seam_core module_core;

#endif
