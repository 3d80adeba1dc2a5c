/*
 * The host's instructions. Each runs on one LP, which must not be in a guest, and returns what the
 * CPU made of it. An `hpa` carries a KeyID in its upper bits.
 */
#ifndef TDXSIM_HOST_H
#define TDXSIM_HOST_H

#include <tdxsim/base.h>

/* In place of an LP's number: the first one that is free. Not for TDH.VP.ENTER. */
#define TDXSIM_ANY_LP (~0U)

/*
 * SEAMCALL. With TDXSIM_OK the module has answered, and its status is in RAX. TDH.VP.ENTER gives
 * TDXSIM_OK at the TD exit if the VCPU has a guest function (tdxsim/guest.h); if it has none, the
 * result is TDXSIM_ENTERED with the guest's registers, and stepping begins (tdxsim/step.h).
 */
TDXSIM_API enum tdxsim_result tdxsim_seamcall(struct tdxsim *sim, unsigned lp,
                                              struct tdxsim_regs *regs);

/*
 * The reason, in plain words, for this thread's last instruction that faulted or gave a status
 * other than TDX_SUCCESS; or "". Valid until the thread's next call.
 */
TDXSIM_API const char *tdxsim_why(struct tdxsim *sim);

/* ---- Memory. Outside RAM and in the SEAM range, loads give all ones and stores are dropped. ----
 */

TDXSIM_API enum tdxsim_result tdxsim_read(struct tdxsim *sim, unsigned lp, uint64_t hpa, void *data,
                                          size_t size);
TDXSIM_API enum tdxsim_result tdxsim_write(struct tdxsim *sim, unsigned lp, uint64_t hpa,
                                           const void *data, size_t size);

/* Ordinary stores of one byte. With TDXSIM_DIRTY_LINES the last 16 MiB of them stay dirty. */
TDXSIM_API enum tdxsim_result tdxsim_fill(struct tdxsim *sim, unsigned lp, uint64_t hpa,
                                          uint8_t byte, uint64_t size);

/* A non-temporal or uncached store: the kind that the partial-write erratum concerns. */
TDXSIM_API enum tdxsim_result tdxsim_write_uncached(struct tdxsim *sim, unsigned lp, uint64_t hpa,
                                                    const void *data, size_t size);

/* MOVDIR64B of one line, and of zeros over a range of whole lines. Neither reads what was there. */
TDXSIM_API enum tdxsim_result tdxsim_movdir64b(struct tdxsim *sim, unsigned lp, uint64_t hpa,
                                               const void *line);
TDXSIM_API enum tdxsim_result tdxsim_clear(struct tdxsim *sim, unsigned lp, uint64_t hpa,
                                           uint64_t size);

/* LOCK OR on an aligned 64-bit word. `old` may be NULL. */
TDXSIM_API enum tdxsim_result tdxsim_lock_or(struct tdxsim *sim, unsigned lp, uint64_t hpa,
                                             uint64_t bits, uint64_t *old);

/* These two matter with TDXSIM_DIRTY_LINES. WBINVD covers the LP's package. */
TDXSIM_API enum tdxsim_result tdxsim_clflush(struct tdxsim *sim, unsigned lp, uint64_t hpa,
                                             uint64_t size);
TDXSIM_API enum tdxsim_result tdxsim_wbinvd(struct tdxsim *sim, unsigned lp);

/* PCONFIG's MKTME_KEY_PROGRAM, with the command and algorithm in `control`. `status` gets RAX. */
TDXSIM_API enum tdxsim_result tdxsim_pconfig(struct tdxsim *sim, unsigned lp, uint16_t keyid,
                                             uint32_t control, const uint8_t data_key[32],
                                             const uint8_t tweak_key[32], uint64_t *status);

/* ---- Registers ---- */

TDXSIM_API enum tdxsim_result tdxsim_cpuid(struct tdxsim *sim, unsigned lp, uint32_t leaf,
                                           uint32_t subleaf, struct tdxsim_cpuid *value);
TDXSIM_API enum tdxsim_result tdxsim_rdmsr(struct tdxsim *sim, unsigned lp, uint32_t msr,
                                           uint64_t *value);
