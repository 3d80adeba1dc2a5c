/* What every other header builds on: the version, results, errors and registers. */
#ifndef TDXSIM_BASE_H
#define TDXSIM_BASE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define TDXSIM_VERSION_MAJOR  0
#define TDXSIM_VERSION_MINOR  1
#define TDXSIM_VERSION_PATCH  0
#define TDXSIM_VERSION_STRING "0.1.0"

#ifdef __cplusplus
#define TDXSIM_API extern "C" __attribute__((visibility("default")))
#else
#define TDXSIM_API __attribute__((visibility("default")))
#endif

#define TDXSIM_PAGE_SIZE 4096U
#define TDXSIM_LINE_SIZE 64U

/* A simulated platform. */
struct tdxsim;

/*
 * What a call came to. Zero and above is an outcome of the simulated CPU. Below zero the library
 * refused the call, and tdxsim_last_error() names the cause. A TDX status is neither: it comes
 * back in RAX, with TDXSIM_OK. Later releases may add values.
 */
enum tdxsim_result {
    TDXSIM_OK = 0,              /* The instruction completed. */
    TDXSIM_ENTERED = 1,         /* Another VM now runs on the LP: TD entry, or L1 to L2 and back. */
    TDXSIM_EXITED = 2,          /* TD exit: the host runs, and the registers are the host's. */
    TDXSIM_EVENT = 3,           /* The guest took an exception or interrupt instead. */
    TDXSIM_RETRY = 4,           /* The guest was resumed at the same instruction. */
    TDXSIM_HALTED = 5,          /* The guest is halted, and nothing is pending that wakes it. */
    TDXSIM_UD = 6,              /* #UD on the host. */
    TDXSIM_GP = 7,              /* #GP on the host. */
    TDXSIM_PF = 8,              /* #PF on the host: the address has a private KeyID. */
    TDXSIM_MC = 9,              /* #MC on the host. */
    TDXSIM_VMFAIL_INVALID = 10, /* RFLAGS.CF */
    TDXSIM_VMFAIL_VALID = 11,   /* RFLAGS.ZF */
    TDXSIM_SHUTDOWN = 12,       /* SEAM shut down during the instruction. */
    TDXSIM_ABORTED = 13,        /* The memory controller refused a DMA request. */

    TDXSIM_E_ARGUMENT = -1,    /* An argument is out of range, or a pointer is NULL. */
    TDXSIM_E_STATE = -2,       /* The call does not fit what the LP or platform is doing. */
    TDXSIM_E_MEMORY = -3,      /* The process, or a helper's page pool, is out of memory. */
    TDXSIM_E_IO = -4,          /* A file or transport failed. */
    TDXSIM_E_FORMAT = -5,      /* A profile, trace, firmware or module file is malformed. */
    TDXSIM_E_LIMIT = -6,       /* A documented limit was passed. */
    TDXSIM_E_UNSUPPORTED = -7, /* This build or machine cannot do that. */
    TDXSIM_E_MODULE = -8,      /* A module image could not be interpreted any further. */
    TDXSIM_E_CALL = -9,        /* A SEAMCALL or TDCALL that a helper made did not succeed. */
};

/* Why a call failed, for calls that have no platform to ask. */
struct tdxsim_error {
    enum tdxsim_result code;
    char message[1020];
};

/*
 * General-purpose registers, in the order of their encoding, which is also the order of TDX
 * operand IDs and of the TDG.VP.VMCALL mask. No instruction here reads or changes `rsp`.
 */
struct tdxsim_regs {
    __extension__ union {
        __extension__ struct {
            uint64_t rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi;
            uint64_t r8, r9, r10, r11, r12, r13, r14, r15;
        };
        uint64_t gpr[16];
    };
};

struct tdxsim_cpuid {
    uint32_t eax, ebx, ecx, edx;
};

struct tdxsim_range {
    uint64_t base, size;
};

/* Features of modules later than 1.5.25. Each is off unless the configuration asks for it. */
enum tdxsim_extension {
    TDXSIM_EXT_SEALING = 1 << 0,      /* TDG.MR.KEY.GET */
    TDXSIM_EXT_TD_SIGNING = 1 << 1,   /* TDG.MR.ASSIGNSVNS and the version 2 report */
    TDXSIM_EXT_PAGE_RELEASE = 1 << 2, /* TDG.MEM.PAGE.RELEASE */
    TDXSIM_EXT_PRIVATE_MMIO = 1 << 3, /* TDX Connect's private MMIO mappings */
};

/* The version of the library that is running, such as "0.1.0". */
TDXSIM_API const char *tdxsim_version(void);

/* A short name for a result, such as "#GP" or "bad argument". Never NULL. */
TDXSIM_API const char *tdxsim_result_name(enum tdxsim_result result);

#endif
