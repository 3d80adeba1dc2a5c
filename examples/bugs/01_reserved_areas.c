/*
 * A host reserves every hole of a fragmented memory map in a TDMR, and needs 17 reserved areas
 * where the module allows 16. Only memory that is not convertible has to be reserved: the fix goes
 * by the CMRs.
 */
#include <tdxsim/abi/sys.h>

#include "rig.h"

#define GIB       UINT64_C(0x40000000)
#define BUFFER    UINT64_C(0x100000000)
#define PAMT      UINT64_C(0x3f000000)
#define PAMT_SIZE UINT64_C(0x403000)
#define FRAGMENTS 16U

/* Reserves what lies between the ranges, and then the PAMT. Gives how many areas that takes. */
static unsigned reserve(struct tdxsim_tdmr_info *tdmr, const struct tdxsim_range *ranges,
                        unsigned range_count)
{
    struct tdxsim_reserved_area areas[FRAGMENTS + 1];
    unsigned count = 0;
    uint64_t end = 0;

    for (const struct tdxsim_range *at = ranges; at < ranges + range_count && at->base < GIB;
         at++) {
        areas[count++] = (struct tdxsim_reserved_area){end, at->base - end};
        end = at->base + at->size;
    }
    areas[count++] = (struct tdxsim_reserved_area){PAMT, PAMT_SIZE};
    for (unsigned i = 0; i < count && i < TDXSIM_MAX_RESERVED_AREAS; i++)
        tdmr->reserved[i] = areas[i];
    return count;
}

void run(struct rig *rig)
{
    struct tdxsim_platform_info platform = {.size = sizeof(platform)};
    struct tdxsim_tdmr_info tdmr = {0,      GIB,  PAMT + 0x402000, PAGE, PAMT + 0x400000,
                                    0x2000, PAMT, 0x400000};
    struct tdxsim_range usable[FRAGMENTS];

    for (unsigned i = 0; i < FRAGMENTS; i++)
        usable[i] = (struct tdxsim_range){0x100000 + i * 0x4000000, 0x4000000 - PAGE};
    rig_power_on(rig, TDXSIM_CONFIG());
    OK(rig, tdxsim_platform_info(rig->sim, &platform));
    SUCCEED(rig, TDH_SYS_INIT);
    for (unsigned lp = 0; lp < platform.lp_count; lp++)
        SEAMCALL(rig, lp, TDH_SYS_LP_INIT);

    uint64_t allowed = SEAMCALL(rig, 0, TDH_SYS_RD, .rdx = TDXSIM_MD_SYS_MAX_RESERVED_PER_TDMR).r8;
    unsigned needed = rig->fixed ? reserve(&tdmr, platform.cmrs, platform.cmr_count)
                                 : reserve(&tdmr, usable, FRAGMENTS);
    printf("The host needs %u reserved areas, and the module allows %u.\n", needed,
           (unsigned)allowed);
    EXPECT(rig, allowed == 16 && needed == (rig->fixed ? 2 : 17));

    /* A host that does not give up, and drops the last area, is refused. */
    OK(rig, tdxsim_write(rig->sim, 0, BUFFER + PAGE, &tdmr, sizeof(tdmr)));
    OK(rig, tdxsim_write(rig->sim, 0, BUFFER, &(uint64_t){BUFFER + PAGE}, sizeof(uint64_t)));
    uint64_t status = SEAMCALL(rig, 0, TDH_SYS_CONFIG, .rcx = BUFFER, .rdx = 1,
                               .r8 = platform.first_private_keyid)
                          .rax;
    rig_print_status(rig->fixed ? NULL : rig, "TDH.SYS.CONFIG", status);
    EXPECT(rig, TDXSIM_STATUS_CODE(status) == (rig->fixed ? 0 : TDXSIM_TDX_PAMT_OVERLAP));
}