TDXSIM_API enum tdxsim_result tdxsim_wrmsr(struct tdxsim *sim, unsigned lp, uint32_t msr,
                                           uint64_t value);

enum tdxsim_register {
    TDXSIM_REG_CPL = 0,
    TDXSIM_REG_INTERRUPT_FLAG = 1,
    TDXSIM_REG_MOV_SS_BLOCKING = 2, /* Once set, it lasts for one SEAMCALL. */
    TDXSIM_REG_XCR0 = 3,
    TDXSIM_REG_CR2 = 4,
    TDXSIM_REG_CR8 = 5,
    TDXSIM_REG_DR0 = 6,
    TDXSIM_REG_DR1 = 7,
    TDXSIM_REG_DR2 = 8,
    TDXSIM_REG_DR3 = 9,
    TDXSIM_REG_DR6 = 10,
    TDXSIM_REG_DR7 = 11,
};

TDXSIM_API enum tdxsim_result tdxsim_get_register(struct tdxsim *sim, unsigned lp,
                                                  enum tdxsim_register reg, uint64_t *value);
TDXSIM_API enum tdxsim_result tdxsim_set_register(struct tdxsim *sim, unsigned lp,
                                                  enum tdxsim_register reg, uint64_t value);

/* XMM0 to XMM15 of whoever runs on the LP: the host, a stepped guest or a guest function. */
TDXSIM_API enum tdxsim_result tdxsim_get_xmm(struct tdxsim *sim, unsigned lp, unsigned index,
                                             uint64_t value[2]);
TDXSIM_API enum tdxsim_result tdxsim_set_xmm(struct tdxsim *sim, unsigned lp, unsigned index,
                                             const uint64_t value[2]);

/* ---- VMX. The host can keep VMCSes of its own, but cannot launch a VM. ---- */

TDXSIM_API enum tdxsim_result tdxsim_vmxon(struct tdxsim *sim, unsigned lp, uint64_t hpa);
TDXSIM_API enum tdxsim_result tdxsim_vmxoff(struct tdxsim *sim, unsigned lp);
TDXSIM_API enum tdxsim_result tdxsim_vmptrld(struct tdxsim *sim, unsigned lp, uint64_t hpa);
TDXSIM_API enum tdxsim_result tdxsim_vmptrst(struct tdxsim *sim, unsigned lp, uint64_t *hpa);
TDXSIM_API enum tdxsim_result tdxsim_vmclear(struct tdxsim *sim, unsigned lp, uint64_t hpa);
TDXSIM_API enum tdxsim_result tdxsim_vmread(struct tdxsim *sim, unsigned lp, uint64_t field,
                                            uint64_t *value);
TDXSIM_API enum tdxsim_result tdxsim_vmwrite(struct tdxsim *sim, unsigned lp, uint64_t field,
                                             uint64_t value);
TDXSIM_API enum tdxsim_result tdxsim_invept(struct tdxsim *sim, unsigned lp, uint64_t type,
                                            uint64_t eptp);

/* ---- Interrupts ---- */

/* The delivery modes of the APIC's ICR. */
enum tdxsim_ipi {
    TDXSIM_IPI_FIXED = 0,
    TDXSIM_IPI_SMI = 2,
    TDXSIM_IPI_NMI = 4,
    TDXSIM_IPI_INIT = 5,
};

/* Sends an interrupt to `lp`, whatever it is doing, as another LP or a device would. */
TDXSIM_API enum tdxsim_result tdxsim_send_ipi(struct tdxsim *sim, unsigned lp, enum tdxsim_ipi kind,
                                              uint8_t vector);

/*
 * Has the host take, and acknowledge, its most urgent pending event. `vector` gets 18 for a machine
 * check, 2 for an NMI, an interrupt's vector, or -1 if there is none. An interrupt that is never
 * taken stays pending, and interrupts every leaf that can be interrupted.
 */
TDXSIM_API enum tdxsim_result tdxsim_take_interrupt(struct tdxsim *sim, unsigned lp, int *vector);

#endif
