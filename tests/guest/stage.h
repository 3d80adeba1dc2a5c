/* Playing both sides of VCPU 0 on LP 0, in few words. Each helper fails the test if it cannot. */
#ifndef GUEST_STAGE_H
#define GUEST_STAGE_H

#include <tdxsim/abi/l2.h>

#include "cpu/vmx_defs.h"
#include "cpu/x86_defs.h"
#include "support/support.h"

#define PAGE(n)    (WORLD_GPA + (uint64_t)(n)*PAGE_BYTES)
#define ABSENT_GPA UINT64_C(0x40000000)
#define SHARED_GPA (BIT(47) | UINT64_C(0x200000))

#define EXCEPTION(vector) INTR_INFO(INTR_TYPE_EXCEPTION, vector)
#define INTERRUPT(vector) INTR_INFO(INTR_TYPE_EXTERNAL, vector)
#define EVENT_GP          (EXCEPTION(VECTOR_GP) | INTR_HAS_ERROR_CODE)
#define EVENT_NMI         INTR_INFO(INTR_TYPE_NMI, VECTOR_NMI)

/* A world that the test's teardown destroys. The second leaves the guest running in 64-bit mode. */
struct world *stage(void **state, const struct tdxsim_config *config,
                    const struct tdxsim_td_config *td);
struct world *stage_guest(void **state, const struct tdxsim_td_config *td);
int stage_clear(void **state);

#define TEST(test) cmocka_unit_test_teardown(test, stage_clear)
#define DEBUG_TD   (&TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_DEBUG))

/* ---- The guest ---- */

/* A step that must end in `result`; gives the registers after it. The operation comes first. */
#define STEP_WITH(w, result, regs, ...)                                                            \
    checked_step(w, TDXSIM_##result, regs, &TDXSIM_INSN(.op = TDXSIM_OP_##__VA_ARGS__), __FILE__,  \
                 __LINE__)
#define STEP(w, result, ...) STEP_WITH(w, result, REGS(0), __VA_ARGS__)

#define LOAD(w, result, gpa)                                                                       \
    STEP(w, result, READ, .address = (gpa), .count = 8, .into = &(uint64_t){0})
#define STORE(w, result, gpa, value)                                                               \
    STEP(w, result, WRITE, .address = (gpa), .count = 8, .from = &(uint64_t){value})
#define RDMSR(w, result, msr) STEP_WITH(w, result, REGS(.rcx = (msr)), RDMSR)
#define WRMSR(w, result, msr, value)                                                               \
    STEP_WITH(w, result,                                                                           \
              REGS(.rcx = (msr), .rax = (uint32_t)(value), .rdx = (uint64_t)(value) >> 32), WRMSR)
#define MOV_TO_CR(w, result, number, value)                                                        \
    STEP_WITH(w, result, REGS(.rax = (value)), MOV_TO_CR, .address = (number))

#define assert_event(w, expected) assert_int_equal(where(w).event, expected)

struct tdxsim_regs checked_step(struct world *w, enum tdxsim_result expected,
                                struct tdxsim_regs *regs, const struct tdxsim_insn *insn,
                                const char *file, int line);
struct tdxsim_guest_state where(struct world *w);
uint64_t edx_eax(struct tdxsim_regs regs);
uint64_t guest_load(struct world *w, uint64_t gpa);
uint64_t guest_msr(struct world *w, uint32_t msr);
uint64_t guest_field(struct world *w, uint32_t field);
void set_guest_field(struct world *w, uint32_t field, uint64_t value);

/* The last step raised #VE; gives what TDG.VP.VEINFO.GET says of it. */
struct tdxsim_regs take_ve(struct world *w);

/* A TDCALL that must succeed. */
struct tdxsim_regs guest_call(struct world *w, struct tdxsim_regs *regs);

uint64_t guest_vp_rd(struct world *w, uint64_t id);
void guest_vp_wr(struct world *w, uint64_t id, uint64_t value, uint64_t mask);
void guest_vm_wr(struct world *w, uint64_t id, uint64_t bits);

/* ---- The host ---- */

/* TDH.VP.ENTER with more registers, which must end in `result`; gives the registers after it. */
#define ENTER(w, result, ...)                                                                      \
    checked_entry(w, TDXSIM_##result, REGS(__VA_ARGS__), __FILE__, __LINE__)
#define RESUME(w) ENTER(w, ENTERED, 0)

struct tdxsim_regs checked_entry(struct world *w, enum tdxsim_result expected,
                                 struct tdxsim_regs *regs, const char *file, int line);

/* A SEAMCALL that must succeed, on LP 3, which no test keeps in a guest. */
#define HOST_LP 3
struct tdxsim_regs host_call(struct world *w, struct tdxsim_regs *regs);

uint64_t host_vp_rd(struct world *w, uint64_t id);
void host_vp_wr(struct world *w, uint64_t id, uint64_t value, uint64_t mask);
uint64_t host_msr(struct world *w, unsigned lp, uint32_t msr);
int host_interrupt(struct world *w, unsigned lp);
uint64_t hpa_of(struct world *w, uint64_t gpa);

/* TDH.MEM.RANGE.BLOCK of a 4 KiB page; and TDH.MEM.TRACK followed by UNBLOCK. */
void block(struct world *w, uint64_t gpa);
void unblock(struct world *w, uint64_t gpa);

/* Posts an interrupt to VCPU 0, and sends the notification to LP 0. */
void post(struct world *w, uint8_t vector);

/* ---- L1 ---- */

#define L2_STATE_GPA(vm) (PAGE(4) + (uint64_t)(vm)*TDXSIM_L2_STATE_ALIGNMENT)
#define L2_APIC_GPA(vm)  PAGE(4 + (vm))
#define L2_RIP           0x1000U
#define L2_FIELD(name)   TDXSIM_MD_VP_L2(1, TDXSIM_MD_VP_VMCS_##name)

/* A TD with two L2 VMs that are ready to enter, and L1 running. */
struct world *stage_l1(void **state, uint64_t attributes);

#define ENTER_L2(w, result, vm)                                                                    \
    STEP_WITH(w, result,                                                                           \
              REGS(.rax = TDXSIM_TDG_VP_ENTER, .rcx = TDXSIM_L2_VM(vm), .rdx = L2_STATE_GPA(vm)),  \
              TDCALL)

/* Enters an L2 VM and takes it to 64-bit mode. */
void run_l2(struct world *w, unsigned vm);

void l2_alias(struct world *w, unsigned vm, uint64_t gpa, unsigned rights);
struct tdxsim_l2_state l2_registers(struct world *w, unsigned vm);
void l2_set_registers(struct world *w, unsigned vm, const struct tdxsim_l2_state *registers);

#endif
