/* The standard hypercalls of the guest-host communication interface, and a guest's side of them. */
#ifndef TDXSIM_GHCI_H
#define TDXSIM_GHCI_H

#include <tdxsim/guest.h>

/* R11 of TDG.VP.VMCALL, with 0 in R10. Operands are in R12 to R15. */
enum tdxsim_ghci_call {
    TDXSIM_GHCI_CPUID = 10,
    TDXSIM_GHCI_HLT = 12,
    TDXSIM_GHCI_IO = 30,
    TDXSIM_GHCI_RDMSR = 31,
    TDXSIM_GHCI_WRMSR = 32,
    TDXSIM_GHCI_MMIO = 48,
    TDXSIM_GHCI_GET_INFO = 0x10000,
    TDXSIM_GHCI_MAP_GPA = 0x10001,
    TDXSIM_GHCI_GET_QUOTE = 0x10002,
    TDXSIM_GHCI_FATAL_ERROR = 0x10003,
    TDXSIM_GHCI_SETUP_EVENT_NOTIFY = 0x10004,
};

/* R10 on return. */
#define TDXSIM_GHCI_SUCCESS         UINT64_C(0)
#define TDXSIM_GHCI_RETRY           UINT64_C(1)
#define TDXSIM_GHCI_INVALID_OPERAND UINT64_C(0x8000000000000000)
#define TDXSIM_GHCI_GPA_IN_USE      UINT64_C(0x8000000000000001)
#define TDXSIM_GHCI_ALIGN_ERROR     UINT64_C(0x8000000000000002)
#define TDXSIM_GHCI_UNSUPPORTED     UINT64_C(0x8000000000000003)

/* The mask in RCX that passes R10 to R15. */
#define TDXSIM_GHCI_MASK UINT64_C(0xfc00)

/* Makes the hypercall whose number and operands are in R11 to R15 of `regs`, and returns R10. */
TDXSIM_API uint64_t tdxsim_ghci_call(struct tdxsim_guest *guest, struct tdxsim_regs *regs);

/* The GPA bit that marks shared memory in this TD. */
TDXSIM_API uint64_t tdxsim_ghci_shared_bit(struct tdxsim_guest *guest);

/* Accepts a range, in 2 MiB pages where it can. Returns the TDX status. */
TDXSIM_API uint64_t tdxsim_ghci_accept(struct tdxsim_guest *guest, uint64_t gpa, uint64_t size);

/* MapGPA, retried to the end. The shared bit of `gpa` says which way to convert. Returns R10. */
TDXSIM_API uint64_t tdxsim_ghci_map_gpa(struct tdxsim_guest *guest, uint64_t gpa, uint64_t size);

/* Reports a fatal error, with up to 64 characters of `message`. */
TDXSIM_API void tdxsim_ghci_fatal_error(struct tdxsim_guest *guest, uint32_t code,
                                        const char *message);

/*
 * A #VE handler like an operating system's. It passes CPUID, HLT, port I/O, MSRs and MMIO to the
 * host, accepts a pending page when it is touched, and reports anything else as a fatal error.
 */
TDXSIM_API void tdxsim_ghci_on_ve(struct tdxsim_guest *guest, struct tdxsim_frame *frame,
                                  void *arg);

#endif
