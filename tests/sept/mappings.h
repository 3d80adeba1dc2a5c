/* Raw TDH.MEM and TDG.MEM calls in few words. The host calls on HOST_LP, and VCPU n runs on LP n.
 */
#ifndef SEPT_MAPPINGS_H
#define SEPT_MAPPINGS_H

#include <tdxsim/abi/vcpu.h>
#include <tdxsim/fault.h>

#include "support/support.h"

#define HOST_LP 2U

#define SIZE_4K UINT64_C(0x1000)
#define SIZE_2M UINT64_C(0x200000)
#define SIZE_1G UINT64_C(0x40000000)

#define LEVEL_4K 0U
#define LEVEL_2M 1U
#define LEVEL_1G 2U

#define NO_PAGE   UINT64_MAX
#define VERSION_1 (UINT64_C(1) << 16)

/* A gibibyte of GPAs in which a new TD has nothing. */
#define AREA SIZE_1G

#define EXIT_EPT_VIOLATION 48U

/* Bits of GPA_ATTR for L2 VM 1. */
#define L2_R     (UINT64_C(0x0001) << 16)
#define L2_W     (UINT64_C(0x0002) << 16)
#define L2_VALID (UINT64_C(0x8000) << 16)
#define L2_MASK  (UINT64_C(0x007f) << 16)

#define ON_RCX(status) ((status) | TDXSIM_OPERAND_RCX)

/* A host leaf with a mapping in RCX and the TDR in RDX. More registers may follow the mapping. */
#define HOST(w, leaf, ...)                                                                         \
    SEAMCALL((w)->sim, HOST_LP, .rax = TDXSIM_TDH_##leaf, .rdx = (w)->tdr, .rcx = __VA_ARGS__)

/* A guest leaf on VCPU 0. */
#define GUEST(w, leaf, ...) TDCALL((w)->sim, 0, .rax = TDXSIM_TDG_##leaf, .rcx = __VA_ARGS__)

#define assert_gives(w, call, status) assert_status((w)->sim, (call).rax, status)
#define assert_works(w, call)         assert_gives(w, call, TDXSIM_TDX_SUCCESS)

#define assert_state(w, mapping, state)                                                            \
    assert_int_equal(state_of(w, mapping), TDXSIM_SEPT_STATE_##state)

/* Only the built-in core gives reasons. */
#define assert_explains(w, text)                                                                   \
    assert_contains(tdxsim_why((w)->sim), runs_an_image(w) ? "" : (text))

bool runs_an_image(struct world *w);

/* A cmocka teardown for a state that points to a struct world. */
int destroy_world(void **state);

uint64_t new_pages(struct world *w, uint64_t size);

/* Adds a pending page, with the tables that lead to it, and returns its HPA. */
uint64_t augment(struct world *w, uint64_t gpa, unsigned level);

/* The same, and VCPU 0, which must be running, accepts it. */
uint64_t augment_and_accept(struct world *w, uint64_t gpa, unsigned level);

/* Gives L2 VM 1 the tables that lead to an entry of `level`. */
void add_l2_tables(struct world *w, uint64_t gpa, unsigned level);

uint64_t state_of(struct world *w, uint64_t mapping);
struct tdxsim_regs track(struct world *w);

/* Takes a running VCPU out of the TD and back in. */
void kick(struct world *w, unsigned vcpu);

/* TDH.MEM.TRACK, then kicks VCPU 0, which must be the only one that is running. */
void shoot_down(struct world *w);

/* Accesses by a running VCPU. Those that return a value must complete. */
enum tdxsim_result try_load(struct world *w, unsigned vcpu, uint64_t gpa, struct tdxsim_regs *regs);
uint64_t load(struct world *w, unsigned vcpu, uint64_t gpa);
void store(struct world *w, unsigned vcpu, uint64_t gpa, uint64_t value);

/* Has an interrupt pending throughout the next `count` calls of a leaf. */
void interrupt_next(struct world *w, const char *leaf, uint32_t count);

#endif
