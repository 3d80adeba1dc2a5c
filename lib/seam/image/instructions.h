/* The instructions that the interpreter leaves to SEAM. */
#ifndef SEAM_IMAGE_INSTRUCTIONS_H
#define SEAM_IMAGE_INSTRUCTIONS_H

#include "cpu/x86/x86.h"

extern const struct x86_hooks image_hooks;

#endif
