/* Leaving the built-in module from wherever an instruction of its faults. */
#ifndef SEAM_UNWIND_H
#define SEAM_UNWIND_H

#include <setjmp.h>

/* GCC's own pair costs a fifth as much on every call, but sanitizers need to see the C library's.
 */
#if !defined(__clang__) && !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
#define UNWIND_POINT(buffer) __builtin_setjmp((void **)(buffer))
#define UNWIND_TO(buffer)    __builtin_longjmp((void **)(buffer), 1)
#else
#define UNWIND_POINT(buffer) _setjmp(buffer)
#define UNWIND_TO(buffer)    longjmp(buffer, 1)
#endif

#endif
