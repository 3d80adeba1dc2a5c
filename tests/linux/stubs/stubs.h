/*
 * The one stub that stands for every kernel header which Linux's TDX code includes. The script
 * makes a file of each such name that only includes this one.
 */
#ifndef LINUX_STUBS_STUBS_H
#define LINUX_STUBS_STUBS_H

#define CONFIG_INTEL_TDX_HOST 1

#define _BITUL(n)              (_UL(1) << (n))
#define GENMASK_ULL(high, low) (((_UL(2) << ((high) - (low))) - 1) << (low))

#define X86_TRAP_UD 6
#define X86_TRAP_GP 13

#ifdef __ASSEMBLY__
#include "assembly.h"
#else
#define _UL(number) number##UL
#include "language.h"
#include "list.h"
#include "subsystems.h"
#endif

#endif
