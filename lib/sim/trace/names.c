#include "sim/trace/names.h"

#include <tdxsim/step.h>

const char *const trace_ends[] = {"host", "guest", "done", "direct", "shutdown", NULL};

const char *const trace_registers[] = {"rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi", "r8",
                                       "r9",  "r10", "r11", "r12", "r13", "r14", "r15", NULL};

const char *const trace_results[] = {
    "ok", "entered", "exited",         "event",        "retry",    "halted",  "ud", "gp",
    "pf", "mc",      "vmfail_invalid", "vmfail_valid", "shutdown", "aborted", NULL};

const char *const trace_guest_ops[] = {
    [TDXSIM_OP_NOP] = "nop",
    [TDXSIM_OP_TDCALL] = "tdcall",
    [TDXSIM_OP_CPUID] = "cpuid",
    [TDXSIM_OP_RDMSR] = "rdmsr",
    [TDXSIM_OP_WRMSR] = "wrmsr",
    [TDXSIM_OP_READ] = "gread",
    [TDXSIM_OP_WRITE] = "gwrite",
    [TDXSIM_OP_FETCH] = "gfetch",
    [TDXSIM_OP_IN] = "in",
    [TDXSIM_OP_OUT] = "out",
    [TDXSIM_OP_HLT] = "hlt",
    [TDXSIM_OP_MOV_TO_CR] = "mov_to_cr",
    [TDXSIM_OP_MOV_FROM_CR] = "mov_from_cr",
    [TDXSIM_OP_XSETBV] = "xsetbv",
    [TDXSIM_OP_RDTSC] = "rdtsc",
    [TDXSIM_OP_STI] = "sti",
    [TDXSIM_OP_CLI] = "cli",
    [TDXSIM_OP_IRET] = "iret",
    [TDXSIM_OP_VMEXIT] = "vmexit",
    [TDXSIM_OP_LONG_MODE] = "long_mode",
    [TDXSIM_OP_SET_CPL] = "set_cpl",
    [TDXSIM_OP_EXCEPTION] = "exception",
    [TDXSIM_OP_VMCALL] = "vmcall",
    [TDXSIM_OP_WBINVD] = "wbinvd",
    [TDXSIM_OP_INVD] = "invd",
    [TDXSIM_OP_MONITOR] = "monitor",
    [TDXSIM_OP_MWAIT] = "mwait",
    [TDXSIM_OP_PAUSE] = "pause",
    [TDXSIM_OP_RDPMC] = "rdpmc",
    [TDXSIM_OP_XGETBV] = "xgetbv",
    [TDXSIM_OP_MOV_TO_DR] = "mov_to_dr",
    [TDXSIM_OP_MOV_FROM_DR] = "mov_from_dr",
    [TDXSIM_OP_SEAMCALL] = "gseamcall",
    [TDXSIM_OP_BUS_LOCK] = "bus_lock",
    [TDXSIM_OP_BOUNDARY] = "boundary",
    NULL,
};

const char *const trace_flags[] = {"eager", "dirty_lines", "no_module", "vmx_off", NULL};

const char *const trace_extensions[] = {"sealing", "td_signing", "page_release", "private_mmio",
                                        NULL};
