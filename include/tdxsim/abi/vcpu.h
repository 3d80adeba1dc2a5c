/* What the ABI passes when a VCPU is entered or exits, and when L1 runs an L2 VM. */
#ifndef TDXSIM_ABI_VCPU_H
#define TDXSIM_ABI_VCPU_H

#include <tdxsim/base.h>

/* RCX of TDH.VP.ENTER: these flags join the address of the TDVPR page. */
#define TDXSIM_ENTER_RECOVERABILITY_HINT (UINT64_C(1) << 52)
#define TDXSIM_ENTER_RESUME_L1           (UINT64_C(1) << 53)

/* RAX after a TD exit or an exit to L1: the VMX exit reason is its low half. */
#define TDXSIM_EXIT_REASON(rax)        ((uint16_t)(rax))
#define TDXSIM_EXIT_BUS_LOCK_PREEMPTED (UINT64_C(1) << 26)
#define TDXSIM_EXIT_ENTRY_FAILED       (UINT64_C(1) << 31)

/* RCX after a TD exit: the exit qualification or the TDG.VP.VMCALL mask, the VM, and a hint. */
#define TDXSIM_EXIT_QUALIFICATION(rcx) ((uint32_t)(rcx))
#define TDXSIM_EXIT_VM(rcx)            ((unsigned)((rcx) >> 32) & 3U)
#define TDXSIM_EXIT_RESUME_AT_ONCE     (UINT64_C(1) << 63)

/*
 * RCX of TDG.VP.VMCALL: the registers that go to the host and come back. GPRs are numbered as in
 * struct tdxsim_regs. RAX, RCX and RSP cannot be passed, nor RBP in a TD with NO_RBP_MOD.
 */
#define TDXSIM_VMCALL_GPR(n) (UINT64_C(1) << (n))
#define TDXSIM_VMCALL_XMM(n) (UINT64_C(1) << (16 + (n)))

/* The extended exit qualification: RDX after a TD exit, and R13 after an exit to L1. */
#define TDXSIM_EEQ(type, info) ((uint64_t)(type) | (uint64_t)(info) << 32)
#define TDXSIM_EEQ_TYPE(eeq)   ((unsigned)(eeq)&0xfU)
#define TDXSIM_EEQ_INFO(eeq)   ((uint32_t)((eeq) >> 32))

/* Its types. */
enum tdxsim_eeq_type {
    TDXSIM_EEQ_NONE = 0,
    TDXSIM_EEQ_ACCEPT = 1,              /* TDG.MEM.PAGE.ACCEPT found no page to accept. */
    TDXSIM_EEQ_GPA_DETAILS = 2,         /* Another TDCALL's walk failed. */
    TDXSIM_EEQ_MSR_LOAD_FAILURE = 3,    /* TD entry; the information is the MSR. */
    TDXSIM_EEQ_XSTATE_LOAD_FAILURE = 4, /* TD entry */
    TDXSIM_EEQ_ATTR_WR = 5,             /* TDG.MEM.PAGE.ATTR.WR lacks a page or a table. */
    TDXSIM_EEQ_PENDING = 6,             /* The page has not been accepted. */
    TDXSIM_EEQ_L2_ENTRY_FAILURE = 7,    /* The L2 VMCS has invalid controls. */
};

/* RCX of TDG.VP.ENTER and TDG.VP.INVGLA names an L2 VM, from 1 to 3. */
#define TDXSIM_L2_VM(vm) ((uint64_t)(vm) << 52)

/* The rest of TDG.VP.ENTER's RCX: which of the VM's cached translations to drop first. */
enum tdxsim_l2_flush {
    TDXSIM_L2_FLUSH_NONE = 0,
    TDXSIM_L2_FLUSH_EPT = 1,        /* All of them. */
    TDXSIM_L2_FLUSH_TLB = 2,        /* Those of linear addresses. */
    TDXSIM_L2_FLUSH_NON_GLOBAL = 3, /* The same, but not global ones. */
};

/* The rest of TDG.VP.INVGLA's RCX: RDX describes a list, rather than one range. */
#define TDXSIM_INVGLA_LIST UINT64_C(1)

#define TDXSIM_L2_STATE_ALIGNMENT 256U

/*
 * An L2 VM's registers, at the private GPA in RDX: TDG.VP.ENTER reads them, and an exit writes them
 * back. The padding after the last member is neither read nor written.
 */
struct tdxsim_l2_state {
    struct tdxsim_regs regs;
    uint64_t rflags;
    uint64_t rip;
    uint64_t ssp;
    uint16_t interrupt_status; /* RVI in the low byte, SVI in the high one. */
};

#endif
