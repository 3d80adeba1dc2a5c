/* Compile-time checks of the ABI's layouts, for the headers in this folder. */
#ifndef TDXSIM_ABI_LAYOUT_H
#define TDXSIM_ABI_LAYOUT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
#define TDXSIM_STATIC_ASSERT static_assert
#else
#define TDXSIM_STATIC_ASSERT _Static_assert
#endif

#define TDXSIM_ASSERT_SIZE(tag, size) TDXSIM_STATIC_ASSERT(sizeof(struct tag) == (size), #tag)
#define TDXSIM_ASSERT_OFFSET(tag, member, offset)                                                  \
    TDXSIM_STATIC_ASSERT(offsetof(struct tag, member) == (offset), #tag "." #member)

#endif
