/* MSR bitmaps: the TD's own, and those that an L1 VMM keeps for its L2 VMs. */
#include "abi/msrs.h"
#include "cpu/vmx_defs.h"
#include "module/virt/msr.h"
#include "module/virt/setup.h"
#include "module/vp/vcpu.h"

bool msr_is_in_bitmaps(uint32_t msr)
{
    return msr < MSR_BITMAP_RANGE || msr - MSR_BITMAP_HIGH_BASE < MSR_BITMAP_RANGE;
}

static unsigned byte_offset(uint32_t msr, bool write)
{
    return (write ? MSR_BITMAP_WRITE_LOW : MSR_BITMAP_READ_LOW) +
           (msr >= MSR_BITMAP_HIGH_BASE ? MSR_BITMAP_READ_HIGH : 0) + msr % MSR_BITMAP_RANGE / 8;
}

bool msr_is_trapped_by_l1(struct call *c, uint32_t msr, bool write)
{
    unsigned page = tdvps_l2_page(vcpu_vm(c->vcpu), TDVPS_L2_SHADOW_MSR_BITMAPS);
    const uint8_t *byte = vcpu_map(c, c->vcpu, page, byte_offset(msr, write), 1);

    return *byte & BIT(msr % 8);
}

static void let_through(uint8_t *bitmaps, const struct abi_msr_rule *rule, bool write)
{
    for (uint32_t msr = rule->first; msr <= rule->last; msr++)
        bitmaps[byte_offset(msr, write)] &= ~BIT(msr % 8);
}

void virt_set_msr_bitmaps(struct call *c, const struct td *td)
{
    uint8_t *bitmaps = td_page(c, td, TDCS_PAGE_MSR_BITMAPS);
    uint64_t flags = virt_flags(c, td);

    for (size_t i = 0; i < ABI_MSR_RULES; i++) {
        const struct abi_msr_rule *rule = &abi_msr_rules[i];

        if (flags_hold(flags, rule->read.direct_if))
            let_through(bitmaps, rule, false);
        if (flags_hold(flags, rule->write.direct_if))
            let_through(bitmaps, rule, true);
    }
}
