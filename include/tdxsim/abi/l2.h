/* How L1, or a debugger, sets an L2 VM up. tdxsim/abi/vcpu.h has what it takes to run one. */
#ifndef TDXSIM_ABI_L2_H
#define TDXSIM_ABI_L2_H

#include <tdxsim/abi/vcpu.h>

/* What an L2 VM may do with a page. Without mode-based execute control, XS serves user mode too. */
#define TDXSIM_ALIAS_R   0x0001U
#define TDXSIM_ALIAS_W   0x0002U
#define TDXSIM_ALIAS_XS  0x0004U
#define TDXSIM_ALIAS_XU  0x0008U
#define TDXSIM_ALIAS_VGP 0x0010U /* Verify guest paging */
#define TDXSIM_ALIAS_PWA 0x0020U /* Paging-write access */
#define TDXSIM_ALIAS_SSS 0x0040U /* Supervisor shadow stack */
#define TDXSIM_ALIAS_ALL 0x007fU

/* In RDX of TDG.MEM.PAGE.ATTR.RD and WR: the VM's attributes are given. */
#define TDXSIM_ALIAS_VALID 0x8000U
/* In R8 of TDG.MEM.PAGE.ATTR.WR, beside the mask: drop what this LP has cached for the VM. */
#define TDXSIM_ALIAS_FLUSH 0x8000U

/* Puts those bits in the place of one VM, from 1 to 3, in either register. */
#define TDXSIM_ALIAS(vm, bits) ((uint64_t)(bits) << 16 * (vm))

/* The element of an L2 VM in TDXSIM_MD_VP_L2_CTLS, L2_DEBUG_CTLS or TSC_DEADLINE. */
#define TDXSIM_MD_OF_VM(vm, id) ((id) + (uint64_t)(vm))

/* L2_CTLS */
#define TDXSIM_L2_ENABLE_SHARED_EPTP (UINT64_C(1) << 0)
#define TDXSIM_L2_ENABLE_TDVMCALL    (UINT64_C(1) << 1)

/* L2_DEBUG_CTLS: where the host of a debuggable TD gets a TD exit instead. */
#define TDXSIM_L2_EXIT_ON_L1_TO_L2 (UINT64_C(1) << 0)
#define TDXSIM_L2_EXIT_ON_L2_TO_L1 (UINT64_C(1) << 1)
#define TDXSIM_L2_EXIT_ON_VM_EXIT  (UINT64_C(1) << 2)

/* TSC_DEADLINE */
#define TDXSIM_L2_NO_DEADLINE UINT64_MAX

/* R11 after an exit to L1 has the length of the instruction that caused it. */
#define TDXSIM_L2_INSN_LENGTH(r11) ((uint32_t)((r11) >> 32))

#endif
