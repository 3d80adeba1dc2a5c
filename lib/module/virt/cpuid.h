/* CPUID leaves and bits that this folder treats specially, and access to its tables. */
#ifndef MODULE_VIRT_CPUID_H
#define MODULE_VIRT_CPUID_H

#include "module/virt/config.h"

#define LEAF_FEATURES       0x1U
#define LEAF_CACHES         0x4U
#define LEAF_MONITOR        0x5U
#define LEAF_MORE_FEATURES  0x7U
#define LEAF_PERFMON        0xaU
#define LEAF_TOPOLOGY       0xbU
#define LEAF_XSAVE          0xdU
#define LEAF_TSC            0x15U
#define LEAF_NATIVE_MODEL   0x1aU
#define LEAF_LBR            0x1cU
#define LEAF_TOPOLOGY_V2    0x1fU
#define LEAF_PERFMON_EXT    0x23U
#define LEAF_EXTENDED       0x80000000U
#define LEAF_EXT_FEATURES   0x80000001U
#define LEAF_ADDRESS_WIDTHS 0x80000008U

/* The last of each range that a TD can see. */
#define LEAF_LAST_BASE     LEAF_PERFMON_EXT
#define LEAF_LAST_EXTENDED LEAF_ADDRESS_WIDTHS

#define FIXED0_FIRST_EXTENDED_BIT 52

/* Named by leaf, subleaf where there is one, and register. */
#define CPUID_1_EAX_STEPPING        BITS(3, 0)
#define CPUID_1_EBX_APIC_ID         BITS(31, 24)
#define CPUID_1_ECX_OSXSAVE         BIT(27)
#define CPUID_4_EAX_SHARING         BITS(25, 14)
#define CPUID_4_EAX_CORES           BITS(31, 26)
#define CPUID_7_0_EBX_HLE           BIT(4)
#define CPUID_7_0_EBX_RTM           BIT(11)
#define CPUID_7_0_ECX_OSPKE         BIT(4)
#define CPUID_7_0_ECX_WAITPKG       BIT(5)
#define CPUID_7_0_ECX_LA57          BIT(16)
#define CPUID_7_0_ECX_KL            BIT(23)
#define CPUID_7_0_ECX_PKS           BIT(31)
#define CPUID_7_1_EAX_LASS          BIT(6)
#define CPUID_7_1_EAX_PERFMON_EXT   BIT(8)
#define CPUID_7_1_EAX_LAM           BIT(26)
#define CPUID_7_2_EDX_DDPD          BIT(3)
#define CPUID_D_1_EAX_XFD           BIT(4)
#define CPUID_1F_EAX_SHIFT          BITS(4, 0)
#define CPUID_1F_ECX_LEVEL          BITS(7, 0)
#define CPUID_1F_ECX_TYPE           BITS(15, 8)
#define CPUID_80000001_EDX_SYSCALL  BIT(11)
#define CPUID_80000008_EAX_PHYSICAL BITS(7, 0)
#define CPUID_80000008_EAX_LINEAR   BITS(15, 8)
#define CPUID_80000008_EAX_GUEST    BITS(23, 16)

enum topology_level {
    LEVEL_NONE = 0,
    LEVEL_THREAD = 1,
    LEVEL_CORE = 2,
    LEVEL_TYPES = 6, /* Also the number of subleaves of leaf 0x1F that have a row. */
};

enum cpuid_register {
    EAX,
    EBX,
    ECX,
    EDX,
    CPUID_REGISTERS
};

/* Initialises an array with one reason for each register. */
#define FOR_EACH_REGISTER(before, after)                                                           \
    {                                                                                              \
        before "EAX" after, before "EBX" after, before "ECX" after, before "EDX" after             \
    }

static inline uint32_t *cpuid_registers(struct tdxsim_cpuid *value)
{
    return (uint32_t *)value;
}

static inline bool cpuid_is_zero(struct tdxsim_cpuid value)
{
    return (value.eax | value.ebx | value.ecx | value.edx) == 0;
}

static inline void cpuid_put(uint32_t *reg, uint64_t mask, uint64_t field)
{
    *reg = (uint32_t)field_set(*reg, mask, field);
}

/* The leaf and subleaf of a row, as a failed call reports them in RCX. */
static inline uint64_t cpuid_row_id(unsigned row)
{
    return (uint64_t)abi_cpuid_rules[row].subleaf << 32 | abi_cpuid_rules[row].leaf;
}

/* The subleaf to quote in a reason. */
static inline uint32_t cpuid_row_subleaf(unsigned row)
{
    uint32_t subleaf = abi_cpuid_rules[row].subleaf;

    return subleaf == ABI_CPUID_NO_SUBLEAF ? 0 : subleaf;
}

/* What TDH.SYS.INIT read, by row. */
const struct tdxsim_cpuid *cpuid_native(struct call *c);

/* A native value as a TD may see it: with the row's fixed bits in place. */
struct tdxsim_cpuid cpuid_sanitize(unsigned row, struct tdxsim_cpuid native);

/* Clears the bits that a TD with these flags cannot have. Returns whether any was set. */
bool cpuid_clear_gated(unsigned row, uint64_t flags, struct tdxsim_cpuid *value);

/* The entry for the lowest of `bits`, or NULL if that bit has no name. */
const struct abi_cpuid_bit *cpuid_find_bit(unsigned row, unsigned reg, uint32_t bits);

/* Sets those of the flags in `which` that this row decides, from its value. */
void cpuid_record_flags(struct td *td, unsigned row, struct tdxsim_cpuid value, uint64_t which);

/* The other way: makes the row's value show the flags that a guest can change. */
void cpuid_show_flags(const struct td *td, unsigned row, struct tdxsim_cpuid *value);

/* A guest sees these, whatever its host configured, until it sets REDUCE_VE. */
#define FLAGS_ALWAYS_ADVERTISED (FLAG_MCE | FLAG_MCA | FLAG_MTRR | FLAG_CORE_CAPABILITIES)

/* Whether a migratable TD may be shown this family, model and stepping. */
bool cpuid_fms_allowed(struct call *c, uint32_t fms);

/* Checks the TD's leaf 0x1F and derives leaf 0xB. All zero means the CPU's own, if `may_default`.
 */
tdx_status cpuid_set_topology(struct call *c, struct td *td, bool may_default);

/* The running VCPU's. */
uint32_t virt_x2apic_id(struct call *c);

#endif
